//! Shedding tasks that have waited too long.

use std::cmp::Reverse;

use super::{Effects, Machine};
use crate::RejectReason;
use crate::engine::machine::rules::shedding::{SHORTEST_PERIOD, Shedder};
use crate::engine::machine::stores::{Check, Entry, Search};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::task::TaskRef;

impl Machine {
    /// Follows a change of the config.
    pub(super) fn configure_shedding(&mut self) {
        let target = self.config.target_delay;
        if target != self.shedder.target {
            let turned_on =
                if self.shedder.is_on() { self.shedder.turned_on } else { (self.clock)() };
            self.shedder = Shedder { turned_on, ..Shedder::new(target) };
            self.timer.cancel_check(Check::Overload);
        }
    }

    /// Ends a task that has been taken out of its place.
    #[cold]
    pub(super) fn shed(&mut self, task: TaskRef, fx: &mut Effects) {
        // A gap that shedding itself makes in the backlog is no sign that the overload is over.
        if let (Some(target), Some((_, end))) = (self.shedder.target, &mut self.shedder.backlog) {
            *end = (self.clock)() + target + target;
        }
        self.counters.shed += 1;
        self.end(task, Unrun::Rejected(RejectReason::Saturated), fx);
    }

    /// A worker has found no task, which does end an overload.
    #[inline]
    pub(super) fn note_spare_worker(&mut self) {
        if self.shedder.is_on() && !self.has_waiting_tasks() {
            self.shedder.backlog = None;
        }
    }

    #[inline]
    pub(super) fn has_waiting_tasks(&self) -> bool {
        !self.queue.is_empty() || !self.line.tasks.is_empty()
    }

    /// Whether a task that began to wait now would break the invariant.
    #[inline]
    pub(super) fn is_delay_unwatched(&self) -> bool {
        self.shedder.is_on() && !self.timer.has_check(Check::Overload)
    }

    /// Restores the invariant.
    #[inline]
    pub(super) fn watch_delay(&mut self, fx: &mut Effects) {
        if self.is_delay_unwatched() && self.has_waiting_tasks() {
            self.look_again(Moment::NEVER, (self.clock)(), fx);
        }
    }

    /// Sheds at most one task, so that a slow destructor holds up no other.
    pub(super) fn check_for_overload(&mut self, now: Moment, fx: &mut Effects) {
        let Some(target) = self.shedder.target else { return };
        if self.shedder.due.is_empty() {
            let in_line = self.line.tasks.find(Search::Sheddable, 0).map(|entry| (entry, true));
            let queued = self.queue.find(Search::Sheddable, 0).map(|entry| (entry, false));
            let mut firsts: Vec<_> = queued.chain(in_line).collect();
            let by_age = firsts.iter().map(|(entry, _)| *entry);
            let Some(oldest) = by_age.min_by_key(|entry| entry.since) else { return };
            if !self.shedder.look(oldest, || now, true) {
                let at = self.shedder.time_to_shed(oldest, target);
                return self.look_again(at, now, fx);
            }
            firsts.retain(|(entry, _)| now >= self.shedder.time_to_shed(entry, target));
            firsts.sort_by_key(|(entry, _)| Reverse(entry.since));
            let list =
                |(entry, is_in_line): (&Entry, bool)| (entry.task.header.priority, is_in_line);
            self.shedder.due = firsts.into_iter().map(list).collect();
        }
        while let Some(&(priority, is_in_line)) = self.shedder.due.last() {
            let tasks = if is_in_line { &mut self.line.tasks } else { &mut self.queue };
            match tasks.find_at(priority, Search::Sheddable) {
                Some(entry) if self.shedder.must_shed(entry, || now) => {
                    let task = entry.task.clone();
                    self.take_unstarted(&task.header, fx);
                    self.shed(task, fx);
                    break;
                }
                _ => drop(self.shedder.due.pop()),
            }
        }
        self.timer.check_by(Check::Overload, now, now, fx);
    }

    fn look_again(&mut self, by: Moment, now: Moment, fx: &mut Effects) {
        let at = by.min(now + self.shedder.target.unwrap_or_default());
        self.timer.check_by(Check::Overload, now, at.max(now + SHORTEST_PERIOD), fx);
    }
}
