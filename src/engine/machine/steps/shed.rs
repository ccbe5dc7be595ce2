//! Shedding tasks that have waited too long.
//!
//! **While any task waits, the timer will look at the oldest within one target.**

use std::cmp::Reverse;

use super::{Effects, Machine};
use crate::RejectReason;
use crate::engine::machine::stores::{Check, Entry, Search};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::task::TaskRef;

impl Machine {
    #[inline]
    pub(super) fn must_shed(&mut self, entry: &Entry, now: Moment) -> bool {
        self.shedder.is_on()
            && entry.task.header.is_sheddable()
            && self.shedder.look(entry.since, now, false)
    }

    /// Ends a task that has been taken out of its place.
    #[cold]
    pub(super) fn shed(&mut self, task: TaskRef, fx: &mut Effects) {
        self.shedder.on_shed((self.clock)());
        self.counters.shed += 1;
        self.end(task, Unrun::Rejected(RejectReason::Saturated), fx);
    }

    #[inline]
    pub(super) fn has_waiting_tasks(&self) -> bool {
        !self.queue.is_empty() || !self.line.tasks().is_empty()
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
            let now = (self.clock)();
            self.timer.check_by(Check::Overload, now, self.shedder.next_look(now, now), fx);
        }
    }

    /// Sheds at most one task, so that a slow destructor holds up no other.
    pub(super) fn check_for_overload(&mut self, now: Moment, fx: &mut Effects) {
        if self.to_shed.is_empty() {
            let in_line = self.line.tasks_mut().find(Search::Sheddable, 0).map(|e| (e, true));
            let queued = self.queue.find(Search::Sheddable, 0).map(|entry| (entry, false));
            let mut firsts: Vec<_> = queued.chain(in_line).collect();
            let Some(oldest) = firsts.iter().map(|(entry, _)| entry.since).min() else { return };
            if !self.shedder.look(oldest, now, true) {
                let at = self.shedder.next_look(oldest, now);
                return self.timer.check_by(Check::Overload, now, at, fx);
            }
            firsts.retain(|(entry, _)| now >= self.shedder.time_to_shed(entry.since));
            firsts.sort_by_key(|(entry, _)| Reverse(entry.since));
            let list =
                |(entry, is_in_line): (&Entry, bool)| (entry.task.header.priority, is_in_line);
            self.to_shed = firsts.into_iter().map(list).collect();
        }
        while let Some(&(priority, is_in_line)) = self.to_shed.last() {
            let tasks = if is_in_line { self.line.tasks_mut() } else { &mut self.queue };
            match tasks.find_at(priority, Search::Sheddable) {
                Some(entry) if self.shedder.look(entry.since, now, false) => {
                    let task = entry.task.clone();
                    self.take_unstarted(&task.header, fx);
                    self.shed(task, fx);
                    break;
                }
                _ => drop(self.to_shed.pop()),
            }
        }
        self.timer.check_by(Check::Overload, now, now, fx);
    }
}
