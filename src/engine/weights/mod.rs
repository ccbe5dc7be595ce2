//! The weight limit: **the weights of the running tasks never add up to more than the limit.**
//!
//! A task with a weight is *held* in the backlog, where no worker looks for it and no thread starts
//! for it. It is *released*, and so joins the *open* tasks that workers take, when it is next, fits
//! and can have a thread. From then on it has a *claim* on its weight, so that no more tasks are
//! released than can start.
//!
//! Only a start takes weight. A claim can be overridden, as by a child that is being joined. So
//! each start checks the weight again, and holds the task once more if it no longer fits.
//!
//! `release` decides which held task goes next, `entering` whether a new one has room, and `joins`
//! what happens to a child that is being joined.

mod entering;
mod joins;
mod release;

use super::Engine;
use super::effects::Effects;
use super::machine::Machine;
use super::queue::Entry;
use crate::task::{Flag, Header, TaskRef};
use joins::Waits;

pub(super) struct Weights {
    limit: Option<u64>,
    /// The weight of the running tasks. With no limit, it can exceed a `u64`.
    running: u128,
    /// The weight of the tasks that have been released and have not started.
    claimed: u128,
    /// The tasks with a weight that `CallerRuns` is running.
    run_by_callers: Vec<TaskRef>,
    waits: Waits,
}

impl Weights {
    pub(super) fn new(limit: Option<u64>) -> Weights {
        let waits = Waits::default();
        Weights { limit, running: 0, claimed: 0, run_by_callers: Vec::new(), waits }
    }

    pub(super) fn running(&self) -> u64 {
        u64::try_from(self.running).unwrap_or(u64::MAX)
    }

    /// Whether the task could never start.
    #[inline]
    pub(super) fn is_too_heavy(&self, task: &Header) -> bool {
        self.limit.is_some_and(|limit| task.weight() > limit)
    }

    /// Marks a task as held if it needs weight. Call it when the task enters the pool or comes due.
    #[inline]
    pub(super) fn hold_if_weighted(&self, task: &Header) {
        if self.limit.is_some() && task.weight() > 0 {
            task.set(Flag::Held, true);
        }
    }

    /// Whether this weight could start beside the running tasks.
    pub(super) fn fits(&self, weight: u64) -> bool {
        self.limit.is_none_or(|limit| self.running + u128::from(weight) <= u128::from(limit))
    }

    /// Like `fits`, but also leaves room for the tasks that have been released.
    fn fits_beside_claims(&self, weight: u64) -> bool {
        let total = self.running + self.claimed + u128::from(weight);
        self.limit.is_none_or(|limit| total <= u128::from(limit))
    }

    fn claim(&mut self, task: &Header) {
        task.set(Flag::Held, false);
        task.set(Flag::Released, true);
        self.claimed += u128::from(task.weight());
    }

    fn drop_claim(&mut self, task: &Header) {
        if task.has(Flag::Released) {
            task.set(Flag::Released, false);
            self.claimed -= u128::from(task.weight());
        }
    }

    #[inline]
    pub(super) fn on_start(&mut self, task: &Header) {
        if task.weight() > 0 {
            self.drop_claim(task);
            task.set(Flag::Held, false);
            self.waits.unwant(task);
            self.running += u128::from(task.weight());
        }
    }

    #[inline]
    pub(super) fn on_end(&mut self, task: &Header) {
        if task.weight() > 0 {
            self.running -= u128::from(task.weight());
        }
        if self.limit.is_some() {
            self.waits.on_end(task);
        }
    }

    /// For a task that will not run.
    pub(super) fn forget(&mut self, task: &Header) {
        self.drop_claim(task);
        self.waits.unwant(task);
        self.waits.on_end(task);
    }

    /// A task that `CallerRuns` ran has returned or panicked.
    pub(super) fn end_callers_run(&mut self, task: &Header) {
        self.run_by_callers.retain(|other| other.header.id != task.id);
        self.on_end(task);
    }
}

impl Machine {
    /// Puts a task that a worker has just taken back among the held tasks, if the weight that it
    /// claimed has gone to another. Returns whether it did.
    #[inline]
    pub(super) fn hold_again_if_overridden(&mut self, entry: &Entry, fx: &mut Effects) -> bool {
        let task = &entry.task.header;
        if !task.has(Flag::Released) || self.weights.fits(task.weight()) {
            return false;
        }
        self.hold_again(entry.clone());
        self.wake_joiner_of(&entry.task, fx);
        true
    }

    /// Makes a released task the first held task. The caller has taken it out of its place.
    fn hold_again(&mut self, entry: Entry) {
        let task = &entry.task.header;
        self.cpu_limit.on_withdrawal(task, &mut self.core);
        self.joins.forget(task);
        self.weights.drop_claim(task);
        task.set(Flag::Held, true);
        self.core.backlog.put_first(entry);
    }

    /// The running tasks that have a weight.
    fn weight_holders(&self) -> impl Iterator<Item = &Header> {
        let on_workers = self.core.workers.runs().map(|run| &run.task);
        let running = on_workers.chain(&self.weights.run_by_callers);
        running.map(|task| &task.header).filter(|task| task.weight() > 0)
    }

    /// Checks invariant 8.
    pub(super) fn check_weights(&self) {
        let weights = &self.weights;
        let running: u128 = self.weight_holders().map(|task| u128::from(task.weight())).sum();
        assert_eq!(running, weights.running, "invariant 8");
        assert!(weights.fits(0), "invariant 8");
        let queued = self.core.backlog.entries().map(|entry| &entry.task);
        let unstarted = queued.chain(self.core.workers.assigned_tasks());
        let released = unstarted.filter(|task| task.header.has(Flag::Released));
        let claimed: u128 = released.map(|task| u128::from(task.header.weight())).sum();
        assert_eq!(claimed, weights.claimed, "invariant 8");
    }
}

impl Engine {
    pub(crate) fn end_callers_run(&self, task: &Header) {
        self.decide(|m, _| m.weights.end_callers_run(task));
    }
}
