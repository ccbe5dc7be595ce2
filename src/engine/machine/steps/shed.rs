//! Shedding tasks that have waited too long.
//!
//! **While any task waits, the timer will look at the oldest within one target.**

use std::cmp::Reverse;

use super::{Effects, Machine};
use crate::RejectReason;
use crate::engine::machine::stores::{Check, Entry, Queue, Search};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::task::{Kind, TaskRef};

/// Where tasks wait by priority and arrival.
#[derive(Clone, Copy)]
pub(crate) enum Store {
    Queue,
    Line,
    Parked(Kind),
}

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
        !self.queue.is_empty() || !self.parked.is_empty() || !self.line.tasks().is_empty()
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
            let parked = self.parked.kinds().map(|(kind, _)| Store::Parked(kind));
            let mut firsts = Vec::new();
            for store in [Store::Queue, Store::Line].into_iter().chain(parked).collect::<Vec<_>>() {
                let found = self.store(store).find(Search::Sheddable, 0);
                firsts.extend(found.map(|entry| (entry.since, store, entry.task.header.priority)));
            }
            let Some(oldest) = firsts.iter().map(|(since, ..)| *since).min() else { return };
            if !self.shedder.look(oldest, now, true) {
                let at = self.shedder.next_look(oldest, now);
                return self.timer.check_by(Check::Overload, now, at, fx);
            }
            firsts.retain(|(since, ..)| now >= self.shedder.time_to_shed(*since));
            firsts.sort_by_key(|(since, ..)| Reverse(*since));
            self.to_shed =
                firsts.into_iter().map(|(_, store, priority)| (store, priority)).collect();
        }
        while let Some(&(store, priority)) = self.to_shed.last() {
            match self.store(store).find_at(priority, Search::Sheddable).cloned() {
                Some(entry) if self.must_shed(&entry, now) => {
                    self.take_unstarted(&entry.task.header, fx);
                    self.shed(entry.task, fx);
                    break;
                }
                _ => drop(self.to_shed.pop()),
            }
        }
        self.timer.check_by(Check::Overload, now, now, fx);
    }

    fn store(&mut self, store: Store) -> &mut Queue {
        match store {
            Store::Queue => &mut self.queue,
            Store::Line => self.line.tasks_mut(),
            Store::Parked(kind) => self.parked.queue_mut(kind),
        }
    }
}
