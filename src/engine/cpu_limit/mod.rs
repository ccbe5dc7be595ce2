//! The CPU limit: long computations take turns, and other tasks overtake them.
//!
//! | File | Question |
//! |---|---|
//! | `history` | What has the pool learned about each kind of task? |
//! | `rule` | May this kind start another task? |
//! | `entering` | May a new task start at once? |
//! | `grants` | Which queued tasks become runnable, and which does a worker take? |
//! | `sampling` | When is the OS asked which threads are blocked? |
//! | `outage` | When is the limit lifted, because the OS cannot say? |
//! | `warm` | Which worker gets a heavy task? |
//! | `shared` | What do pools with one limit know of each other? |
//! | `automatic`, `shell` | The parts that do I/O: counting CPUs and asking the OS |
//!
//! A task starts in one of two ways. A new task *starts now* if the rule allows its kind another
//! task and a thread can be had (`entering`). A queued task starts once its class has a *grant*
//! (`grants`). The other terms are defined where they are decided:
//!
//! | Term | Meaning | File |
//! |---|---|---|
//! | Nature | Whether a kind is light, heavy or not known yet | `history` |
//! | Load | An estimate of how many tasks are computing | `rule` |
//! | Ceiling | The load that even light kinds may not exceed, under an explicit limit | `rule` |
//! | Owed start | One start beyond the limit, for a kind that has stalled or been overtaken | `rule` |
//! | Express start | A new task starts ahead of its own kind's queue, after a short run of that kind | `rule` |
//! | Squeezing in | A task that a full pool would refuse starts beyond the limit | `entering` |
//! | Kept start | A worker keeps its last run's share of the limit while it calls a waker | `grants` |
//!
//! In a pool with no limit, each method of `CpuLimit` gives the plain pool's answer.

mod automatic;
mod entering;
mod grants;
mod history;
mod outage;
mod rule;
mod sampling;
mod shared;
mod shell;
#[cfg(all(test, not(surgepool_loom)))]
mod tests;
mod warm;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use automatic::AutoLimit;
pub(super) use entering::Verdict;
pub(super) use sampling::{Counted, Round, Target};
pub(super) use shell::{Stopwatch, sample};

use super::machine::Core;
use super::queue::{Class, Waiters};
use crate::Stats;
use crate::sys::clock::Moment;
use crate::sys::thread_state::OsThread;
use crate::task::WorkerId;
use history::RunState;
use rule::Rule;
use sampling::Sampler;
use shared::SharedLimit;
use warm::Warm;

#[derive(Default)]
pub(super) struct CpuLimit {
    /// `None` if the pool has no limit, or the platform cannot have one.
    rule: Option<Rule>,
    /// Since a worker last chose a task, a task that may run has had to wait because no more
    /// threads could be had (see `grant_start_for`).
    ran_out_of_threads: bool,
    /// This transition grants no start (see `keep_start`).
    is_keeping_start: bool,
    /// The worker that is asking for a task in this transition.
    asking: Option<WorkerId>,
    /// The CPU time of the run that ends in this transition.
    cpu_time: Option<Duration>,
    sampler: Sampler,
    warm: Warm,
}

impl CpuLimit {
    pub(super) fn is_on(&self) -> bool {
        self.rule.is_some()
    }

    pub(super) fn begin_transition(&mut self, now: Moment) {
        if let Some(rule) = &mut self.rule {
            rule.begin_transition(now);
            self.is_keeping_start = false;
            self.asking = None;
        }
    }

    /// Makes the limit follow the config, whose limit was `before`.
    pub(super) fn configure(
        &mut self,
        before: Option<usize>,
        core: &mut Core,
        waiters: &mut Waiters,
    ) {
        let wanted = core.config.cpu_limit.filter(|_| OsThread::IS_SUPPORTED);
        match (&mut self.rule, wanted) {
            (None, None) => return,
            (Some(rule), Some(limit)) => {
                // An automatic limit may have moved since the caller read the config.
                if before != Some(limit) && limit != rule.latest_limit() {
                    rule.set_limit(SharedLimit::new(limit), false);
                }
                return;
            }
            (Some(_), None) => self.turn_off(core),
            (None, Some(limit)) => self.turn_on(limit, core),
        }
        core.backlog.set_limited(self.is_on());
        waiters.tasks_mut().set_limited(self.is_on());
    }

    /// Runs in progress count as blocked until they are sampled.
    fn turn_on(&mut self, limit: usize, core: &mut Core) {
        let mut rule = Rule::new(limit);
        for task in core.workers.assigned_tasks() {
            rule.on_start(task.header.kind, RunState::Unsampled, core.now);
        }
        for (_, run) in core.workers.worker_runs() {
            rule.on_start(run.task.header.kind, RunState::Blocked, core.now);
        }
        count_runs_as(Some(Counted::new(RunState::Blocked)), core);
        self.rule = Some(rule);
    }

    fn turn_off(&mut self, core: &mut Core) {
        count_runs_as(None, core);
        self.rule = None;
        self.warm = Warm::default();
    }

    pub(super) fn make_automatic(&mut self, limit: &Arc<SharedLimit>) {
        if let Some(rule) = &mut self.rule {
            rule.set_limit(Arc::clone(limit), true);
        }
    }

    /// The present value of the limit, if it is automatic.
    pub(super) fn automatic_value(&self) -> Option<usize> {
        self.rule.as_ref().filter(|rule| rule.is_automatic()).map(Rule::latest_limit)
    }

    /// Sets the limit's gauges, once `stats` has the others.
    pub(super) fn set_gauges(&self, stats: &mut Stats, core: &Core) {
        let Some(rule) = &self.rule else { return };
        stats.blocked = rule.blocked().min(stats.active);
        stats.cpu_limit_active = !rule.is_lifted();
        // If a thread could be had, only the limit keeps a task from being runnable (invariant 6).
        if core.can_get_thread(0) {
            let held: usize = throttled_held(rule, core).map(Class::len).sum();
            stats.throttled = (core.backlog.ungranted() + held).min(core.queued());
        }
    }

    /// Checks invariants 6 and 7.
    pub(super) fn check_invariants(&self, core: &Core) {
        let Some(rule) = &self.rule else { return };
        if core.can_get_thread(0) && !self.is_keeping_start {
            assert!(self.next_to_grant(core).is_none(), "invariant 6");
        }
        assert_eq!(rule.counted(), core.backlog.runnable() + core.workers.busy(), "invariant 7");
    }

    fn rule_mut(&mut self) -> &mut Rule {
        self.rule.as_mut().expect("only a pool with a limit gets here")
    }
}

/// The classes of tasks with a weight that are not released because of the limit.
fn throttled_held<'a>(rule: &Rule, core: &'a Core) -> impl Iterator<Item = &'a Class> {
    core.backlog.held_classes().filter(|class| !rule.may_start(class.kind()))
}

fn count_runs_as(counted: Option<Counted>, core: &mut Core) {
    let running: Vec<_> = core.workers.worker_runs().map(|(worker, _)| worker).collect();
    for worker in running {
        if let Some(run) = core.workers.run_on(worker) {
            run.counted = counted;
        }
    }
}
