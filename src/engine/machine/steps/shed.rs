//! Shedding tasks that have waited too long.
//!
//! **While any task waits, or the pool is overloaded, the timer will look at the oldest within one target.**

use std::cmp::Reverse;

use super::{Effects, Machine};
use crate::RejectReason;
use crate::engine::machine::stores::{Check, Entry, Queue, Search, rank};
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
    pub(super) fn must_shed(&mut self, Entry { task, since }: &Entry, now: Moment) -> bool {
        if !self.shedder.is_late(*since, now) || !task.header.is_call() {
            return false;
        }
        self.shedder.look(*since, now, false);
        task.header.is_sheddable() && now >= self.shedder.time_to_shed(*since, task.header.priority)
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
        if self.is_delay_unwatched() && (self.has_waiting_tasks() || self.shedder.is_overloaded()) {
            let now = (self.clock)();
            self.timer.check_by(
                Check::Overload,
                now,
                self.shedder.next_look(Moment::NEVER, now),
                fx,
            );
        }
    }

    /// Sheds at most one task, so that a slow destructor holds up no other.
    pub(super) fn check_for_overload(&mut self, now: Moment, fx: &mut Effects) {
        if self.to_shed.is_empty() {
            let oldest = self.firsts(Search::Call).into_iter().map(|(entry, _)| entry.since).min();
            self.shedder.look(oldest.unwrap_or(now), now, true);
            let mut firsts = self.firsts(Search::Sheddable);
            let time =
                |entry: &Entry| self.shedder.time_to_shed(entry.since, entry.task.header.priority);
            let first = firsts.iter().map(|(entry, _)| time(entry)).min().unwrap_or(Moment::NEVER);
            if now < first {
                if oldest.is_some() || self.shedder.is_overloaded() {
                    self.timer.check_by(
                        Check::Overload,
                        now,
                        self.shedder.next_look(first, now),
                        fx,
                    );
                }
                return;
            }
            firsts.retain(|(entry, _)| now >= time(entry));
            firsts.sort_by_key(|(entry, _)| Reverse(entry.since));
            self.to_shed =
                firsts.iter().map(|(entry, store)| (*store, rank(&entry.task.header))).collect();
        }
        while let Some(&(store, rank)) = self.to_shed.last() {
            match self.store(store).find_at(rank, Search::Sheddable).cloned() {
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

    /// The oldest match in each list of each store.
    fn firsts(&mut self, search: Search) -> Vec<(Entry, Store)> {
        let parked = self.parked.kinds().map(|(kind, _)| Store::Parked(kind));
        let mut firsts = Vec::new();
        for store in [Store::Queue, Store::Line].into_iter().chain(parked).collect::<Vec<_>>() {
            firsts.extend(self.store(store).find(search, 0).map(|entry| (entry.clone(), store)));
        }
        firsts
    }

    fn store(&mut self, store: Store) -> &mut Queue {
        match store {
            Store::Queue => &mut self.queue,
            Store::Line => self.line.tasks_mut(),
            Store::Parked(kind) => self.parked.queue_mut(kind),
        }
    }
}
