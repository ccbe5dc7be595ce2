//! The pool's part in a runtime's drop. `task::exit` has the mechanism.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::{Effect, Effects, Machine};
use crate::TaskInfo;
use crate::engine::machine::stores::Run;
use crate::task::exit::{Holds, Origin, PATIENCE};
use crate::task::{Header, PoolShared};

/// How long a drop waits for the call of a reader or stream that has been dropped. A call that is
/// not blocked returns in that time, and its source is then dropped in good order.
const PATIENCE_WITH_READS: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(crate) struct Exit {
    /// The runtimes that have used the pool, by address.
    origins: BTreeMap<usize, Weak<Origin>>,
    /// The address that was noted last, which is nearly always the next one too.
    latest: usize,
    /// How many of `origins` were alive when the dead ones were last removed.
    alive: usize,
    /// While workers are leaving: the runtimes that wait for them.
    waiting: Option<Vec<Arc<Origin>>>,
}

impl Machine {
    pub(crate) fn note_origin(&mut self, origin: Option<&Arc<Origin>>, pool: &PoolShared) {
        let (Some(origin), exit) = (origin, &mut self.exit) else { return };
        let address = Arc::as_ptr(origin).addr();
        if !self.fixed.holds.exit || address == exit.latest {
            return;
        }
        exit.latest = address;
        if exit.origins.insert(address, Arc::downgrade(origin)).is_none() {
            origin.add_pool(pool.weak_owner());
        }
        if exit.origins.len() > 2 * exit.alive {
            exit.origins.retain(|_, origin| origin.strong_count() > 0);
            exit.alive = exit.origins.len();
        }
    }

    /// Takes holds for a task that has come due, or been accepted after a wait for capacity.
    pub(super) fn hold_origin(&mut self, task: &Header, holds: Holds, fx: &mut Effects) {
        let Some(origin) = task.tie.origin() else { return };
        if holds != Holds::NONE && !origin.is_dropping() {
            task.tie.hold(holds);
            if !origin.is_guarded() {
                fx.push(Effect::EnsureGuard(Arc::clone(origin)));
            }
        }
    }

    pub(super) fn hold_clock(&mut self, task: &Header, fx: &mut Effects) {
        self.hold_origin(task, Holds { exit: false, ..self.fixed.holds }, fx);
    }

    /// Has the runtimes that used a shut-down pool wait while its workers leave, so that their
    /// `WorkerLocal` values and thread-locals are dropped and the hooks run.
    pub(super) fn hold_for_leavers(&mut self, fx: &mut Effects) {
        let has_leavers = self.is_drained()
            && self.state != crate::State::Terminated
            && (self.workers.occupied() > self.workers.busy() || self.termination.is_under_way());
        if has_leavers && self.exit.waiting.is_none() {
            let origins: Vec<_> = self.exit.origins.values().filter_map(Weak::upgrade).collect();
            for origin in &origins {
                origin.hold(Holds::EXIT);
                fx.push(Effect::EnsureGuard(Arc::clone(origin)));
            }
            self.exit.waiting = Some(origins);
        } else if !has_leavers {
            for origin in self.exit.waiting.take().into_iter().flatten() {
                fx.push(Effect::ReleaseExit(origin));
            }
        }
    }

    /// Releases the holds of the runs that have ignored an interrupt for too long. Returns those
    /// that the user should hear of.
    pub(crate) fn give_up_on_interrupted(&mut self, origin: &Origin) -> Vec<TaskInfo> {
        let now = (self.clock)();
        let mut given_up = Vec::new();
        for run in self.runs().filter(|run| run.task.header.tie.holds_exit_of(origin)) {
            let task = &run.task.header;
            let Some(interrupted) = run.interrupted_at else { continue };
            if task.is_read() {
                if now >= interrupted + PATIENCE_WITH_READS {
                    task.tie.release(Holds::EXIT);
                }
            } else if !self.fixed.belongs_to_runtime && now >= interrupted + PATIENCE {
                task.tie.release(Holds::EXIT);
                given_up.push(self.describe(run, now));
            }
        }
        given_up
    }

    /// The tasks that this runtime's drop waits for. `None` if it does not wait for the pool, and
    /// empty if it waits only for workers that are leaving.
    pub(crate) fn awaited_tasks(&self, origin: &Origin) -> Option<Vec<TaskInfo>> {
        let now = (self.clock)();
        let is_awaited = |task: &Header| task.tie.holds_exit_of(origin);
        let runs = self.runs().filter(|run| is_awaited(&run.task.header));
        let mut tasks: Vec<_> = runs.map(|run: &Run| self.describe(run, now)).collect();
        let waiters = self.waiters.tasks.entries().into_iter().map(|entry| &entry.task);
        for task in self.first_tasks().chain(self.waiting_tasks()).chain(waiters) {
            if is_awaited(&task.header) {
                tasks.push(task.header.info());
            }
        }
        (!tasks.is_empty() || self.exit.waiting.is_some()).then_some(tasks)
    }

    /// The running tasks and those whose thread is still starting, for which no runtime's drop
    /// waits from now on.
    pub(crate) fn give_up_on_unfinished(&mut self, fx: &mut Effects) -> Vec<TaskInfo> {
        let tasks = self.unfinished_tasks(fx);
        for task in self.started().chain(self.first_tasks()) {
            if task.header.is_pending() {
                task.header.tie.release(Holds::EXIT);
            }
        }
        tasks
    }
}
