//! Shedding tasks that have waited too long, for `target_delay`. `rule` has the policy.
//!
//! **While any task waits, or the pool is overloaded, the timer will look at the oldest task within
//! one `target_delay`.**

mod rule;
#[cfg(all(test, not(surgepool_loom)))]
mod tests;

use std::cmp::Reverse;
use std::time::Duration;

use super::cpu_limit::Verdict;
use super::effects::Effects;
use super::machine::{Core, Machine};
use super::queue::{ClassId, Entry, Rank, Search, Waiters, rank};
use super::timer::{Check, Timer};
use super::workers::Run;
use crate::RejectReason;
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::task::{Flag, Header, Place, TaskRef};
use rule::Rule;

/// After scanning the lists, the timer rests this long for each list, so that scans take about a
/// twentieth of its time at most. Each class has a list for each priority in use.
const REST_PER_LIST: Duration = Duration::from_micros(4);

/// Names one list of tasks, in the backlog or among the waiters.
#[derive(Clone, Copy)]
struct ListId {
    is_among_waiters: bool,
    class: ClassId,
    rank: Rank,
}

#[derive(Default)]
pub(super) struct Shedding {
    rule: Rule,
    /// The lists that had tasks to shed when the timer last looked. The oldest task's list is last.
    to_shed: Vec<ListId>,
    /// The timer does not look through the lists again before this.
    next_scan: Moment,
}

impl Shedding {
    pub(super) fn configure(&mut self, core: &Core, timer: &mut Timer) {
        // Waits count from when shedding was turned on, which leaves out the time of a pause.
        let target = core.config.target_delay.filter(|_| !core.backlog.is_paused());
        if self.rule.target() != target {
            self.rule.set_target(target, core.now);
            timer.cancel_check(Check::Overload);
        }
    }

    pub(super) fn is_on(&self) -> bool {
        self.rule.is_on()
    }

    pub(super) fn is_overloaded(&self) -> bool {
        self.rule.is_overloaded()
    }

    pub(super) fn is_late(&self, entry: &Entry, now: Moment) -> bool {
        self.rule.is_late(entry.since, now)
    }

    /// Whether a task like this one would be shed if it had to wait.
    fn would_shed(&self, task: &Header, now: Moment) -> bool {
        self.rule.is_overloaded() && now >= self.rule.spared_until(task.priority)
    }

    /// Learns from how long this task has waited, and says whether that is too long.
    pub(super) fn must_shed(&mut self, entry: &Entry, now: Moment) -> bool {
        let task = &entry.task.header;
        if !self.is_late(entry, now) || !task.is_call() {
            return false;
        }
        // A wait for a new thread is no sign of overload.
        if let Place::Assigned(_) = task.place() {
            return false;
        }
        self.rule.look(entry.since, now, false);
        task.is_sheddable() && now >= self.rule.time_to_shed(entry.since, task.priority)
    }

    pub(super) fn on_start(&mut self, run: &Run) {
        if self.is_on() {
            self.rule.on_start(run.task.header.priority, run.began);
        }
    }

    pub(super) fn on_end(&mut self, run: &Run, now: Moment) {
        self.rule.on_end(run.task.header.priority, run.began, now);
    }

    /// A worker has found no task that it may take.
    pub(super) fn on_spare_worker(&mut self, core: &Core, waiters: &Waiters) {
        if self.is_on() && !has_waiting_tasks(core, waiters) {
            self.rule.end_overload();
        }
    }

    /// Sets the timer's check, if the rule at the top of this file needs one.
    pub(super) fn plan_check(
        &self,
        core: &Core,
        waiters: &Waiters,
        timer: &mut Timer,
        fx: &mut Effects,
    ) {
        if timer.has_check(Check::Overload) {
            return;
        }
        if has_waiting_tasks(core, waiters) || self.rule.is_overloaded() {
            let at = self.rule.next_look(Moment::NEVER, core.now);
            timer.check_by(Check::Overload, core.now, at, fx);
        }
    }

    /// The timer's check. Returns one task to shed at most, so that a slow destructor does not delay
    /// the next.
    fn check(
        &mut self,
        core: &Core,
        waiters: &Waiters,
        timer: &mut Timer,
        fx: &mut Effects,
    ) -> Option<TaskRef> {
        let now = core.now;
        if self.to_shed.is_empty() {
            if let Some(at) = self.scan(core, waiters) {
                timer.check_by(Check::Overload, now, at, fx);
            }
        }
        while let Some(&list) = self.to_shed.last() {
            let tasks = if list.is_among_waiters { waiters.tasks() } else { &core.backlog };
            if let Some(oldest) = tasks.find_at(list.class, list.rank, Search::Sheddable) {
                if self.must_shed(oldest, now) {
                    timer.check_by(Check::Overload, now, now, fx);
                    return Some(oldest.task.clone());
                }
            }
            self.to_shed.pop();
            if self.to_shed.is_empty() {
                timer.check_by(Check::Overload, now, self.next_scan, fx);
            }
        }
        None
    }

    /// Fills `to_shed`. If no task is to be shed yet, returns when to look again, if at all.
    fn scan(&mut self, core: &Core, waiters: &Waiters) -> Option<Moment> {
        let now = core.now;
        let calls = core.backlog.find(Search::Call).chain(waiters.tasks().find(Search::Call));
        let oldest = calls.map(|entry| entry.since).min();
        self.rule.look(oldest.unwrap_or(now), now, true);

        let mut due = Vec::new();
        let mut first_time = Moment::NEVER;
        let mut lists = 0;
        for (is_among_waiters, tasks) in [(false, &core.backlog), (true, waiters.tasks())] {
            for entry in tasks.find(Search::Sheddable) {
                let task = &entry.task.header;
                let time = self.rule.time_to_shed(entry.since, task.priority);
                first_time = first_time.min(time);
                lists += 1;
                if now >= time {
                    let list =
                        ListId { is_among_waiters, class: ClassId::of(task), rank: rank(task) };
                    due.push((entry.since, list));
                }
            }
        }
        self.next_scan = now + REST_PER_LIST * lists;
        due.sort_by_key(|(since, _)| Reverse(*since));
        self.to_shed = due.into_iter().map(|(_, list)| list).collect();

        let must_look_again = oldest.is_some() || self.rule.is_overloaded();
        (self.to_shed.is_empty() && must_look_again)
            .then(|| self.rule.next_look(first_time, now).max(self.next_scan))
    }
}

fn has_waiting_tasks(core: &Core, waiters: &Waiters) -> bool {
    !core.backlog.is_empty() || !waiters.tasks().is_empty()
}

impl Machine {
    /// Whether to refuse a new task at once, because it could not be shed once it was accepted.
    pub(super) fn must_shed_newcomer(&self, task: &Header) -> bool {
        if !self.shedding.is_on() || !self.shedding.would_shed(task, self.core.now) {
            return false;
        }
        // Shedding a task from the middle of a lane would leave a gap.
        if task.lane().is_some_and(|member| self.lanes.has_unstarted(member.lane)) {
            return true;
        }
        let starts_now = self.cpu_limit.judge(task.kind, &self.core) == Verdict::StartsNow;
        task.has(Flag::Promised) && (!starts_now || task.has(Flag::Held))
    }

    /// Called by the timer.
    pub(super) fn shed_next(&mut self, fx: &mut Effects) {
        let found = self.shedding.check(&self.core, &self.waiters, &mut self.timer, fx);
        if let Some(task) = found {
            self.take_unstarted(&task.header, fx);
            self.shed(task, fx);
        }
    }

    /// Sheds a task that the caller has taken out of its place.
    pub(super) fn shed(&mut self, task: TaskRef, fx: &mut Effects) {
        self.shedding.rule.on_shed(self.core.now);
        self.core.counters.shed += 1;
        self.end_unrun(task, Unrun::Rejected(RejectReason::Saturated), fx);
    }
}
