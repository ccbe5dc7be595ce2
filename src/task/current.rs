//! What this thread is doing: the task that it runs, and the pool that it works for.

use std::cell::{Cell, RefCell};
use std::ptr;
use std::sync::Arc;

use super::exit::Origin;
use super::{Flag, Place, PoolShared, TaskRef};
use crate::TaskId;
use crate::sys::sync::per_thread;

per_thread! {
    /// The task that this worker took from the pool. It stays borrowed for as long as it runs.
    static OUTERMOST: RefCell<Option<TaskRef>> = RefCell::new(None);
}
per_thread! {
    /// A task that runs inline in a join, or through `Task::run`. When set, it is the current task
    /// instead of `OUTERMOST`.
    static TASK: RefCell<Option<TaskRef>> = RefCell::new(None);
}
per_thread! {
    /// The address of this worker's `PoolShared`, or 0 if the thread is not a worker. The worker
    /// keeps the `PoolShared` alive, so the address cannot be reused.
    static POOL: Cell<usize> = Cell::new(0);
}

/// Makes `task` current and returns the previous value of `TASK`. A thread whose locals are being
/// destroyed has no current task.
#[inline]
pub(super) fn replace_task(task: Option<TaskRef>) -> Option<TaskRef> {
    TASK.try_with(|current| current.replace(task)).ok().flatten()
}

/// Calls `f` with `task` as the task that this worker took from the pool, and gives `task` back.
pub(super) fn with_outermost(task: TaskRef, f: impl FnOnce(&TaskRef)) -> TaskRef {
    OUTERMOST.with(|outermost| {
        outermost.replace(Some(task));
        f(outermost.borrow().as_ref().expect("just set"));
        outermost.take().expect("still set")
    })
}

/// Calls `f` with the current task, if there is one. `f` must not run user code, which might start
/// a nested task while the thread-local is borrowed.
pub(crate) fn with_task<R>(f: impl Fn(&TaskRef) -> R) -> Option<R> {
    find_in_tasks(|task| Some(f(task)))
}

/// The first answer that `f` gives for the current task or for the task that this worker took from
/// the pool. `f` must not run user code.
pub(crate) fn find_in_tasks<R>(f: impl Fn(&TaskRef) -> Option<R>) -> Option<R> {
    let read = |cell: &RefCell<Option<TaskRef>>| cell.borrow().as_ref().and_then(&f);
    if let Ok(Some(answer)) = TASK.try_with(read) {
        return Some(answer);
    }
    OUTERMOST.try_with(read).ok().flatten()
}

/// Whether this thread is a worker that is running a task, as opposed to a hook or a waker between
/// tasks.
pub(crate) fn is_in_task() -> bool {
    OUTERMOST.try_with(|cell| cell.borrow().is_some()).unwrap_or(false)
}

pub(crate) fn set_pool(pool: Option<&PoolShared>) {
    POOL.with(|current| current.set(pool.map_or(0, address)));
}

pub(crate) fn is_worker() -> bool {
    POOL.with(Cell::get) != 0
}

pub(crate) fn is_worker_of(pool: &PoolShared) -> bool {
    POOL.with(Cell::get) == address(pool)
}

/// Whether this is one of `pool`'s threads, and is running a task.
pub(crate) fn is_in_task_of(pool: &PoolShared) -> bool {
    is_worker_of(pool) && with_task(|_| ()).is_some()
}

/// Whether a join on this thread may have to run a task of `pool` itself.
pub(super) fn may_help(pool: &PoolShared) -> bool {
    let helps = |task: &TaskRef| ptr::eq(&*task.header.pool, pool) && has_resources(task);
    is_worker_of(pool) || with_task(helps) == Some(true)
}

/// A caller that runs a task with a weight has part of what other tasks need, just as a worker has.
fn has_resources(task: &TaskRef) -> bool {
    task.header.has(Flag::RunByCaller) || task.header.place() == Place::Inline
}

/// Tells joiners apart, since a pool keeps track of which task waits for which.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Helper {
    pool: usize,
    task: Option<TaskId>,
}

/// `None` if a join on this thread may help no pool.
pub(crate) fn helper() -> Option<Helper> {
    if !is_worker() && with_task(has_resources) != Some(true) {
        return None;
    }
    Some(Helper { pool: POOL.with(Cell::get), task: with_task(|task| task.header.id) })
}

/// The current task's origin.
pub(super) fn origin() -> Option<Arc<Origin>> {
    with_task(|task| task.header.tie.origin().cloned()).flatten()
}

fn address(pool: &PoolShared) -> usize {
    ptr::from_ref(pool).addr()
}
