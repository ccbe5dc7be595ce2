//! Workers whose threads are borrowed from a *lender*, which is a tokio runtime's blocking pool.
//! `rules::borrowing` explains the policy and the high-water mark.
//!
//! The lender may keep a worker queued for any length of time. So no task is tied to a worker that
//! has not started, and no joiner relies on such a worker.

use super::run::{IdleReport, Step};
use super::{Effect, Effects, Machine};
use crate::State;
use crate::engine::machine::rules::borrowing::{Borrowing, MOST_QUEUED};
use crate::engine::machine::stores::{Check, Entry, Launch, Purpose, WorkerState};
use crate::sys::clock::Moment;

impl Machine {
    /// Workers that are queued at the lender.
    #[inline]
    pub(super) fn pending_workers(&self) -> usize {
        if self.borrowing.is_some() { self.workers.starting() } else { 0 }
    }

    /// Whether a worker that has run a task must give its thread back, even if more tasks are
    /// waiting. This is false after shutdown, when the lender may refuse a successor, and during a
    /// launch, when `exit` would hold the thread anyway.
    #[inline]
    pub(super) fn must_give_thread_back(&self, now: Moment) -> bool {
        self.borrowing.as_ref().is_some_and(|rule| rule.must_give_back(self.pending_workers(), now))
            && self.state == State::Running
            && self.pending_launches == 0
    }

    /// The borrowed threads that will not go back to the lender soon.
    #[inline]
    pub(super) fn kept_threads(&self) -> usize {
        self.workers.busy() + self.workers.standby()
    }

    /// Whether a free worker may hold the only thread that the lender's other users could get.
    /// After shutdown this is true only while several workers are queued (see `add_last_workers`).
    #[inline]
    pub(super) fn is_at_high_water_mark(&self) -> bool {
        self.borrowing.as_ref().is_some_and(|rule| rule.is_at_high_water_mark(self.kept_threads()))
            && (self.state == State::Running || self.pending_workers() > 1)
    }

    /// Whether the worker in `slot` must give its thread back because it is at the high-water mark.
    /// It may take only a task that arrived before the worker was asked for, and with no runnable
    /// task it stays only as a core thread. Tasks with a nonzero priority are exempt, since a run
    /// of ever more urgent tasks would each send a worker away.
    #[inline]
    pub(super) fn must_make_way(&self, slot: usize) -> bool {
        let is_newer = |next: &Entry| {
            next.task.header.priority == 0 && Some(next.since) > self.workers.asked(slot)
        };
        self.is_at_high_water_mark()
            && self.backlog.first_runnable().map_or_else(|| !self.is_within_core(), is_newer)
    }

    #[cold]
    pub(super) fn make_way(&mut self, slot: usize, now: Moment, fx: &mut Effects) -> Step {
        let exit = self.retire(slot, now, fx);
        // Do not wait after a pool's first task. A short-lived runtime is often dropped next.
        let waits = self.counters.accepted > 1
            && self.state == State::Running
            && self.borrowing.as_mut().is_some_and(Borrowing::may_wait_for_successor);
        if waits { Step::AwaitSuccessor } else { exit }
    }

    /// Queues two *last workers* before the lender closes. While both are queued, the other workers
    /// make way, so every earlier call at the lender gets a thread. If the lender has no more
    /// threads, the second stays queued and keeps fallback threads from starting.
    ///
    /// A multi-thread runtime has usually closed already, and refuses both at once. Its workers then
    /// stop making way, because their tasks would move to threads that lack the runtime's hooks.
    pub(super) fn add_last_workers(&mut self, fx: &mut Effects) {
        if self.borrowing.is_some() && self.unstarted() > 0 {
            for _ in 0..self.new_threads().min(2) {
                fx.push(Effect::Start(self.add_worker(None, Purpose::Queue)));
            }
        }
    }

    fn is_within_core(&self) -> bool {
        self.workers.staying() <= self.config.core_threads
    }

    /// Whether a worker with no task may keep its thread and wait. A core thread always may, and so
    /// may any worker during a launch, when `exit` would keep it waiting anyway.
    pub(super) fn may_keep_thread(&mut self, idle: IdleReport) -> bool {
        let (is_last, queued) = (self.workers.threads() == 1, self.pending_workers());
        let (is_core, is_launching) = (self.is_within_core(), self.pending_launches > 0);
        let has_expired = idle.length >= self.keep_alive();
        let Some(rule) = &mut self.borrowing else { return true };
        if is_last && has_expired {
            rule.on_wait_in_vain();
        }
        has_expired || is_core || is_launching || rule.may_wait(is_last, queued)
    }

    /// Whether the pool may ask for another thread. After shutdown a new thread may be a fallback
    /// thread, which the lender does not limit. So the pool asks for none while a worker is still
    /// queued at the lender, which suggests that the lender's limit is reached.
    #[inline]
    pub(super) fn may_borrow_more(&self) -> bool {
        match self.state {
            _ if self.borrowing.is_none() => true,
            State::Running => self.pending_workers() < MOST_QUEUED,
            _ => self.pending_workers() == 0,
        }
    }

    #[inline]
    pub(super) fn is_lender_exhausted(&self) -> bool {
        self.borrowing.as_ref().is_some_and(Borrowing::is_exhausted) && self.pending_workers() > 0
    }

    /// Whether workers are queued at the lender, and no timer check is set to see that they arrive.
    #[inline]
    pub(super) fn is_lender_unwatched(&self) -> bool {
        self.pending_workers() > 0 && !self.timer.has_check(Check::Lender)
    }

    /// Sets a timer check that the queued workers arrive. The check is needed if tasks rely on
    /// those workers without having asked for a thread themselves, or if throttled tasks need to
    /// learn that the lender has no more threads.
    #[inline]
    pub(super) fn watch_lender(&mut self, fx: &mut Effects) {
        let Some(rule) = &self.borrowing else { return };
        if self.is_lender_unwatched()
            && (rule.has_unasked(self.counters.accepted) && !self.backlog.is_empty()
                || !rule.is_exhausted() && self.backlog.unreserved() > 0)
        {
            self.timer.check_by(Check::Lender, (self.clock)(), rule.overdue_at(), fx);
        }
    }

    /// Asks again for a thread if the queued workers are overdue. When the OS refuses tokio a
    /// thread, tokio reports nothing, and tries again only on its next call.
    pub(super) fn check_lender(&mut self, now: Moment, fx: &mut Effects) {
        let (is_waiting, accepted) = (self.pending_workers() > 0, self.counters.accepted);
        let rule = self.borrowing.as_mut().filter(|rule| is_waiting && now >= rule.overdue_at());
        let asks_again = rule.is_some_and(|rule| rule.on_overdue(accepted, now));
        if asks_again && self.state == State::Running && self.new_threads() > 0 {
            fx.push(Effect::Start(self.add_worker(None, Purpose::Queue)));
        }
        // Set the next check now, or the timer thread would find nothing to wait for and might
        // exit.
        self.watch_lender(fx);
    }

    /// Handles a worker that the lender has refused. If other workers will take the runnable tasks,
    /// removes this worker and returns true. Otherwise the caller starts a fallback thread.
    pub(crate) fn cancel_launch(&mut self, launch: Launch, fx: &mut Effects) -> bool {
        let is_only = self.pending_workers() == 1;
        if is_only && self.borrowing.as_ref().is_some_and(Borrowing::holds_no_thread) {
            self.cancel_all_but_continuations(fx);
        }
        let is_needless = !is_only || self.backlog.runnable() < self.available();
        if is_needless {
            self.workers.assign(launch.slot, WorkerState::Gone);
            self.free_slot(launch.slot, fx);
        }
        is_needless
    }

    /// With no borrowed thread, the runtime's drop would not wait for these tasks, and the process
    /// might exit in the middle of one. Continuations stay, since a writer's may hold accepted bytes.
    fn cancel_all_but_continuations(&mut self, fx: &mut Effects) {
        let tasks = self.waiting_tasks().filter(|task| !task.header.is_continuation());
        self.cancel_unstarted(tasks.cloned().collect(), fx);
    }
}
