//! Shedding tasks that have waited too long. `rules::shedding` has the policy.
//!
//! **While any task waits, or the pool is overloaded, the timer will look at the oldest task within
//! one `target_delay`.**

use std::cmp::Reverse;
use std::time::Duration;

use super::{Effects, Machine};
use crate::RejectReason;
use crate::engine::machine::stores::{Check, Entry, Rank, Search, rank};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::task::{Kind, TaskRef};

/// After scanning the lists, the timer rests this long for each list, so that scans take about a
/// twentieth of its time at most. Each class has a list for each priority in use.
const REST_PER_LIST: Duration = Duration::from_micros(4);

/// Names one list of tasks, in the backlog or among the waiters.
#[derive(Clone, Copy)]
pub(crate) struct ListId {
    is_waiting: bool,
    kind: Kind,
    rank: Rank,
}

impl Machine {
    #[inline]
    pub(super) fn must_shed(&mut self, Entry { task, since, .. }: &Entry, now: Moment) -> bool {
        if !self.shedder.is_late(*since, now) || !task.header.is_call() {
            return false;
        }
        self.shedder.look(*since, now, false);
        task.header.is_sheddable() && now >= self.shedder.time_to_shed(*since, task.header.priority)
    }

    /// Sheds a task that the caller has taken out of its place.
    #[cold]
    pub(super) fn shed(&mut self, task: TaskRef, fx: &mut Effects) {
        self.shedder.on_shed((self.clock)());
        self.counters.shed += 1;
        self.end(task, Unrun::Rejected(RejectReason::Saturated), fx);
    }

    #[inline]
    pub(super) fn has_waiting_tasks(&self) -> bool {
        !self.backlog.is_empty() || !self.waiters.tasks.is_empty()
    }

    /// Whether shedding is on and no check is set, so the timer would not look at a new task.
    #[inline]
    pub(super) fn is_delay_unwatched(&self) -> bool {
        self.shedder.is_on() && !self.timer.has_check(Check::Overload)
    }

    /// Sets the timer's check, if the rule at the top of this file needs one.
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

    /// Sheds at most one task for each call, so that a slow destructor does not delay the next.
    pub(super) fn check_for_overload(&mut self, now: Moment, fx: &mut Effects) {
        if self.to_shed.is_empty() {
            self.find_lists_to_shed(now, fx);
        }
        while let Some(&ListId { is_waiting, kind, rank }) = self.to_shed.last() {
            let tasks = if is_waiting { &mut self.waiters.tasks } else { &mut self.backlog };
            if let Some(entry) = tasks.find_at(kind, rank, Search::Sheddable).cloned() {
                if self.must_shed(&entry, now) {
                    self.take_unstarted(&entry.task.header, fx);
                    self.shed(entry.task, fx);
                    return self.timer.check_by(Check::Overload, now, now, fx);
                }
            }
            self.to_shed.pop();
            if self.to_shed.is_empty() {
                self.timer.check_by(Check::Overload, now, self.next_shed_scan, fx);
            }
        }
    }

    /// Fills `to_shed`. If no task is to be shed yet, sets the next check instead.
    fn find_lists_to_shed(&mut self, now: Moment, fx: &mut Effects) {
        let calls = self.backlog.find(Search::Call).chain(self.waiters.tasks.find(Search::Call));
        let oldest = calls.map(|entry| entry.since).min();
        self.shedder.look(oldest.unwrap_or(now), now, true);
        let (mut due, mut first, mut lists) = (Vec::new(), Moment::NEVER, 0);
        for (is_waiting, tasks) in [(false, &mut self.backlog), (true, &mut self.waiters.tasks)] {
            for Entry { task, since, .. } in tasks.find(Search::Sheddable) {
                let time = self.shedder.time_to_shed(*since, task.header.priority);
                (first, lists) = (first.min(time), lists + 1);
                let list = ListId { is_waiting, kind: task.header.kind, rank: rank(&task.header) };
                due.extend((now >= time).then_some((*since, list)));
            }
        }
        self.next_shed_scan = now + REST_PER_LIST * lists;
        due.sort_by_key(|(since, _)| Reverse(*since));
        self.to_shed = due.into_iter().map(|(_, list)| list).collect();
        if self.to_shed.is_empty() && (oldest.is_some() || self.shedder.is_overloaded()) {
            let at = self.shedder.next_look(first, now).max(self.next_shed_scan);
            self.timer.check_by(Check::Overload, now, at, fx);
        }
    }
}
