//! The pool's part in a runtime's drop. `task::exit` has the holds and the wait.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::effects::{Effect, Effects};
use super::machine::{Core, Machine};
use super::settings::FixedSettings;
use super::{Engine, Refusal};
use crate::sys::runtime::Runtime;
use crate::task::exit::{Holds, Origin, PATIENCE};
use crate::task::{Header, PoolShared, current};
use crate::{RejectReason, State, TaskInfo};

/// How long a drop waits for the call of a reader or stream that has been dropped. A call that is
/// not blocked returns in that time, and its source is then dropped in good order.
const PATIENCE_WITH_READS: Duration = Duration::from_millis(50);

pub(super) struct Exit {
    /// The holds that an unfinished task of this pool has.
    holds: Holds,
    /// The runtimes that have used the pool, by address.
    origins: BTreeMap<usize, Weak<Origin>>,
    /// The address that was noted last, which is nearly always the next one too.
    latest: usize,
    /// How many of `origins` were alive when the dead ones were last removed.
    alive: usize,
    /// While the workers of a shut-down pool are leaving: the runtimes that wait for them.
    waiting_for_leavers: Option<Vec<Arc<Origin>>>,
}

impl Exit {
    pub(super) fn new(fixed: &FixedSettings) -> Exit {
        Exit {
            holds: fixed.holds,
            origins: BTreeMap::new(),
            latest: 0,
            alive: 0,
            waiting_for_leavers: None,
        }
    }

    /// Has the pool and this runtime remember each other.
    #[inline]
    pub(super) fn note_origin(&mut self, origin: Option<&Arc<Origin>>, pool: &PoolShared) {
        let Some(origin) = origin else { return };
        let address = Arc::as_ptr(origin).addr();
        if address != self.latest && self.holds.exit {
            self.latest = address;
            self.add_origin(origin, pool);
        }
    }

    fn add_origin(&mut self, origin: &Arc<Origin>, pool: &PoolShared) {
        if self.origins.insert(Arc::as_ptr(origin).addr(), Arc::downgrade(origin)).is_none() {
            origin.add_pool(pool.weak_owner());
        }
        if self.origins.len() > 2 * self.alive {
            self.origins.retain(|_, origin| origin.strong_count() > 0);
            self.alive = self.origins.len();
        }
    }

    /// A scheduled task has no holds until it comes due.
    pub(super) fn hold_for_due_task(&self, task: &Header, core: &Core, fx: &mut Effects) {
        hold(task, self.holds_when_queued(core), fx);
    }

    /// A task has no hold on a paused clock while it waits to be accepted.
    pub(super) fn hold_clock(&self, task: &Header, core: &Core, fx: &mut Effects) {
        hold(task, Holds { exit: false, ..self.holds_when_queued(core) }, fx);
    }

    /// A task that waits in a paused pool has no hold on tokio's paused clock.
    fn holds_when_queued(&self, core: &Core) -> Holds {
        Holds { clock: self.holds.clock && !core.backlog.is_paused(), ..self.holds }
    }

    pub(super) fn holds_clock(&self) -> bool {
        self.holds.clock
    }

    fn set_has_leavers(&mut self, has_leavers: bool, fx: &mut Effects) {
        if !has_leavers {
            for origin in self.waiting_for_leavers.take().unwrap_or_default() {
                fx.push(Effect::ReleaseExit(origin));
            }
        } else if self.waiting_for_leavers.is_none() {
            let origins: Vec<_> = self.origins.values().filter_map(Weak::upgrade).collect();
            for origin in &origins {
                origin.hold(Holds::EXIT);
                fx.push(Effect::EnsureGuard(Arc::clone(origin)));
            }
            self.waiting_for_leavers = Some(origins);
        }
    }
}

fn hold(task: &Header, holds: Holds, fx: &mut Effects) {
    if holds == Holds::NONE {
        return;
    }
    let Some(origin) = task.tie.origin().filter(|origin| !origin.is_dropping()) else { return };
    task.tie.hold(holds);
    if !origin.is_guarded() {
        fx.push(Effect::EnsureGuard(Arc::clone(origin)));
    }
}

/// Releases this runtime from the runs that have ignored an interrupt for too long. Returns those
/// that the user should hear of.
pub(super) fn give_up_on_interrupted(origin: &Origin, core: &Core) -> Vec<TaskInfo> {
    let mut given_up = Vec::new();
    for run in core.workers.runs().filter(|run| run.task.header.tie.holds_exit_of(origin)) {
        let task = &run.task.header;
        let Some(interrupted_at) = run.interrupted_at else { continue };
        let ignored_for = core.now.since(interrupted_at);
        if task.is_read() && ignored_for >= PATIENCE_WITH_READS {
            task.tie.release(Holds::EXIT);
        } else if ignored_for >= PATIENCE && !task.pool.belongs_to_runtime() {
            task.tie.release(Holds::EXIT);
            given_up.push(core.describe(run));
        }
    }
    given_up
}

impl Machine {
    /// Has the runtimes that used a shut-down pool wait while its free workers leave, so that their
    /// `WorkerLocal` values and thread-locals are dropped and the hooks run.
    pub(super) fn hold_exit_for_leavers(&mut self, fx: &mut Effects) {
        let has_free_worker = self.core.workers.unexited() > self.core.workers.busy();
        let has_leavers =
            self.is_closed_and_empty() && (has_free_worker || self.lifecycle.is_finishing());
        self.exit.set_has_leavers(has_leavers, fx);
    }

    /// The tasks that this runtime's drop waits for. `None` if it does not wait for the pool, and
    /// empty if it waits only for workers that are leaving.
    pub(super) fn awaited_tasks(&self, origin: &Origin) -> Option<Vec<TaskInfo>> {
        let mut tasks = Vec::new();
        for run in self.core.workers.runs() {
            if run.task.header.tie.holds_exit_of(origin) {
                tasks.push(self.core.describe(run));
            }
        }
        let assigned = self.core.workers.assigned_tasks();
        for task in assigned.chain(self.unstarted_tasks()).chain(self.waiters.tasks().tasks()) {
            if task.header.tie.holds_exit_of(origin) {
                tasks.push(task.header.info());
            }
        }
        (!tasks.is_empty() || self.exit.waiting_for_leavers.is_some()).then_some(tasks)
    }
}

impl Engine {
    /// Makes the runtime of a task that is being submitted wait for it. If that is too late, a pool
    /// of one's own still runs the task, since the pool may outlive the runtime. A runtime's pool
    /// refuses it, as tokio does.
    pub(super) fn hold_origin(&self, task: &Header) -> Result<(), Refusal> {
        if task.hold_origin() {
            return Ok(());
        }
        if self.shared.belongs_to_runtime() {
            self.has_lost_runtime.store(true, SeqCst);
        } else if !task.is_clean_up() {
            return Ok(());
        }
        self.act_on(self.decide(|m, _| m.core.refuse(RejectReason::Shutdown)))
    }

    /// Shuts a runtime's own pool down, because that runtime is being dropped.
    pub(crate) fn begin_exit(&self) {
        self.has_lost_runtime.store(true, SeqCst);
        if !self.shared.traits.holds.exit {
            return self.shutdown();
        }
        let before = self.decide(Machine::shutdown_but_stay_open);
        self.announce_shutdown(before, State::Shutdown);
    }

    pub(crate) fn has_lost_runtime(&self) -> bool {
        self.has_lost_runtime.load(SeqCst)
    }

    /// Has the runtime of the thread that shuts the pool down wait for the workers to leave, even
    /// if it has submitted no task.
    pub(super) fn note_callers_runtime(&self) {
        let may_wait = self.shared.traits.holds.exit && !current::is_worker_of(&self.shared);
        if !may_wait || self.machine.lock().core.workers.unexited() == 0 {
            return;
        }
        let origin = match &self.shared.runtime {
            Some(own) => own.upgrade(),
            None => Runtime::current().map(Origin::of),
        };
        self.decide(|m, _| m.exit.note_origin(origin.as_ref(), &self.shared));
    }

    /// The tasks that workers still have. No runtime's drop waits for them from now on.
    pub(crate) fn give_up_on_unfinished(&self) -> Vec<TaskInfo> {
        self.decide(|m, _| {
            for task in m.core.workers.tasks() {
                task.header.tie.release(Holds::EXIT);
            }
            m.core.unfinished_tasks()
        })
    }

    /// The runtime that the pool belongs to, in whose context its hooks run.
    pub(super) fn own_runtime(&self) -> Option<Runtime> {
        Some(self.shared.runtime.as_ref()?.upgrade()?.runtime.clone())
    }
}
