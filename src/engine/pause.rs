//! Pausing. **A paused pool has no runnable task, and can get no thread.** The rules of the plain
//! pool do the rest: nothing is woken or started, and a joiner runs its child itself.

use super::Engine;
use super::effects::Effects;
use super::machine::Machine;
use crate::sys::clock::Moment;
use crate::task::exit::{Holds, Origin};
use crate::task::{Flag, Header, TaskRef};

#[derive(Default)]
pub(super) struct Pause {
    resumed_at: Moment,
}

impl Pause {
    /// When the pool last resumed. The ticks that a periodic task missed before then become one run.
    pub(super) fn resumed_at(&self) -> Moment {
        self.resumed_at
    }
}

impl Machine {
    pub(super) fn is_paused(&self) -> bool {
        self.core.backlog.is_paused()
    }

    pub(super) fn pause(&mut self) {
        if self.is_paused() || !self.lifecycle.is_running() {
            return;
        }
        self.cpu_limit.take_back_grants(&mut self.core);
        self.core.backlog.set_paused(true);
        self.shedding.configure(&self.core, &mut self.timer);
        // Let tokio's paused test clock advance, since the code that will resume the pool may sleep
        // first.
        for task in self.tasks_that_hold_clock() {
            task.header.tie.release(Holds::CLOCK);
        }
    }

    pub(super) fn resume(&mut self, fx: &mut Effects) {
        if !self.is_paused() {
            return;
        }
        self.core.backlog.set_paused(false);
        self.pause.resumed_at = self.core.now;
        self.shedding.configure(&self.core, &mut self.timer);
        for task in self.tasks_that_hold_clock() {
            self.exit.hold_clock(&task.header, &self.core, fx);
        }
        self.core.start_threads_for_backlog(fx);
    }

    /// For a task that is being submitted, which took its holds before it reached the pool.
    #[inline]
    pub(super) fn release_clock_if_paused(&self, task: &Header) {
        if self.is_paused() {
            task.tie.release(Holds::CLOCK);
        }
    }

    /// The unstarted tasks, if this pool keeps tokio's paused test clock from advancing.
    fn tasks_that_hold_clock(&self) -> impl Iterator<Item = &TaskRef> {
        self.exit.holds_clock().then(|| self.unstarted_tasks()).into_iter().flatten()
    }

    /// For `shutdown_gracefully` on a paused pool: cancels the queued and scheduled tasks, except
    /// those that continue or clean up after work that has begun.
    pub(super) fn cancel_unbegun(&mut self, fx: &mut Effects) {
        let mut running: Vec<_> = self.core.workers.tasks().map(|t| t.header.id.short()).collect();
        running.sort_unstable();
        let has_begun = |task: &Header| {
            let is_child = task.has(Flag::FollowUp) && running.binary_search(&task.parent).is_ok();
            is_child || task.survives_shutdown() || task.is_clean_up()
        };
        let mut tasks: Vec<_> = self.unstarted_tasks().cloned().collect();
        tasks.extend(self.timer.scheduled());
        for task in tasks {
            if !has_begun(&task.header) {
                self.cancel_for_shutdown(&task.header, fx);
            }
        }
    }

    /// How many of this runtime's holds belong to tasks that cannot start until the pool resumes.
    pub(super) fn paused_holds(&self, origin: &Origin) -> usize {
        if !self.is_paused() {
            return 0;
        }
        let entries = self.core.backlog.entries().chain(self.waiters.tasks().entries());
        let tasks = entries.map(|entry| &entry.task).chain(self.lanes.tasks());
        tasks.filter(|task| task.header.tie.holds_exit_of(origin)).count()
    }
}

impl Engine {
    pub(crate) fn pause(&self) {
        self.decide(|m, _| m.pause());
    }

    pub(crate) fn resume(&self) {
        self.decide(Machine::resume);
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.machine.lock().is_paused()
    }
}
