//! Shutting the pool down.
//!
//! `shutdown` or `shutdown_now` closes the pool. Once no accepted task is left to start, its
//! workers leave as they come free. When the last has exited, a reaper joins their threads, and the
//! pool goes through `Tidying` to `Terminated` (see `lifecycle`).

use super::Door;
use crate::State;
use crate::engine::effects::Effects;
use crate::engine::machine::Machine;
use crate::engine::timer::timing;
use crate::error::Unrun;
use crate::interrupt::Reason;
use crate::task::{Flag, Header, Place, TaskRef, WhenFull};

/// `shutdown`, `shutdown_now` and `shutdown_but_stay_open` return the state before. They block
/// termination until their caller has run `on_shutdown`.
impl Machine {
    /// Refuses new tasks, and lets the accepted ones finish.
    pub(crate) fn shutdown(&mut self, fx: &mut Effects) -> State {
        let before = self.advance_and_block_termination(State::Shutdown);
        // A drain that is under way closes the pool when it ends.
        if self.lifecycle.door() == Door::Open {
            self.set_door(Door::Closed, fx);
            self.end_schedules(fx);
        }
        self.resume(fx);
        before
    }

    /// Refuses new tasks and interrupts the running ones. Adds those that will not run to `unrun`.
    pub(crate) fn shutdown_now(&mut self, unrun: &mut Vec<TaskRef>, fx: &mut Effects) -> State {
        self.set_door(Door::Closed, fx);
        let before = self.advance_and_block_termination(State::Stop);
        if before < State::Stop {
            self.drain.note_stop(&self.core);
        }
        // Interrupt first, since the destructor of a periodic task that is ended below may wait for
        // a running task. As in Java, a new worker's first task still runs, but interrupted.
        let started: Vec<_> = self.core.workers.tasks().cloned().collect();
        for task in started {
            self.interrupt(task, Reason::Shutdown, fx);
        }
        // Empty the lanes first, so that no task inherits a slot and overtakes an earlier one.
        let in_lanes = self.lanes.take_accepted();
        for task in self.core.backlog.drain() {
            self.hand_back(task, unrun, fx);
        }
        for task in in_lanes {
            self.hand_back(task, unrun, fx);
        }
        for task in self.timer.scheduled() {
            self.unschedule(&task.header);
            self.hand_back(task, unrun, fx);
        }
        self.resume(fx);
        before
    }

    /// Like `shutdown`, for a runtime's own pool when that runtime is dropped. The pool stays open
    /// for the tasks that the drop waits for, until `shutdown` is called too.
    pub(crate) fn shutdown_but_stay_open(&mut self, fx: &mut Effects) -> State {
        let before = self.advance_and_block_termination(State::Shutdown);
        if before == State::Running {
            self.end_schedules(fx);
        }
        self.resume(fx);
        before
    }

    /// How a task that is submitted now may enter, or `None` if the pool has closed.
    pub(super) fn terms_of_entry(&self, task: &Header, when_full: WhenFull) -> Option<WhenFull> {
        let is_writers_next_turn = when_full == WhenFull::Continue;
        if self.lifecycle.door().admits(task.has(Flag::FollowUp)) {
            return Some(if is_writers_next_turn { WhenFull::Wait } else { when_full });
        }
        // A closed pool has no waiters, so work that it has begun goes on beyond its capacity.
        let has_work = self.lifecycle.state() == State::Shutdown && !self.is_idle();
        (is_writers_next_turn && has_work).then_some(WhenFull::Exceed)
    }

    /// Whether the pool has closed, and has no task left for a free worker to wait for.
    pub(crate) fn is_closed_and_empty(&self) -> bool {
        self.lifecycle.door() == Door::Closed
            && self.unstarted() + self.core.counters.scheduled == 0
    }

    /// Ends whatever a pool that has shut down no longer needs.
    pub(crate) fn wind_down(&mut self, fx: &mut Effects) {
        self.close_if_drain_is_done(fx);
        if self.is_closed_and_empty() && self.core.workers.busy() == 0 {
            self.timer.cancel_checks();
        }
        self.timer.dismiss_unused_threads(fx);
        if self.is_closed_and_empty() {
            self.core.dismiss_idle_workers(usize::MAX, fx);
            if self.core.workers.unexited() + self.core.workers.starters == 0 {
                self.lifecycle.finish(fx);
            }
        }
    }

    /// Also refuses the callers that are waiting to be accepted, if this door would not admit them.
    pub(super) fn set_door(&mut self, door: Door, fx: &mut Effects) {
        self.lifecycle.set_door(door);
        self.refuse_overflow(door, fx);
        self.refuse_waiters(door, fx);
    }

    /// Advances the state, blocks termination, and makes the current run of each periodic task its
    /// last if the new state allows no more. Returns the state before. `Engine::announce_shutdown`
    /// ends the block.
    pub(super) fn advance_and_block_termination(&mut self, state: State) -> State {
        self.lifecycle.block_termination();
        let before = self.lifecycle.advance_to(state);
        if !self.lifecycle.allows_periodic() {
            for timing in self.core.workers.runs().filter_map(|run| run.task.header.timing()) {
                timing.end();
            }
        }
        before
    }

    /// Queues the scheduled tasks that are due, and cancels those that do not outlive a shutdown.
    pub(super) fn end_schedules(&mut self, fx: &mut Effects) {
        let queued = self.unstarted_tasks().filter(|task| !self.outlives_shutdown(&task.header));
        let mut ending: Vec<_> = queued.cloned().collect();
        for task in self.timer.scheduled() {
            if timing(&task.header).due() <= self.core.now {
                self.queue_due_task(&task.header, fx);
            }
            if !self.outlives_shutdown(&task.header) {
                ending.push(task);
            }
        }
        for task in ending {
            self.cancel_for_shutdown(&task.header, fx);
        }
        self.core.start_threads_for_backlog(fx);
    }

    pub(crate) fn cancel_for_shutdown(&mut self, task: &Header, fx: &mut Effects) {
        if let Some(task) = self.take_unstarted(task, fx) {
            self.drain.note_unrun(&task.header);
            self.end_unrun(task, Unrun::Cancelled, fx);
        }
    }

    /// Whether an accepted task that has not started may still run in a pool that has shut down.
    pub(crate) fn outlives_shutdown(&self, task: &Header) -> bool {
        let is_early = task.place() == Place::Scheduled && timing(task).due() > self.core.now;
        if is_early && self.drain.ends_by(timing(task).due()) {
            return false;
        }
        if task.is_periodic() {
            return self.lifecycle.allows_periodic();
        }
        if !is_early {
            return true;
        }
        // A runtime's pool allows no delayed tasks only because nothing else would bound its wait.
        self.lifecycle.allows_delayed() || (self.drain.is_on() && task.pool.belongs_to_runtime())
    }

    fn hand_back(&mut self, task: TaskRef, unrun: &mut Vec<TaskRef>, fx: &mut Effects) {
        if task.header.is_periodic() {
            return self.end_unrun(task, Unrun::Cancelled, fx);
        }
        self.drain.note_unrun(&task.header);
        self.core.counters.cancelled += 1;
        self.let_go(&task.header, fx);
        task.header.set_place(Place::Unowned);
        unrun.push(task);
    }
}
