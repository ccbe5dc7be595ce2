//! Random operations on a real pool and on `model`, which must agree after each one.
//!
//! The seed is fixed; `PROPTEST_RNG_SEED` and `PROPTEST_CASES` explore further.

mod fairness;
mod kinds;
mod lanes;
mod model;
#[path = "../support/mod.rs"]
mod support;

use std::collections::{BTreeMap, BTreeSet};
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

use lanes::KEYS;
use model::*;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use support::*;
use surgepool::*;

#[derive(Clone, Debug)]
enum Op {
    Submit(i32),
    TrySubmit(i32),
    SubmitOverdue,
    ScheduleNow(i32),
    ScheduleDistant,
    Finish(Index),
    Cancel(Index),
    Run(i32),
    DropRun(Index),
    /// A key and a priority.
    SubmitToLane(usize, i32),
    RunInLane(usize, i32),
    ScheduleInLane(usize),
    Reserve,
    DropWaiter(Index),
    SpendPermit,
    DropPermit,
    Configure(Config),
    SetPolicy(Policy),
    Prestart,
    Overload,
    Shutdown,
    ShutdownNow,
}

fn configs() -> impl Strategy<Value = Config> {
    let capacity = select(vec![None, Some(0), Some(1), Some(2), Some(4)]);
    let growth = select(vec![Growth::Eager, Growth::QueueFirst]);
    let cpus = select(vec![None, Some(1), Some(2)]);
    (0..3usize, 0..3usize, capacity, growth, cpus).prop_map(
        |(core, extra, capacity, growth, cpus)| {
            let mut config = Config::default();
            (config.core_threads, config.max_threads) = (core, (core + extra).max(1));
            (config.queue_capacity, config.growth, config.keep_alive) = (capacity, growth, HOUR);
            // Every task here blocks, so a CPU limit may delay a start but must not change the settled
            // state, though each way of submitting is a kind of its own. A bounded queue would turn that delay into a refusal.
            config.cpu_limit = cpus.filter(|_| capacity.is_none() && growth == Growth::Eager);
            config
        },
    )
}

fn ops() -> impl Strategy<Value = Op> {
    use Policy::*;
    prop_oneof![
        40 => select(vec![0, 0, 0, 1, -1]).prop_map(Op::Submit),
        10 => (-1..=1).prop_map(Op::TrySubmit),
        4 => Just(Op::SubmitOverdue),
        10 => (-1..=1).prop_map(Op::ScheduleNow),
        4 => Just(Op::ScheduleDistant),
        50 => any::<Index>().prop_map(Op::Finish),
        10 => any::<Index>().prop_map(Op::Cancel),
        30 => select(vec![0, 0, 1, -1]).prop_map(Op::Run),
        6 => any::<Index>().prop_map(Op::DropRun),
        20 => (0..KEYS.len(), -1..=1).prop_map(|(key, priority)| Op::SubmitToLane(key, priority)),
        30 => (0..KEYS.len(), -1..=1).prop_map(|(key, priority)| Op::RunInLane(key, priority)),
        5 => (0..KEYS.len()).prop_map(Op::ScheduleInLane),
        16 => Just(Op::Reserve),
        4 => any::<Index>().prop_map(Op::DropWaiter),
        10 => Just(Op::SpendPermit),
        5 => Just(Op::DropPermit),
        10 => configs().prop_map(Op::Configure),
        8 => select(vec![Abort, CallerRuns, Discard, DiscardOldest, DiscardOldest]).prop_map(Op::SetPolicy),
        3 => Just(Op::Prestart),
        3 => Just(Op::Overload),
        1 => Just(Op::Shutdown),
        1 => Just(Op::ShutdownNow),
    ]
}

type Waiter = Pin<Box<dyn Future<Output = Result<Permit, ShutdownError>>>>;

type Run = Pin<Box<dyn Future<Output = Result<(), JoinError>>>>;

struct Real {
    pool: ThreadPool,
    lanes: [Lanes<()>; KEYS.len()],
    gates: BTreeMap<usize, Gate>,
    handles: BTreeMap<usize, JoinHandle<()>>,
    numbers: BTreeMap<TaskId, usize>,
    running: Arc<Mutex<BTreeSet<usize>>>,
    endings: BTreeMap<usize, Ending>,
    permits: Vec<Permit>,
    waiters: BTreeMap<usize, Waiter>,
    runs: BTreeMap<usize, Run>,
}

fn poll<F: Future>(future: F) -> Poll<F::Output> {
    pin!(future).poll(&mut Context::from_waker(Waker::noop()))
}

fn refusal(reason: RejectReason) -> Ending {
    if reason == RejectReason::Saturated { Ending::Saturated } else { Ending::Shutdown }
}

impl Real {
    /// Blocks until its `Finish`, except on the submitting thread.
    fn task(&mut self, id: usize) -> impl FnOnce() + Send + use<> {
        let (pass, running) = (self.gates.entry(id).or_default().task(), self.running.clone());
        let caller = thread::current().id();
        move || {
            if thread::current().id() != caller {
                running.lock().unwrap().insert(id);
                pass();
                running.lock().unwrap().remove(&id);
            }
        }
    }

    fn keep(&mut self, id: usize, handle: JoinHandle<()>) {
        self.numbers.insert(handle.id(), id);
        self.handles.insert(id, handle);
    }

    /// Whether the pool starts a thread depends on who passes the lane on, so the worker must.
    fn finish_in_lane(&mut self, id: usize) {
        let woken = Count::new();
        let waker = waker(woken.task());
        let mut cx = Context::from_waker(&waker);
        let result = match self.handles.get_mut(&id) {
            Some(handle) => Pin::new(handle).poll(&mut cx),
            None => self.runs.get_mut(&id).unwrap().as_mut().poll(&mut cx),
        };
        assert!(result.is_pending());
        self.gates[&id].open();
        until(|| woken.get() > 0);
    }

    /// A `run` has no handle to tell its id, so it is named after its number.
    fn number(&self, task: &TaskInfo) -> usize {
        task.name().map_or_else(|| self.numbers[&task.id()], |name| name.parse().unwrap())
    }

    fn view(&mut self) -> View {
        if self.pool.is_terminated() {
            assert!(self.handles.values().all(JoinHandle::is_finished));
        }
        let mut is_pending = |id: &usize, result: Poll<Result<(), JoinError>>| {
            let Poll::Ready(result) = result else { return true };
            let ending = match result {
                Ok(()) => Ending::Returned,
                Err(error) if error.is_cancelled() => Ending::Cancelled,
                Err(error) if error.is_discarded() => Ending::Discarded,
                Err(error) if error.is_expired() => Ending::Expired,
                Err(error) => refusal(error.reject_reason().unwrap()),
            };
            self.endings.insert(*id, ending);
            false
        };
        self.handles.retain(|id, handle| is_pending(id, poll(handle)));
        self.runs.retain(|id, run| is_pending(id, poll(run)));
        self.waiters.retain(|_, waiter| {
            poll(waiter).map(|permit| self.permits.extend(permit)).is_pending()
        });
        let s = self.pool.stats();
        let Stats { accepted, completed, cancelled, rejected, discarded, expired, .. } = s;
        View {
            state: self.pool.state(),
            threads: s.threads,
            running: self.running.lock().unwrap().iter().copied().collect(),
            queued: self.pool.queued_tasks().iter().map(|task| self.number(task)).collect(),
            waiting: s.waiting,
            scheduled: s.scheduled,
            endings: self.endings.clone(),
            permits: self.permits.len(),
            waiters: self.waiters.keys().copied().collect(),
            counts: Counts { accepted, completed, cancelled, rejected, discarded, expired },
        }
    }
}

impl Drop for Real {
    fn drop(&mut self) {
        self.pool.shutdown_now();
        self.gates.values().for_each(Gate::open);
    }
}

fn apply(op: &Op, id: usize, real: &mut Real, model: &mut Model) {
    let (pool, task) = (real.pool.clone(), real.task(id));
    let job = |priority| Job {
        id,
        priority,
        is_timer: false,
        has_lane: false,
        follows: false,
        is_behind: false,
        arrived: 0,
    };
    let lane_job = |priority| Job { has_lane: true, ..job(priority) };
    match *op {
        // Under a CPU limit a quiet key overtakes only within its kind, which the model leaves out.
        Op::SubmitToLane(..) | Op::RunInLane(..) | Op::ScheduleInLane(_)
            if model.config.cpu_limit.is_some() => {}
        Op::Submit(priority) => {
            real.keep(id, pool.task().priority(priority).submit(task));
            model.submit(job(priority), model.policy);
        }
        Op::TrySubmit(priority) => {
            match pool.task().priority(priority).try_submit(task) {
                Ok(handle) => real.keep(id, handle),
                Err(error) => drop(real.endings.insert(id, refusal(error.reason()))),
            }
            model.submit(job(priority), Policy::Abort);
        }
        // With a backlog the newcomer could not have a thread for it to take anyway.
        Op::SubmitOverdue
            if model.state == State::Running
                && model.has_room()
                && model.queue.is_empty()
                && model.config.cpu_limit.is_none() =>
        {
            real.keep(id, pool.task().timeout(Duration::ZERO).submit(task));
            model.place(job(0));
            model.running.retain(|other| *other != id);
            model.queue.clear();
            model.end(id, Ending::Expired);
        }
        Op::ScheduleNow(priority) => {
            real.keep(id, pool.task().priority(priority).schedule(Duration::ZERO, task));
            if model.is_open_to(id) {
                model.accept();
                model.enqueue(Job { is_timer: true, ..job(priority) });
            }
        }
        Op::ScheduleDistant => {
            real.keep(id, pool.schedule(HOUR, task));
            if model.is_open_to(id) {
                model.accept();
                model.distant.push(id);
            }
        }
        Op::Finish(pick) if !model.running.is_empty() => {
            let id = model.running.remove(pick.index(model.running.len()));
            model.is_one_away = model.has_slot(id);
            if model.is_one_away {
                real.finish_in_lane(id)
            } else {
                real.gates[&id].open()
            }
            model.end(id, Ending::Returned);
        }
        Op::Cancel(pick) if !real.handles.is_empty() => {
            let (&id, handle) = real.handles.iter().nth(pick.index(real.handles.len())).unwrap();
            assert_eq!(handle.cancel(), !model.running.contains(&id));
            if !model.running.contains(&id) {
                model.queue.retain(|job| job.id != id);
                model.distant.retain(|other| *other != id);
                model.end(id, Ending::Cancelled);
            }
        }
        Op::Reserve => {
            real.waiters.insert(id, Box::pin(async move { pool.reserve().await }));
            model.reservers.insert(id);
            model.wait_for_room(job(0));
        }
        Op::DropWaiter(pick) if !model.reservers.is_empty() => {
            let id = *model.reservers.iter().nth(pick.index(model.reservers.len())).unwrap();
            real.waiters.remove(&id);
            model.reservers.remove(&id);
            model.line.retain(|job| job.id != id);
        }
        Op::Run(priority) => {
            let run =
                async move { pool.task().name(id.to_string()).priority(priority).run(task).await };
            real.runs.insert(id, Box::pin(run));
            model.wait_for_room(job(priority));
        }
        Op::DropRun(pick) if model.line.len() + model.overflow().count() > 0 => {
            let waiting: Vec<_> = model.line.iter().chain(model.overflow()).collect();
            let id = pick.get(&waiting).id;
            if real.runs.remove(&id).is_some() {
                model.line.retain(|job| job.id != id);
                model.leave_lane(id, false);
            }
        }
        Op::SubmitToLane(key, priority) => {
            real.keep(id, real.lanes[key].task(()).priority(priority).submit(task));
            model.submit_to_lane(key, lane_job(priority), false);
        }
        Op::RunInLane(key, priority) => {
            let (lanes, name) = (real.lanes[key].clone(), id.to_string());
            let run = async move { lanes.task(()).name(name).priority(priority).run(task).await };
            real.runs.insert(id, Box::pin(run));
            model.submit_to_lane(key, lane_job(priority), true);
        }
        Op::ScheduleInLane(key) => {
            real.keep(id, real.lanes[key].task(()).schedule(Duration::ZERO, task));
            if model.is_open_to(id) {
                model.accept();
                model.come_due_in_lane(key, Job { is_timer: true, ..lane_job(0) });
            }
        }
        Op::SpendPermit if model.permits > 0 => {
            let handle = real.permits.pop().unwrap().submit(task);
            real.keep(id, handle);
            model.permits -= 1;
            if model.is_open_to(id) {
                model.place(job(0));
            }
        }
        Op::DropPermit if model.permits > 0 => {
            real.permits.pop();
            model.permits -= 1;
        }
        // When a spared task is admitted from the line decides whom it overtakes.
        Op::Overload if model.line.iter().all(|job| !model.spared.contains(&job.id)) => {
            let shed = pool.stats().shed + model.shed_all();
            reconfigure(&pool, |config| config.target_delay = Some(Duration::from_micros(1)));
            until(|| pool.stats().shed >= shed);
            pool.set_config(model.config).unwrap();
        }
        Op::Configure(mut config) => {
            // Under a limit the line would pass through the queue, which reorders it.
            config.cpu_limit =
                config.cpu_limit.filter(|_| model.line.is_empty() && !model.has_lane_tasks());
            // With several new threads to give out at once, kinds would take turns at a limit.
            reconfigure(&pool, |old| old.cpu_limit = None);
            let mut unlimited = config;
            unlimited.cpu_limit = None;
            pool.set_config(unlimited).unwrap();
            model.config = config;
            model.settle();
            until(|| real.view() == model.view());
            pool.set_config(config).unwrap();
        }
        Op::SetPolicy(policy) => {
            pool.set_rejection_policy(match policy {
                Policy::Abort => RejectionPolicy::Abort,
                Policy::CallerRuns => RejectionPolicy::CallerRuns,
                Policy::Discard => RejectionPolicy::Discard,
                Policy::DiscardOldest => RejectionPolicy::DiscardOldest,
            });
            model.policy = policy;
        }
        Op::Prestart => {
            let starts = model.state == State::Running && model.threads < model.config.core_threads;
            assert_eq!(pool.prestart_core_thread(), starts);
            model.threads += usize::from(starts);
        }
        Op::Shutdown => {
            pool.shutdown();
            model.close(State::Shutdown);
        }
        Op::ShutdownNow => {
            let unrun = pool.shutdown_now().into_iter().map(|task| real.number(task.info()));
            model.close(State::Stop);
            let held = model.lanes.iter_mut().flat_map(|lane| lane.held.drain(..));
            let queued = model.queue.drain(..).chain(held).map(|job| job.id);
            let expected: Vec<_> = queued.chain(model.distant.drain(..)).collect();
            assert_eq!(unrun.collect::<Vec<_>>(), expected);
            expected.into_iter().for_each(|id| model.end(id, Ending::Cancelled));
        }
        _ => {}
    }
    model.settle();
}

fn settings() -> ProptestConfig {
    let defaults = ProptestConfig::default();
    let rng_seed =
        if defaults.rng_seed == RngSeed::Random { RngSeed::Fixed(1) } else { defaults.rng_seed };
    // A mismatch shows only as a wait that runs out, so shrinking is slow.
    ProptestConfig { rng_seed, failure_persistence: None, max_shrink_time: 60_000, ..defaults }
}

proptest! {
    #![proptest_config(settings())]

    #[test]
    fn the_pool_and_the_model_agree(config in configs(), ops in prop::collection::vec(ops(), 1..80)) {
        let pool = ThreadPool::builder().config(config).build().unwrap();
        let (gates, handles, numbers, running, endings, permits, waiters, runs) = Default::default();
        let lanes = KEYS.map(|(limit, capacity)| pool.lanes(limit, capacity));
        // Keys that stay in use are listed in this order.
        let kept = lanes.clone();
        let _in_use = kept.each_ref().map(|lanes| lanes.task(()));
        let mut real = Real { pool, lanes, gates, handles, numbers, running, endings, permits, waiters, runs };
        let mut model = Model::new(config);
        for (id, op) in ops.iter().enumerate() {
            apply(op, id, &mut real, &mut model);
            let (expected, start) = (model.view(), Instant::now());
            while real.view() != expected {
                if start.elapsed() > PATIENCE {
                    prop_assert_eq!(real.view(), expected.clone(), "after step {}: {:?}", id, op);
                }
                thread::sleep(Duration::from_micros(50));
            }
        }
    }
}
