//! What a user does to the pool, at random.

use std::pin::Pin;
use std::task::Context;

use fastrand::Rng;

use super::world::{Worker, World};
use crate::engine::testing::*;
use crate::task::{LaneSpec, Membership};
use crate::{Growth, JoinHandle};

pub(super) const WEIGHT_LIMIT: u64 = 10;

/// Lanes from this id up are for children. Their tasks join nothing, so that no two lanes can wait
/// for each other.
const FIRST_CHILD_LANE: u64 = 6;

fn pick<T: Clone>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())].clone()
}

pub(super) fn config(rng: &mut Rng) -> Config {
    let max_threads = rng.usize(1..=5);
    Config {
        max_threads,
        core_threads: rng.usize(..=max_threads),
        queue_capacity: pick(rng, &[None, None, Some(0), Some(1), Some(4)]),
        growth: pick(rng, &[Growth::Eager, Growth::QueueFirst]),
        cpu_limit: pick(rng, &[None, None, Some(1), Some(2)]),
        target_delay: pick(rng, &[None, None, None, None, Some(Duration::from_millis(2))]),
        ..Config::default()
    }
}

/// Each three lanes are the keys of one `Lanes`. The second three have no shares.
fn lane(id: u64) -> LaneSpec {
    let group = id / 3;
    let share = if group == 1 { 0 } else { 1 + id as u32 % 3 };
    LaneSpec { id, limit: 1 + id as usize % 3, capacity: 3, group, share }
}

fn may_join(worker: &Worker) -> bool {
    let lane = worker.stack.last().and_then(|frame| frame.task.header.lane());
    worker.is_in_closure() && lane.is_none_or(|member| member.lane.id < FIRST_CHILD_LANE)
}

impl World<'_> {
    pub(super) fn operate(&mut self) {
        NOW.set(NOW.get() + 1);
        match self.rng.u16(..400) {
            0..90 => self.submit_from_outside(),
            90..100 => self.schedule(),
            100..130 => self.join_new_child(),
            130..200 => drop(self.end_any_closure()),
            200..210 => self.cancel(),
            210..218 => self.pause(),
            218..234 => self.resume(),
            234..240 => self.reconfigure(),
            240..260 => NOW.set(NOW.get() + self.rng.u64(..4 * MS)),
            260..266 => self.end_keep_alive(),
            266..269 => self.fail_spawn(),
            269 => self.shut_down(),
            270..273 => self.can_sample = !self.can_sample,
            273..281 => NOW.set(NOW.get() + 150 * MS),
            _ => drop(self.step()),
        }
    }

    fn options(&mut self, lanes: std::ops::Range<u64>) -> Options {
        let rng = &mut self.rng;
        let mut options = Options::here();
        options.name_kind(pick(rng, &["a", "a", "b", "c"]));
        options.priority = pick(rng, &[0, 0, 0, 0, 1, -1]);
        options.extras().weight = pick(rng, &[0, 0, 0, 1, 2, 3, 4, 5, 6, 9, WEIGHT_LIMIT]);
        if rng.u8(..5) < 2 {
            options.extras().lane = Some(Membership::new(lane(rng.u64(lanes)), None));
        }
        if rng.u8(..12) == 0 {
            options.extras().timing.limit = Some(Duration::from_millis(3));
        }
        options
    }

    /// Half of the tasks have a waker, which their worker must leave to call.
    fn cell(&mut self, options: Options) -> (TaskRef, JoinHandle<()>) {
        let cell = new_cell(Header::new::<()>(self.shared.clone(), options, clock), Once(|| ()));
        let mut handle = JoinHandle::new(cell.clone());
        if self.rng.bool() {
            let mut cx = Context::from_waker(Waker::noop());
            assert!(Pin::new(&mut handle).poll(&mut cx).is_pending());
        }
        let task: TaskRef = cell;
        (task, handle)
    }

    fn submit(&mut self, options: Options, when_full: WhenFull) -> TaskRef {
        let (task, handle) = self.cell(options);
        self.note("is submitted", &task);
        match self.decide(|m, fx| m.admit(task.clone(), when_full, fx)) {
            Admission::Taken => self.keep(&task, handle),
            Admission::Start(launch) => {
                self.launches.push(launch);
                self.keep(&task, handle);
            }
            Admission::Full(RejectionPolicy::CallerRuns) => {
                assert!(!self.is_paused, "a paused pool had its caller run a task");
                self.run_by_callers.push(task.clone());
                self.check_running();
            }
            Admission::Full(_) | Admission::Refused(_) => self.note("is refused", &task),
        }
        task
    }

    fn keep(&mut self, task: &TaskRef, handle: JoinHandle<()>) {
        self.tasks.push(task.clone());
        self.handles.push(handle);
    }

    fn submit_from_outside(&mut self) {
        let options = self.options(0..FIRST_CHILD_LANE);
        let when_full = pick(&mut self.rng, &[WhenFull::Wait, WhenFull::Policy, WhenFull::Try]);
        self.submit(options, when_full);
    }

    fn schedule(&mut self) {
        let mut options = self.options(0..FIRST_CHILD_LANE);
        options.extras().timing.plan(Duration::from_millis(1), Schedule::Delayed);
        let (task, handle) = self.cell(options);
        self.note("is scheduled", &task);
        if let Admission::Taken = self.decide(|m, fx| m.schedule(task.clone(), fx)) {
            self.keep(&task, handle);
        }
    }

    fn any_worker(&mut self, test: impl Fn(&Worker) -> bool) -> Option<WorkerId> {
        let workers = self.workers.iter().filter(|(_, worker)| test(worker));
        self.rng.choice(workers.map(|(id, _)| *id).collect::<Vec<_>>())
    }

    fn join_new_child(&mut self) {
        let Some(id) = self.any_worker(may_join) else { return };
        let mut options = self.options(FIRST_CHILD_LANE..FIRST_CHILD_LANE + 3);
        let may_wait = options.extras().lane.is_none() && self.rng.bool();
        let child = self.submit(options, if may_wait { WhenFull::Wait } else { WhenFull::Try });
        let frame = self.worker(id).stack.last_mut().unwrap();
        frame.child = Some(child);
        let parent = frame.task.clone();
        self.note("joins that task", &parent);
    }

    /// Returns false if no closure can return.
    pub(super) fn end_any_closure(&mut self) -> bool {
        let worker = self.any_worker(Worker::is_in_closure);
        if let Some(id) = worker.filter(|_| self.run_by_callers.is_empty() || self.rng.bool()) {
            self.end_closure(id);
            return true;
        }
        let Some(task) = self.run_by_callers.pop() else { return false };
        self.note("returns to its caller", &task);
        if task.header.weight() > 0 {
            self.decide(|m, _| m.weights.end_callers_run(&task.header));
        }
        true
    }

    fn cancel(&mut self) {
        let Some(task) = self.rng.choice(&self.tasks).cloned() else { return };
        self.note("is cancelled", &task);
        self.decide(|m, fx| m.withdraw(&task.header, Stop::Abort, fx));
    }

    fn pause(&mut self) {
        self.events.push(("pause", None));
        self.is_paused = self.m.lifecycle.is_running();
        self.decide(|m, _| m.pause());
    }

    pub(super) fn resume(&mut self) {
        if self.is_paused {
            self.events.push(("resume", None));
            self.is_paused = false;
            self.decide(Machine::resume);
        }
    }

    fn reconfigure(&mut self) {
        use RejectionPolicy::{Abort, CallerRuns, DiscardOldest};
        self.events.push(("reconfigure", None));
        self.m.core.policy = pick(&mut self.rng, &[Abort, CallerRuns, DiscardOldest]);
        let config = config(&mut self.rng);
        self.decide(|m, fx| m.set_config(config, fx));
    }

    fn end_keep_alive(&mut self) {
        let is_idle = |worker: &Worker| worker.is_asleep && worker.stack.is_empty();
        let Some(id) = self.any_worker(is_idle) else { return };
        let idle_for = self.m.core.config.keep_alive;
        self.ask(id, WorkerReport { idle_for, ..WorkerReport::default() });
    }

    fn fail_spawn(&mut self) {
        let Some(launch) = self.launches.pop() else { return };
        self.events.push(("a spawn fails", None));
        self.decide(|m, fx| m.on_spawn_result(launch, None, fx));
    }

    pub(super) fn shut_down(&mut self) {
        self.is_paused = false;
        match self.rng.u8(..3) {
            0 => {
                self.events.push(("shutdown", None));
                self.decide(|m, fx| m.shutdown(fx));
            }
            1 => {
                self.events.push(("shutdown_gracefully", None));
                self.decide(|m, fx| m.begin_drain(Moment::NEVER, fx));
            }
            _ => {
                self.events.push(("shutdown_now", None));
                let mut unrun = Vec::new();
                self.decide(|m, fx| m.shutdown_now(&mut unrun, fx));
            }
        }
        self.decide(|m, _| m.lifecycle.unblock_termination(1));
    }
}
