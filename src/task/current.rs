//! What this thread is doing: the task that it runs, and the pool that it works for.

use std::cell::{Cell, RefCell};
use std::ptr;

use super::{PoolShared, TaskRef};
use crate::sys::sync::per_thread;

per_thread! {
    /// The task that a worker took, borrowed for as long as it runs.
    static OUTERMOST: RefCell<Option<TaskRef>> = RefCell::new(None);
}
per_thread! {
    /// A task run inline or by its caller. While it runs, it is current instead of the outermost.
    static TASK: RefCell<Option<TaskRef>> = RefCell::new(None);
}
per_thread! {
    /// The address of this worker's `PoolShared`, which it keeps alive. 0 on other threads.
    static POOL: Cell<usize> = Cell::new(0);
}

/// Makes `task` current and returns the one that was. A thread whose locals are being destroyed
/// has no current task.
#[inline]
pub(super) fn replace_task(task: Option<TaskRef>) -> Option<TaskRef> {
    TASK.try_with(|current| current.replace(task)).ok().flatten()
}

#[inline]
pub(super) fn lend_outermost<R>(task: TaskRef, f: impl FnOnce(&TaskRef) -> R) -> (TaskRef, R) {
    OUTERMOST.with(|slot| {
        *slot.borrow_mut() = Some(task);
        let output = f(slot.borrow().as_ref().expect("just set"));
        (slot.borrow_mut().take().expect("still set"), output)
    })
}

/// `f` must not run user code, which might start a nested task.
pub(crate) fn with_task<R>(f: impl Fn(&TaskRef) -> R) -> Option<R> {
    let read = |slot: &RefCell<Option<TaskRef>>| slot.borrow().as_ref().map(&f);
    TASK.try_with(read).ok().flatten().or_else(|| OUTERMOST.try_with(read).ok()?)
}

/// Whether this is a worker inside the task that it took, rather than in a hook or a waker.
pub(crate) fn is_in_task() -> bool {
    OUTERMOST.try_with(|slot| slot.borrow().is_some()).unwrap_or(false)
}

pub(crate) fn set_pool(pool: Option<&PoolShared>) {
    POOL.with(|current| current.set(pool.map_or(0, address)));
}

pub(crate) fn is_worker() -> bool {
    pool() != 0
}

/// Tells the pool that this thread works for from any other that is alive. 0 if there is none.
pub(crate) fn pool() -> usize {
    POOL.with(Cell::get)
}

pub(crate) fn is_worker_of(pool: &PoolShared) -> bool {
    POOL.with(Cell::get) == address(pool)
}

fn address(pool: &PoolShared) -> usize {
    ptr::from_ref(pool).addr()
}
