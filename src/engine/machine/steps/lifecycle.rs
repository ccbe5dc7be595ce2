//! Moving the pool through its states, from `Running` to `Terminated`.

use super::{Effects, Machine};
use crate::State;
use crate::engine::machine::stores::{Backlog, timing};
use crate::error::Unrun;
use crate::sys::sync::thread::JoinHandle;
use crate::task::{Header, Place, TaskRef, Timing};

impl Machine {
    /// Returns the previous state. The caller runs `on_shutdown` and then calls `release_holds`.
    pub(crate) fn shutdown(&mut self, fx: &mut Effects) -> State {
        let was_open = self.is_open();
        self.close(fx);
        let before = self.advance_to(State::Shutdown);
        if was_open {
            self.end_schedules(fx);
        }
        before
    }

    /// Like `shutdown`, but the pool goes on accepting tasks until `shutdown` is called too.
    pub(crate) fn begin_exit(&mut self, fx: &mut Effects) -> State {
        let before = self.advance_to(State::Shutdown);
        if before == State::Running {
            self.accepts_follow_ups = true;
            self.end_schedules(fx);
        }
        before
    }

    /// Whether the pool accepts tasks.
    pub(super) fn is_open(&self) -> bool {
        self.state == State::Running || self.accepts_follow_ups
    }

    /// Queues the scheduled tasks that are due, and cancels those that do not outlive a shutdown.
    fn end_schedules(&mut self, fx: &mut Effects) {
        let now = (self.clock)();
        let queued = self.waiting_tasks().filter(|task| !self.outlives_shutdown(&task.header));
        let mut ending: Vec<_> = queued.cloned().collect();
        for task in self.scheduled() {
            if timing(&task.header).due() <= now {
                self.release(&task.header, fx);
            }
            if !self.outlives_shutdown(&task.header) {
                ending.push(task);
            }
        }
        self.cancel_unstarted(ending, fx);
        self.catch_up(fx);
    }

    /// Like `shutdown`, and also returns the tasks that will not run.
    pub(crate) fn shutdown_now(&mut self, fx: &mut Effects) -> (State, Vec<TaskRef>) {
        self.close(fx);
        let before = self.advance_to(State::Stop);
        // Interrupt first, since the destructor of a periodic task that is ended below may wait for
        // a running task. As in Java, a new worker's first task still runs, but interrupted.
        for task in self.started().chain(self.first_tasks()).cloned().collect::<Vec<_>>() {
            self.interrupt(task, fx);
        }
        let mut unrun = Vec::with_capacity(self.unstarted() + self.counters.scheduled);
        // Take the held tasks first, so that none inherits a slot and overtakes an earlier task of
        // its key.
        let held = self.lanes.take_all(true);
        let queued = self.backlog.drain().into_iter().map(|entry| entry.task);
        queued.chain(held).for_each(|task| self.hand_back(task, &mut unrun, fx));
        for task in self.scheduled() {
            self.unschedule(&task.header);
            self.hand_back(task, &mut unrun, fx);
        }
        self.rebalance(fx);
        (before, unrun)
    }

    fn close(&mut self, fx: &mut Effects) {
        self.accepts_follow_ups = false;
        self.close_lanes(fx);
        self.refuse_waiters(fx);
    }

    fn advance_to(&mut self, state: State) -> State {
        self.termination.hold();
        let before = self.state;
        self.state = before.max(state);
        if !self.allows_periodic() {
            self.started().filter_map(|task| task.header.timing()).for_each(Timing::end);
        }
        before
    }

    pub(super) fn allows_periodic(&self) -> bool {
        match self.state {
            State::Running => true,
            State::Shutdown => self.fixed.periodic_after_shutdown,
            _ => false,
        }
    }

    fn outlives_shutdown(&self, task: &Header) -> bool {
        match task.timing() {
            Some(timing) if timing.is_periodic() => self.allows_periodic(),
            _ => task.place() != Place::Scheduled || self.fixed.delayed_after_shutdown,
        }
    }

    fn hand_back(&mut self, task: TaskRef, unrun: &mut Vec<TaskRef>, fx: &mut Effects) {
        if task.header.is_periodic() {
            return self.end(task, Unrun::Cancelled, fx);
        }
        self.counters.cancelled += 1;
        self.let_go(&task.header, fx);
        task.header.set_place(Place::Unowned);
        unrun.push(task);
    }

    pub(crate) fn release_holds(&mut self, count: usize, fx: &mut Effects) {
        self.termination.release(count);
        self.rebalance(fx);
    }

    /// Whether the pool has shut down and has no task left for a free worker to wait for.
    #[inline]
    pub(super) fn is_drained(&self) -> bool {
        !self.is_open() && self.unstarted() + self.counters.scheduled == 0
    }

    pub(crate) fn has_workers(&self) -> bool {
        !self.workers.all_exited()
    }

    #[cold]
    pub(super) fn wind_down(&mut self, fx: &mut Effects) {
        if self.is_drained() && self.workers.busy() == 0 {
            self.timer.cancel_checks();
        }
        self.timer.dismiss_if_unused(fx);
        if !self.is_drained() {
            return;
        }
        self.dismiss_idle(usize::MAX, fx);
        if self.workers.all_exited() {
            self.termination.advance(fx);
        }
    }

    /// The next thread for the reaper to join. `None` tells the reaper to exit.
    pub(crate) fn next_to_join(&mut self, fx: &mut Effects) -> Option<JoinHandle<()>> {
        let thread = self.termination.next_to_join();
        self.rebalance(fx);
        thread
    }

    /// Sets `Tidying` or `Terminated`, for the thread that carries out `Effect::Terminate`.
    pub(crate) fn enter(&mut self, state: State) {
        self.state = state;
        // A handle may keep the pool alive for long after this, so free the backlog's memory now.
        self.backlog = Backlog::new(Place::Queued);
    }
}
