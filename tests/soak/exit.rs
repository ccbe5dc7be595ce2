//! A runtime is dropped under its submitters, who use its pool and a pool of their own.

use std::sync::Mutex;

use tokio::runtime::Runtime;

use super::*;

const EXIT_SUBMITTERS: usize = 3;
/// The longest chain of follow-ups, which is well within what a drop waits for.
const MOST_FOLLOW_UPS: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Target {
    RuntimesPool,
    OwnPool,
}

/// What happened to one closure.
#[derive(Debug, Default)]
struct Fate {
    runs: AtomicU32,
    drops: AtomicU32,
    /// The runtime's drop had returned by the time that the closure was dropped.
    outlived_runtime: AtomicBool,
}

/// A submitter's task and its follow-ups.
#[derive(Debug, Default)]
struct Family {
    /// The first task's submission returned before the runtime's drop began.
    is_in_time: AtomicBool,
}

struct Submitted {
    target: Target,
    handle: JoinHandle<()>,
    is_aborted: bool,
    fate: Arc<Fate>,
    family: Arc<Family>,
}

struct Round {
    runtime: Handle,
    own_pool: ThreadPool,
    /// For each target, lanes with a limit of 1.
    lanes: [Lanes<usize>; 2],
    peaks: [[Peak; KEYS]; 2],
    has_heavy_tasks: bool,
    has_drop_begun: AtomicBool,
    has_drop_returned: AtomicBool,
    submitted: Mutex<Vec<Submitted>>,
}

impl Round {
    fn pool(&self, target: Target) -> ThreadPool {
        match target {
            Target::RuntimesPool => ThreadPool::current(),
            Target::OwnPool => self.own_pool.clone(),
        }
    }

    fn capture(self: &Arc<Self>, fate: &Arc<Fate>) -> OnDrop {
        let round = self.clone();
        let fate = fate.clone();
        OnDrop::new(move || {
            fate.outlived_runtime.store(round.has_drop_returned.load(SeqCst), SeqCst);
            fate.drops.fetch_add(1, SeqCst);
        })
    }

    /// Submits one task, which is the `depth`th follow-up in its family.
    fn submit(self: &Arc<Self>, rng: &mut Rng, family: &Arc<Family>, depth: u8) -> Submitted {
        let target = if rng.bool() { Target::RuntimesPool } else { Target::OwnPool };
        let fate = Arc::new(Fate::default());
        let behaviour = rng.u8(..100);
        let is_heavy = self.has_heavy_tasks && behaviour >= 97;
        // Only a submitter makes this call. With one blocking thread, a task that waited for a
        // later call of its own would hang on tokio too.
        let earlier = (behaviour == 0 && depth == 0).then(|| self.runtime.spawn_blocking(|| ()));
        let has_follow_up = depth < MOST_FOLLOW_UPS && rng.u8(..10) < 1 + 2 * depth;
        let follow_up = has_follow_up.then(|| (rng.fork(), family.clone()));
        let capture = self.capture(&fate);
        let round = self.clone();
        let same_fate = fate.clone();
        let task = move || {
            let _capture = capture;
            same_fate.runs.fetch_add(1, SeqCst);
            if let Some(call) = earlier {
                drop(wait(call));
            }
            match behaviour {
                1 => thread::sleep(ms(1)),
                2 | 3 => drop(round.pool(target).submit(|| ()).blocking_join()),
                // Long runs make the kind heavy, and keep workers warm.
                _ if is_heavy => spin_for(ms(3)),
                _ => {}
            }
            if let Some((mut rng, family)) = follow_up {
                round.keep(round.submit(&mut rng, &family, depth + 1));
            }
        };
        let handle = match rng.u8(..8) {
            1.. if is_heavy => self.pool(target).task().kind("heavy").submit(task),
            1 | 2 => self.submit_to_lane(target, rng.usize(..KEYS), task),
            _ if target == Target::RuntimesPool => task::spawn_blocking(task),
            _ => self.own_pool.submit(task),
        };
        let is_aborted = rng.u8(..30) == 0;
        if is_aborted {
            handle.abort();
        }
        Submitted { target, handle, is_aborted, fate, family: family.clone() }
    }

    fn submit_to_lane(
        &self,
        target: Target,
        key: usize,
        task: impl FnOnce() + Send + 'static,
    ) -> JoinHandle<()> {
        let peak = self.peaks[target as usize][key].clone();
        self.lanes[target as usize].task(key).submit(move || peak.during(task))
    }

    fn keep(&self, task: Submitted) {
        self.submitted.lock().unwrap().push(task);
    }

    fn take(&self) -> Option<Submitted> {
        self.submitted.lock().unwrap().pop()
    }

    fn run_submitter(self: &Arc<Self>, mut rng: Rng, steps: &Count) {
        let _entered = self.runtime.enter();
        for _ in 0..OPERATIONS {
            let family = Arc::new(Family::default());
            let task = self.submit(&mut rng, &family, 0);
            family.is_in_time.store(!self.has_drop_begun.load(SeqCst), SeqCst);
            match rng.u8(..100) {
                0 => until(|| task.handle.is_finished()),
                1 => drop(wait(self.runtime.spawn_blocking(|| ()))),
                _ => {}
            }
            self.keep(task);
            steps.add();
        }
    }

    fn drop_runtime(self: Arc<Self>, runtime: Runtime) {
        self.has_drop_begun.store(true, SeqCst);
        drop(runtime);
        self.has_drop_returned.store(true, SeqCst);
    }
}

fn check(Submitted { target, handle, is_aborted, fate, family }: Submitted) {
    let result = wait(handle);
    let facts = format!("{target:?}, aborted: {is_aborted}, {family:?}, {fate:?}, {result:?}");
    assert_eq!(fate.runs.load(SeqCst), u32::from(result.is_ok()), "{facts}");
    assert_eq!(fate.drops.load(SeqCst), 1, "{facts}");
    let is_in_time = family.is_in_time.load(SeqCst);
    if let Err(error) = &result {
        let may_be_refused = target == Target::RuntimesPool && !is_in_time;
        assert!(error.is_cancelled() && (is_aborted || may_be_refused), "{facts}");
    }
    // A runtime's pool runs no task that the drop does not wait for.
    let is_awaited = is_in_time || (target == Target::RuntimesPool && result.is_ok());
    assert!(!(is_awaited && fate.outlived_runtime.load(SeqCst)), "the drop did not wait: {facts}");
}

fn runtime(rng: &mut Rng) -> Runtime {
    let mut builder = if rng.bool() {
        tokio::runtime::Builder::new_current_thread()
    } else {
        tokio::runtime::Builder::new_multi_thread()
    };
    builder.worker_threads(1).max_blocking_threads([1, 2, 512][rng.usize(..3)]).build().unwrap()
}

fn resize(pool: &ThreadPool, rng: &mut Rng) {
    reconfigure(pool, |config| {
        config.max_threads = [1, 2, 512][rng.usize(..3)];
        if rng.bool() {
            config.cpu_limit = None;
        }
        if rng.bool() {
            config.keep_alive = micros(rng, 300);
        }
    });
}

/// Returns the number of tasks.
pub fn round(seed: u64) -> u64 {
    let mut rng = Rng::with_seed(seed);
    let runtime = runtime(&mut rng);
    let pools = [ThreadPool::of(runtime.handle()), ThreadPool::adaptive()];
    for pool in &pools {
        resize(pool, &mut rng);
    }
    let round = Arc::new(Round {
        runtime: runtime.handle().clone(),
        own_pool: pools[Target::OwnPool as usize].clone(),
        lanes: pools.each_ref().map(|pool| pool.lanes(1, EXIT_SUBMITTERS * OPERATIONS)),
        peaks: Default::default(),
        has_heavy_tasks: rng.u8(..4) == 0,
        has_drop_begun: AtomicBool::new(false),
        has_drop_returned: AtomicBool::new(false),
        submitted: Mutex::default(),
    });
    let steps = Count::new();
    thread::scope(|scope| {
        for _ in 0..EXIT_SUBMITTERS {
            let rng = rng.fork();
            scope.spawn(|| round.run_submitter(rng, &steps));
        }
        let drop_at = rng.usize(..=EXIT_SUBMITTERS * OPERATIONS);
        until(|| steps.get() >= drop_at);
        let round = round.clone();
        within(|| round.drop_runtime(runtime));
    });
    let mut tasks = 0;
    // A task keeps its follow-up before it ends, so none is missed.
    while let Some(task) = round.take() {
        check(task);
        tasks += 1;
    }
    assert!(round.peaks.as_flattened().iter().all(|peak| peak.get() <= 1));
    wait(pools[Target::RuntimesPool as usize].terminated());
    finish(&round.own_pool);
    tasks
}
