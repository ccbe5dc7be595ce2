//! Looking at the pool: stats, listings, the profile, the metrics and idleness.

mod oldest;
mod profile;
mod shell;

use std::time::Duration;

pub(crate) use shell::Metrics;

use super::effects::{Effect, Effects};
use super::machine::{Core, Machine};
use super::settings::FixedSettings;
use super::workers::Run;
use crate::stats::Figures;
use crate::sys::clock::Moment;
use crate::task::{Header, TaskRef};
use crate::{Config, KindStats, Stats, TaskInfo};
use oldest::Census;
use profile::Profile;

/// How long a timer thread waits for another thread to report its changes to the metrics. A worker
/// usually does, which saves the timer thread from handing over the watch to call the recorder.
const REPORT_WITHIN: Duration = Duration::from_millis(250);

pub(super) struct Reports {
    /// The user's choice of whether to keep a profile, if any.
    wants_profile: Option<bool>,
    profile: Option<Profile>,
    census: Census,
    /// A caller of `ThreadPool::idle` is waiting.
    is_idleness_awaited: bool,
    /// How many times such callers have been told. A caller compares this with what it saw before,
    /// so that it notices an idle period that ended before it was polled again.
    idle_periods: u64,
    /// What was last reported to the metrics, or `None` while there is no recorder.
    reported: Option<Figures>,
    /// When a timer thread first made a change that has not been reported to the metrics yet.
    unreported_since: Option<Moment>,
}

impl Reports {
    pub(super) fn new(fixed: &FixedSettings) -> Reports {
        Reports {
            wants_profile: fixed.profile,
            profile: None,
            census: Census::default(),
            is_idleness_awaited: false,
            idle_periods: 0,
            reported: None,
            unreported_since: None,
        }
    }

    pub(super) fn configure(&mut self, config: &Config) {
        if self.wants_profile.unwrap_or(config.cpu_limit.is_some()) {
            self.profile.get_or_insert_default();
        } else {
            self.profile = None;
        }
    }

    pub(super) fn has_recorder(&self) -> bool {
        self.reported.is_some()
    }

    pub(super) fn keeps_profile(&self) -> bool {
        self.profile.is_some()
    }

    pub(super) fn on_start(&mut self, run: &Run) {
        self.census.forget(&run.task.header);
        if let Some(profile) = &mut self.profile {
            profile.on_start(run.task.header.kind, run.began.since(run.queued));
        }
    }

    /// For a task that will not run.
    pub(super) fn forget(&mut self, task: &Header) {
        self.census.forget(task);
    }

    pub(super) fn on_end(&mut self, run: &Run, now: Moment) {
        if let Some(profile) = &mut self.profile {
            profile.on_end(run.task.header.kind, now.since(run.began));
        }
    }
}

impl Core {
    /// The queue's length as users see it. Tasks beyond the queue's capacity are left out if free
    /// workers are about to take them.
    pub(crate) fn queued(&self) -> usize {
        self.backlog.len().min(self.queue_capacity().max(self.queue_len()))
    }

    pub(crate) fn running_tasks(&self) -> Vec<TaskInfo> {
        self.workers.runs().map(|run| self.describe(run)).collect()
    }

    pub(crate) fn describe(&self, run: &Run) -> TaskInfo {
        let task = &run.task.header;
        let waited = task.waited(run.queued, run.began);
        let thread = self.workers.thread_of(task).cloned();
        task.info().after_waiting(Some(waited)).running(self.now.since(run.busy_since()), thread)
    }
}

impl Machine {
    pub(crate) fn stats(&self) -> Stats {
        let core = &self.core;
        let mut stats = Stats {
            threads: core.workers.threads(),
            active: core.workers.running(),
            idle: core.workers.threads() - core.workers.running(),
            queued: core.queued() + self.lanes.accepted(),
            waiting: self.waiters.len() + self.lanes.overflow(),
            reserved: core.permits,
            stuck: self.stuck.count(),
            running_weight: self.weights.running(),
            ..core.counters
        };
        if !self.has_finished() {
            stats.overloaded = self.shedding.is_overloaded();
            self.cpu_limit.set_gauges(&mut stats, core);
        }
        stats
    }

    /// Pools with one name share each gauge, so a pool that has finished must leave them at 0.
    fn has_finished(&self) -> bool {
        !self.lifecycle.is_running() && self.is_idle()
    }

    fn oldest_wait(&mut self) -> Duration {
        let Some(since) = self.oldest_waiting_since() else { return Duration::ZERO };
        self.core.now.since(since)
    }

    fn figures(&mut self) -> Figures {
        let mut figures = Figures {
            stats: self.stats(),
            is_paused: self.is_paused(),
            oldest_waiting_since: self.oldest_waiting_since(),
            ..Figures::default()
        };
        if !self.has_finished() {
            figures.max_threads = self.core.config.max_threads;
            figures.queue_capacity = self.core.queue_capacity();
        }
        figures
    }

    /// How many accepted tasks wait for a thread, weight, the CPU limit or a slot in a lane.
    pub(crate) fn unstarted(&self) -> usize {
        self.core.backlog.len() + self.lanes.accepted()
    }

    /// The `unstarted` tasks: the backlog in order, and then the lanes.
    pub(crate) fn unstarted_tasks(&self) -> impl Iterator<Item = &TaskRef> {
        self.core.backlog.tasks().chain(self.lanes.accepted_tasks())
    }

    pub(crate) fn queued_tasks(&self) -> Vec<TaskInfo> {
        let spoken_for = self.core.backlog.len() - self.core.queued();
        self.unstarted_tasks().skip(spoken_for).map(|task| task.header.info()).collect()
    }

    fn profile(&self) -> Vec<KindStats> {
        let Some(profile) = &self.reports.profile else { return Vec::new() };
        let core = &self.core;
        let runs = core.workers.runs().map(|run| (run.task.header.kind, core.now.since(run.began)));
        let others = core.workers.assigned_tasks().chain(self.lanes.accepted_tasks());
        let queued = core
            .backlog
            .counts_by_kind()
            .into_iter()
            .chain(others.map(|task| (task.header.kind, 1)));
        profile.report(runs, queued)
    }

    /// No task is queued or running. Scheduled tasks do not count.
    pub(crate) fn is_idle(&self) -> bool {
        let workers = &self.core.workers;
        self.unstarted() + workers.busy() + workers.inline_runs().len() == 0
    }

    /// `is_idle`, and every result has been delivered. A `TaskSet` learns of one through its waker.
    fn is_at_rest(&self) -> bool {
        self.is_idle() && self.core.workers.in_waker() == 0
    }

    /// One poll of `ThreadPool::idle`: whether the pool is idle, or has been at any time since the
    /// first call with this `periods_seen`.
    fn poll_idle(&mut self, periods_seen: &mut Option<u64>) -> bool {
        let periods = self.reports.idle_periods;
        self.core.workers.notice_returning();
        let is_over = self.is_at_rest() || *periods_seen.get_or_insert(periods) != periods;
        if is_over {
            self.core.workers.expect_all_to_return();
        } else {
            self.reports.is_idleness_awaited = true;
        }
        is_over
    }

    pub(crate) fn announce_idle(&mut self, fx: &mut Effects) {
        if self.reports.is_idleness_awaited && self.is_at_rest() {
            self.reports.is_idleness_awaited = false;
            self.reports.idle_periods += 1;
            fx.push(Effect::AnnounceIdle);
        }
    }

    /// For when a recorder has been found. Its gauges rise from zero, and it counts from now.
    pub(super) fn begin_metrics(&mut self) {
        let stats = Stats { scheduled: 0, ..self.core.counters };
        self.reports.reported = Some(Figures { stats, ..Figures::default() });
    }

    /// Notes that the caller will report `figures` to the metrics, and returns the last report.
    fn replace_reported(&mut self, figures: &Figures) -> Figures {
        self.reports.unreported_since = None;
        self.reports.reported.replace(*figures).unwrap_or_default()
    }

    /// When a timer thread must report its changes to the metrics, if no other thread has by then.
    pub(crate) fn metrics_due_at(&mut self) -> Option<Moment> {
        if self.reports.reported? == self.figures() {
            self.reports.unreported_since = None;
            return None;
        }
        Some(*self.reports.unreported_since.get_or_insert(self.core.now) + REPORT_WITHIN)
    }
}
