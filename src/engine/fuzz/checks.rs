//! What must be true of the pool, as the threads around it see it.

use std::fmt::Write;

use super::operations::WEIGHT_LIMIT;
use super::world::{Worker, World};
use crate::engine::testing::*;
use crate::task::Flag;

/// Only a livelock takes this many steps.
const MOST_STEPS: usize = 5000;

impl World<'_> {
    fn running(&self) -> impl Iterator<Item = &Header> {
        let frames = self.workers.values().flat_map(|worker| &worker.stack);
        frames.map(|frame| &frame.task).chain(&self.run_by_callers).map(|task| &task.header)
    }

    fn running_weight(&self) -> u64 {
        self.running().map(Header::weight).sum()
    }

    fn fits(&self, task: &Header) -> bool {
        self.running_weight() + task.weight() <= WEIGHT_LIMIT
    }

    pub(super) fn check_running(&self) {
        assert!(self.running_weight() <= WEIGHT_LIMIT, "the weight limit is exceeded");
        assert_eq!(self.running_weight(), self.m.weights.running());
        let lanes = || self.running().filter_map(Header::lane).map(|member| member.lane);
        for lane in lanes() {
            assert!(lanes().filter(|other| other.id == lane.id).count() <= lane.limit);
        }
    }

    /// A join may give up only if no task that holds weight can end.
    pub(super) fn check_deadlock(&self) {
        assert!(self.run_by_callers.iter().all(|task| task.header.weight() == 0));
        for worker in self.workers.values().filter(|worker| worker.is_in_closure()) {
            let holds_weight = worker.stack.iter().any(|frame| frame.task.header.weight() > 0);
            assert!(!holds_weight, "a join gave up while weight could still come free");
        }
    }

    /// Lets every thread go as far as it can while no closure returns and no time passes.
    pub(super) fn settle(&mut self) {
        assert!((0..MOST_STEPS).any(|_| !self.step()), "the pool never comes to rest");
        self.events.push(("at rest", None));
        self.check_joiners();
        if !self.is_paused {
            self.check_nothing_could_start();
        }
    }

    fn check_joiners(&self) {
        for child in self.workers.values().filter_map(Worker::joined) {
            let child = &child.header;
            let is_listed = matches!(child.place(), Place::Queued(_) | Place::Waiting(_));
            // A joiner relies on a worker for a throttled child. That goes before other children.
            let may_be_throttled = self.m.cpu_limit.is_on() && !self.is_paused;
            if is_listed && !may_be_throttled {
                assert!(!self.fits(child), "the joiner of {} sleeps", child.id);
            }
        }
    }

    fn check_nothing_could_start(&self) {
        let core = &self.m.core;
        if self.running().next().is_none() {
            let is_scheduled = |task: &TaskRef| task.header.place() == Place::Scheduled;
            assert!(self.tasks.iter().all(is_scheduled), "a task waits while none runs");
        }
        // A spawn that has failed is not tried again.
        let may_grow = core.counters.spawn_failures == 0 && core.obtainable_threads(0) > 0;
        if core.available() == 0 && !may_grow {
            return;
        }
        assert_eq!(core.backlog.runnable(), 0, "a runnable task has no thread");

        // Throttled tasks and joined children go before the held tasks.
        let has_joiner = self.workers.values().any(|worker| worker.joined().is_some());
        if core.backlog.ungranted() > 0 || has_joiner {
            return;
        }
        let queued = core.backlog.entries().map(|entry| &entry.task.header);
        let held: Vec<_> = queued.filter(|task| self.m.cpu_limit.may_start(task.kind)).collect();
        let Some(highest) = held.iter().map(|task| task.priority).max() else { return };
        let is_short = held.iter().any(|task| task.priority == highest && !self.fits(task));
        assert!(is_short, "a held task could start");
    }

    /// Lets the tasks end, with nothing new to nudge them along, and then ends the pool.
    pub(super) fn finish_all(&mut self) {
        self.may_compute = false;
        if self.is_paused {
            self.run_until(|world| world.running().next().is_none());
        }
        if self.rng.bool() {
            self.resume();
        } else {
            self.shut_down();
        }
        self.run_until(|world| world.tasks.is_empty() && world.running().next().is_none());
        let stats = self.m.stats();
        assert_eq!((stats.queued, stats.waiting, stats.running_weight), (0, 0, 0));
        self.shut_down();
        self.run_until(|world| world.has_terminated);
    }

    fn run_until(&mut self, is_done: impl Fn(&World<'_>) -> bool) {
        for _ in 0..MOST_STEPS {
            self.settle();
            if is_done(self) {
                return;
            }
            if !self.end_any_closure() {
                let next = self.timers.iter().map(|timer| timer.wakes_at).min();
                NOW.set(next.filter(|at| *at != Moment::NEVER).expect("nothing can go on").0);
            }
        }
        panic!("only the timer goes on");
    }

    /// The last events, and the tasks that are left.
    pub(super) fn history(&self) -> String {
        let mut text = String::new();
        let mut events = self.events.clone();
        events.dedup();
        for (event, task) in &events[events.len().saturating_sub(40)..] {
            let task = task.map(|id| format!("{id} ")).unwrap_or_default();
            writeln!(text, "{task}{event}").unwrap();
        }
        for task in self.tasks.iter().map(|task| &task.header) {
            let lane = task.lane().map(|member| member.lane.id);
            write!(text, "{}: {:?}, weight {}, ", task.id, task.place(), task.weight()).unwrap();
            write!(text, "priority {}, lane {lane:?}, ", task.priority).unwrap();
            writeln!(text, "held: {}", task.has(Flag::Held)).unwrap();
        }
        text + &format!("{:?}\n{}", self.m.core.config, self.m.stats())
    }
}
