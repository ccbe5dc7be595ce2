//! The fast path leaves the machine in the same state as the full transition.

use super::*;
use crate::task::{LaneSpec, Membership, SharedKey};

/// A machine with its inbox, driven as the engine drives them.
struct Twin {
    bench: Bench,
    inbox: Inbox,
    /// The highest priority in the inbox, or 0.
    top: i32,
    tasks: Vec<TaskRef>,
    fast_steps: usize,
}

struct Key;

impl SharedKey for Key {
    fn release(self: Arc<Self>) -> bool {
        // The test's own list holds one share.
        Arc::strong_count(&self) > 2
    }
}

impl Twin {
    fn transact<R>(&mut self, transition: impl FnOnce(&mut Bench) -> R) -> R {
        self.top = 0;
        self.bench.m.collect(&mut self.inbox, &mut self.bench.fx);
        let answer = transition(&mut self.bench);
        self.bench.m.conclude(&mut self.bench.fx);
        self.bench.m.publish_credits(&mut self.inbox);
        self.apply();
        answer
    }

    fn apply(&mut self) {
        while let Some(effect) = self.bench.fx.slow.pop() {
            if let Effect::End(task, why) = effect {
                task.end(why);
            }
        }
    }

    fn submit(&mut self, options: Options) {
        let task = self.bench.cell(options, Once(|| ()));
        self.tasks.push(task.clone());
        match self.inbox.offer(task.clone(), WhenFull::Wait, clock) {
            Ok(_) => self.top = self.top.max(task.header.priority),
            Err(task) => _ = self.transact(|b| b.m.admit(task, WhenFull::Wait, &mut b.fx)),
        }
    }

    /// Idle workers step too, since the fast path may wake fewer of them for the same backlog.
    fn step(&mut self, slot: usize, allows_fast_path: bool) {
        if let Some(run) = self.bench.m.workers.run_mut(slot) {
            run.task.clone().run(&mut ());
        }
        if !(allows_fast_path && self.bench.m.can_skip_inbox(slot, self.top, clock())) {
            self.transact(|bench| bench.next(slot));
            return;
        }
        self.bench.next(slot);
        self.bench.m.conclude(&mut self.bench.fx);
        self.apply();
        match self.bench.m.credits_still_hold() {
            true => self.fast_steps += 1,
            false => self.transact(|bench| bench.m.catch_up(&mut bench.fx)),
        }
        let is_queued = |task: &TaskRef| matches!(task.header.place(), Place::Queued(_));
        let has_task = match self.bench.m.has_limit() {
            true => self.bench.m.backlog.runnable() > 0,
            false => self.tasks.iter().any(is_queued),
        };
        assert!(!self.bench.m.wants_wake(usize::from(has_task)), "the wake rule is broken");
    }

    /// The stats, the unstarted tasks and the waiters in order, and the worker that each task has.
    fn state(&mut self) -> impl PartialEq + std::fmt::Debug + use<> {
        let stats = self.transact(|bench| bench.m.stats(&mut bench.fx));
        let index = |task| self.tasks.iter().position(|other| Arc::ptr_eq(other, task));
        let waiting = self
            .bench
            .m
            .waiting_tasks()
            .chain(self.bench.m.waiters.tasks.entries().into_iter().map(|entry| &entry.task));
        let lists: Vec<_> = waiting.map(index).collect();
        let runs: Vec<_> = self.bench.m.started().map(index).collect();
        (stats, lists, runs)
    }
}

fn play(seed: u64, allows_fast_path: bool) -> Twin {
    let mut random = fastrand::Rng::with_seed(seed);
    let threads = random.usize(1..4);
    let bench = Bench::new(threads);
    let mut twin = Twin { bench, inbox: Inbox::default(), top: 0, tasks: vec![], fast_steps: 0 };
    let capacity = random.bool().then(|| random.usize(0..6));
    let limit = (random.u8(..3) == 0).then_some(1);
    twin.transact(|bench| bench.configure(|config| config.cpu_limit = limit));
    let target = (random.u8(..4) == 0).then_some(2 * NS);
    twin.transact(|b| b.configure(|c| (c.queue_capacity, c.target_delay) = (capacity, target)));
    let keys = [(); 3].map(|()| Arc::new(Key));
    for _ in 0..random.usize(..80) {
        NOW.set(NOW.get() + 1);
        if random.u8(..5) < 2 {
            twin.step(random.usize(..threads), allows_fast_path);
            continue;
        }
        let mut options =
            if random.u8(..8) == 0 { Options::around::<u8>() } else { Options::here() };
        match random.u8(..12) {
            0 => options.priority = random.i32(-1..2),
            1 => options.extras().timing.limit = Some(random.u32(1..20) * NS),
            2 | 3 => {
                let id = random.u64(..3);
                let lane = LaneSpec { id, limit: 1, capacity: 99 };
                options.extras().lane =
                    Some(Membership::new(lane, Some(keys[id as usize].clone())));
            }
            _ => {}
        }
        twin.submit(options);
    }
    twin
}

#[test]
fn the_fast_path_leaves_the_state_that_the_full_transition_would() {
    let mut fast_steps = 0;
    for seed in 0..3_000 {
        let mut fast = play(seed, true);
        assert_eq!(fast.state(), play(seed, false).state(), "seed {seed}");
        fast_steps += fast.fast_steps;
    }
    assert!(fast_steps > 5_000, "only {fast_steps} steps took the fast path");
}
