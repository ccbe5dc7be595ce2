//! Looking at the machine: stats, listings and idleness.

use super::{Effect, Effects, Machine};
use crate::engine::machine::stores::Run;
use crate::sys::clock::Moment;
use crate::task::{Outcome, Place, TaskRef};
use crate::{KindStats, Stats, TaskInfo};

/// Counts the times that the pool has become idle, so that `ThreadPool::idle` notices an idle
/// period that ended before the future was polled again.
#[derive(Default)]
pub(crate) struct IdleWatch {
    wanted: bool,
    epoch: u64,
}

impl Machine {
    pub(crate) fn stats(&mut self, fx: &mut Effects) -> Stats {
        // Settle finished tasks first. Otherwise a worker could be reported as idle while the
        // growth rule still counts it as busy, and starts another thread.
        self.settle_quiet_tasks(fx);
        let mut stats = self.settled_stats();
        // The workers of the remaining finished tasks are calling wakers, which may stall. Report
        // those tasks as completed, but do not settle them, since the pool would then rely on their
        // workers. A task that has finished with no waker since the settling is reported as running.
        for Run { task, is_stuck, .. } in self.runs() {
            let has_waker = |_: &Outcome| !task.header.has_finished_quietly();
            if let Some(outcome) = task.header.outcome().filter(has_waker) {
                stats.stuck -= usize::from(*is_stuck);
                stats.completed += 1;
                stats.panicked += u64::from(outcome == Outcome::Panicked);
                if task.header.place() != Place::Inline {
                    stats.active -= 1;
                    stats.idle += 1;
                    stats.blocked = stats.blocked.min(stats.active);
                }
            }
        }
        stats
    }

    pub(super) fn settled_stats(&self) -> Stats {
        let (threads, active) = (self.workers.threads(), self.workers.running());
        Stats {
            threads,
            active,
            idle: threads - active,
            queued: self.queued() + self.lanes.held(),
            waiting: self.waiters.len() + self.lanes.overflow(),
            reserved: self.waiters.permits,
            overloaded: self.shedder.is_overloaded(),
            stuck: self.stuck.count(),
            ..self.with_limit_gauges(self.counters)
        }
    }

    /// Returns the stats as last reported to the metrics, and as they are now.
    pub(crate) fn report_to_metrics(&mut self) -> (Stats, Stats) {
        let now = self.settled_stats();
        self.unreported_since = None;
        (std::mem::replace(&mut self.reported, now), now)
    }

    /// The queue's length as users see it. Tasks beyond the queue's capacity are left out if free
    /// workers are about to take them.
    pub(super) fn queued(&self) -> usize {
        self.backlog.len().min(self.queue_capacity().max(self.queue_len()))
    }

    /// How many accepted tasks wait for a thread, the CPU limit or a lane.
    #[inline]
    pub(super) fn unstarted(&self) -> usize {
        self.backlog.len() + self.lanes.held()
    }

    /// The `unstarted` tasks: the backlog in order, and then the lanes.
    pub(super) fn waiting_tasks(&self) -> impl Iterator<Item = &TaskRef> {
        self.backlog.entries().into_iter().map(|entry| &entry.task).chain(self.lanes.held_tasks())
    }

    pub(crate) fn queued_tasks(&self) -> Vec<TaskInfo> {
        let spoken_for = self.backlog.len() - self.queued();
        self.waiting_tasks().skip(spoken_for).map(info).collect()
    }

    pub(crate) fn keeps_profile(&self) -> bool {
        self.profile.is_some()
    }

    pub(crate) fn profile(&self) -> Vec<KindStats> {
        let (Some(profile), now) = (&self.profile, (self.clock)()) else { return Vec::new() };
        let runs = self.runs().map(|Run { task, began, .. }| {
            (task.header.kind, now.since(*began), task.header.outcome().is_some())
        });
        let in_backlog = self.backlog.counts_by_kind();
        let others = self.first_tasks().chain(self.lanes.held_tasks());
        profile.report(runs, in_backlog.chain(others.map(|task| (task.header.kind, 1))))
    }

    pub(crate) fn running_tasks(&mut self, fx: &mut Effects) -> Vec<TaskInfo> {
        self.settle_quiet_tasks(fx);
        let now = (self.clock)();
        self.runs()
            .filter(|run| run.task.header.outcome().is_none())
            .map(|run| self.describe(run, now))
            .collect()
    }

    pub(super) fn describe(&self, run: &Run, now: Moment) -> TaskInfo {
        let task = &run.task;
        let thread = match task.header.place() {
            Place::Running(slot) => self.workers.thread(slot),
            _ => Some(&self.inline[self.inline_index(&task.header)].1),
        };
        let waited = task.header.waited(run.queued, run.began);
        task.header.info().after_waiting(waited).running(now.since(run.since()), thread.cloned())
    }

    /// The running tasks, and those whose thread is still starting.
    pub(crate) fn unfinished_tasks(&mut self, fx: &mut Effects) -> Vec<TaskInfo> {
        let mut tasks = self.running_tasks(fx);
        tasks.extend(self.first_tasks().map(info));
        tasks
    }

    pub(super) fn is_idle(&self) -> bool {
        self.unstarted() + self.workers.busy() + self.inline.len() == 0
    }

    /// Whether the pool is idle, or has been idle at any time since the first call with this
    /// `since`.
    pub(crate) fn watch_idle(&mut self, since: &mut Option<u64>) -> bool {
        let epoch = self.idle_watch.epoch;
        let is_over = self.is_idle() || *since.get_or_insert(epoch) != epoch;
        self.idle_watch.wanted |= !is_over;
        if is_over {
            self.workers.expect_wakers_to_return();
        }
        is_over
    }

    #[inline]
    pub(super) fn announce_idle(&mut self, fx: &mut Effects) {
        if self.idle_watch.wanted && self.is_idle() {
            self.idle_watch = IdleWatch { wanted: false, epoch: self.idle_watch.epoch + 1 };
            fx.push(Effect::AnnounceIdle);
        }
    }
}

fn info(task: &TaskRef) -> TaskInfo {
    task.header.info()
}
