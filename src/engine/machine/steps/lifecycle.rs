//! The five states.

use super::withdraw::interrupt;
use super::{Effects, Machine};
use crate::State;
use crate::engine::machine::stores::{Parked, Queue};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::sys::sync::thread::JoinHandle;
use crate::task::{Header, Place, TaskRef, Timing};

impl Machine {
    /// Returns the state before. The caller runs its hook and then calls `release_holds`.
    pub(crate) fn shutdown(&mut self, fx: &mut Effects) -> State {
        let now = (self.clock)();
        let before = self.close(State::Shutdown, fx);
        if before == State::Running {
            let scheduled = self.scheduled();
            let waiting = self.waiting_tasks().chain(&scheduled);
            let ending = waiting.filter(|task| !self.outlives_shutdown(&task.header, now));
            for task in ending.cloned().collect::<Vec<_>>() {
                self.take_unstarted(&task.header, fx);
                self.end(task, Unrun::Cancelled, fx);
            }
            self.catch_up(fx);
        }
        before
    }

    /// Like `shutdown`, and also returns the tasks that will not run.
    pub(crate) fn shutdown_now(&mut self, fx: &mut Effects) -> (State, Vec<TaskRef>) {
        let before = self.close(State::Stop, fx);
        // Interrupt first, since the destructor of a series ended below may wait for a running
        // task. As in Java, a task that was given a thread of its own still runs, interrupted.
        self.started().chain(self.first_tasks()).for_each(|task| interrupt(task, fx));
        let mut unrun = Vec::with_capacity(self.unstarted() + self.counters.scheduled);
        // Taken first, so that none inherits a slot and overtakes a queued task of its key.
        let held = self.lanes.take_held();
        while let Some(entry) = self.queue.pop() {
            self.hand_back(entry.task, &mut unrun, fx);
        }
        self.parked_joins.clear();
        let parked = self.parked.take_all().into_iter().map(|entry| entry.task);
        parked.chain(held).for_each(|task| self.hand_back(task, &mut unrun, fx));
        for task in self.scheduled() {
            self.unschedule(&task.header);
            self.hand_back(task, &mut unrun, fx);
        }
        self.rebalance(fx);
        (before, unrun)
    }

    fn close(&mut self, state: State, fx: &mut Effects) -> State {
        self.termination.hold();
        self.close_lanes(fx);
        self.close_line(fx);
        let before = self.state;
        self.state = before.max(state);
        if !self.allows_series() {
            self.started().filter_map(|task| task.header.timing()).for_each(Timing::end);
        }
        before
    }

    pub(super) fn allows_series(&self) -> bool {
        match self.state {
            State::Running => true,
            State::Shutdown => self.fixed.periodic_after_shutdown,
            _ => false,
        }
    }

    fn outlives_shutdown(&self, task: &Header, now: Moment) -> bool {
        match task.timing() {
            Some(timing) if timing.is_series() => self.allows_series(),
            Some(timing) if task.place() == Place::Scheduled => {
                self.fixed.delayed_after_shutdown || timing.due() <= now
            }
            _ => true,
        }
    }

    fn hand_back(&mut self, task: TaskRef, unrun: &mut Vec<TaskRef>, fx: &mut Effects) {
        if task.header.is_series() {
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

    /// Shut down, with nothing left for a free worker to wait for.
    #[inline]
    pub(super) fn is_drained(&self) -> bool {
        self.state != State::Running && self.unstarted() + self.counters.scheduled == 0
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

    /// `Tidying` and `Terminated`, for whoever carries out `Effect::Terminate`.
    pub(crate) fn enter(&mut self, state: State) {
        self.state = state;
        // A handle may keep the pool for long after this, but not the room that its tasks took.
        (self.queue, self.parked) = (Queue::new(Place::Queued), Parked::default());
    }
}
