//! The five states.

use std::mem;

use super::withdraw::interrupt;
use super::{Effect, Effects, Machine};
use crate::State;
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::sys::sync::thread::JoinHandle;
use crate::task::{Header, Place, TaskRef, Timing};

/// Until the pool ends, departed threads are joined this many at a time.
const REAP_AT: usize = 8;

/// What stands between a drained pool and its end.
#[derive(Default)]
pub(super) struct Ending {
    /// Spawns and shutdown calls in progress.
    pub(super) holds: usize,
    /// Departed threads that nobody is joining yet.
    exited: Vec<JoinHandle<()>>,
    reaping: bool,
    begun: bool,
}

impl Machine {
    /// Returns the state before. The caller runs its hook and then calls `release_hold`.
    pub(crate) fn shutdown(&mut self, now: Moment, fx: &mut Effects) -> State {
        let before = self.close(State::Shutdown, fx);
        if before == State::Running {
            let waiting = self.queue.iter().chain(self.timer.scheduled());
            let ending = waiting.filter(|task| !self.outlives_shutdown(&task.header, now));
            for task in ending.cloned().collect::<Vec<_>>() {
                self.take_waiting(&task.header);
                self.end(task, Unrun::Cancelled, fx);
            }
            self.rebalance(fx);
        }
        before
    }

    /// Like `shutdown`, and also returns the tasks that will not run.
    pub(crate) fn shutdown_now(&mut self, fx: &mut Effects) -> (State, Vec<TaskRef>) {
        let before = self.close(State::Stop, fx);
        // First, since a destructor below may wait for one of these. As in Java, a task that was
        // given a thread of its own still runs, interrupted.
        self.started().chain(self.first_tasks()).for_each(|task| interrupt(task, fx));
        let mut unrun = Vec::with_capacity(self.queue.len() + self.tally.scheduled);
        while let Some(task) = self.queue.pop() {
            self.hand_back(task, &mut unrun, fx);
        }
        for task in self.timer.scheduled().cloned().collect::<Vec<TaskRef>>() {
            self.unschedule(&task.header);
            self.hand_back(task, &mut unrun, fx);
        }
        self.rebalance(fx);
        (before, unrun)
    }

    fn close(&mut self, state: State, fx: &mut Effects) -> State {
        self.ending.holds += 1;
        self.permits.close(fx);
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
            State::Shutdown => self.rules.periodic_after_shutdown,
            _ => false,
        }
    }

    fn outlives_shutdown(&self, task: &Header, now: Moment) -> bool {
        match task.timing() {
            Some(timing) if timing.is_series() => self.allows_series(),
            Some(timing) if task.place() == Place::Scheduled => {
                self.rules.delayed_after_shutdown || timing.due() <= now
            }
            _ => true,
        }
    }

    fn hand_back(&mut self, task: TaskRef, unrun: &mut Vec<TaskRef>, fx: &mut Effects) {
        if task.header.is_series() {
            return self.end(task, Unrun::Cancelled, fx);
        }
        self.tally.cancelled += 1;
        self.drop_timeout(&task.header);
        task.header.set_place(Place::Loose);
        unrun.push(task);
    }

    pub(crate) fn release_hold(&mut self, fx: &mut Effects) {
        self.ending.holds -= 1;
        self.rebalance(fx);
    }

    /// Shut down, with nothing left for a free worker to wait for.
    #[inline]
    pub(super) fn is_drained(&self) -> bool {
        self.state != State::Running && self.queue.is_empty() && self.tally.scheduled == 0
    }

    #[cold]
    pub(super) fn wind_down(&mut self, fx: &mut Effects) {
        self.timer.dismiss_if_unused(fx);
        if !self.is_drained() {
            return;
        }
        self.dismiss_idle(usize::MAX, fx);
        if !self.workers.all_departed() || self.ending.holds > 0 || self.ending.reaping {
            return;
        }
        if !self.ending.exited.is_empty() {
            self.start_reaper(fx);
        } else if !mem::replace(&mut self.ending.begun, true) {
            fx.push(Effect::Terminate);
        }
    }

    /// Keeps the thread of a worker that has departed, to be joined.
    pub(super) fn bury(&mut self, thread: Option<JoinHandle<()>>, fx: &mut Effects) {
        self.ending.exited.extend(thread);
        if self.ending.exited.len() >= REAP_AT && !self.ending.reaping {
            self.start_reaper(fx);
        }
    }

    fn start_reaper(&mut self, fx: &mut Effects) {
        self.ending.reaping = true;
        fx.push(Effect::Reap);
    }

    /// The reaper's next thread to join. With `None` it is dismissed.
    pub(crate) fn next_to_join(&mut self, fx: &mut Effects) -> Option<JoinHandle<()>> {
        let thread = self.ending.exited.pop();
        self.ending.reaping = thread.is_some();
        self.rebalance(fx);
        thread
    }

    /// `Tidying` and `Terminated`, for whoever carries out `Effect::Terminate`.
    pub(crate) fn enter(&mut self, state: State) {
        self.state = state;
    }
}
