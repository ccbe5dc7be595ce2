//! Gates, probes and waits that fail rather than hang.

#![allow(dead_code, reason = "each test binary uses its own part")]

use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::{Duration, Instant};

use surgepool::{Builder, Config, JoinHandle, ThreadPool};

/// Long enough that only a hang reaches it.
pub const PATIENCE: Duration = Duration::from_secs(if cfg!(surgepool_emulated) { 300 } else { 30 });
/// Never comes within a test.
pub const HOUR: Duration = Duration::from_secs(3600);

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[track_caller]
pub fn until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "the condition never held");
        thread::sleep(Duration::from_micros(100));
    }
}

/// Lets the clock pass a point that the test has given the pool.
pub fn let_pass(time: Duration) {
    let start = Instant::now();
    until(|| start.elapsed() > time);
}

struct FnWaker<F>(F);

impl<F: Fn()> Wake for FnWaker<F> {
    fn wake(self: Arc<Self>) {
        (self.0)();
    }
}

pub fn waker(f: impl Fn() + Send + Sync + 'static) -> Waker {
    Waker::from(Arc::new(FnWaker(f)))
}

/// Polls a pending handle with a waker that stalls at the returned gate.
pub fn stall_in_waker<T>(handle: &mut JoinHandle<T>) -> Gate {
    let gate = Gate::new();
    let held = gate.clone();
    let stalls = waker(move || held.pass());
    assert!(pin!(handle).poll(&mut Context::from_waker(&stalls)).is_pending());
    gate
}

/// Polls only when woken, so a lost wake-up fails.
#[track_caller]
pub fn wait<F: IntoFuture>(future: F) -> F::Output {
    let (wake, woken) = mpsc::channel();
    let waker = waker(move || _ = wake.send(()));
    let mut future = pin!(future.into_future());
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        woken.recv_timeout(PATIENCE).expect("the future was never woken");
    }
}

/// Runs a blocking call on a thread of its own.
#[track_caller]
pub fn within<T: Send + 'static>(f: impl FnOnce() -> T + Send + 'static) -> T {
    within_limit(PATIENCE, f)
}

#[track_caller]
fn within_limit<T: Send + 'static>(limit: Duration, f: impl FnOnce() -> T + Send + 'static) -> T {
    let (done, result) = mpsc::channel();
    thread::spawn(move || done.send(f()));
    result.recv_timeout(limit).expect("the call hung or panicked")
}

/// Holds threads until it is opened, and counts them.
#[derive(Clone, Default)]
pub struct Gate(Arc<(Mutex<(bool, usize)>, Condvar)>);

impl Gate {
    pub fn new() -> Gate {
        Gate::default()
    }

    pub fn pass(&self) {
        let (state, changed) = &*self.0;
        let mut state = state.lock().unwrap();
        state.1 += 1;
        let (state, _) = changed.wait_timeout_while(state, 2 * PATIENCE, |s| !s.0).unwrap();
        assert!(state.0, "the gate was never opened");
    }

    pub fn task(&self) -> impl FnOnce() + Send + use<> {
        let gate = self.clone();
        move || gate.pass()
    }

    pub fn open(&self) {
        self.0.0.lock().unwrap().0 = true;
        self.0.1.notify_all();
    }

    pub fn arrived(&self) -> usize {
        self.0.0.lock().unwrap().1
    }

    #[track_caller]
    pub fn await_arrivals(&self, count: usize) {
        until(|| self.arrived() >= count);
    }
}

/// Keeps `count` workers busy until the gate is opened.
#[track_caller]
pub fn occupy(pool: &ThreadPool, count: usize) -> (Gate, Vec<JoinHandle<()>>) {
    let gate = Gate::new();
    let handles = (0..count).map(|_| pool.submit(gate.task())).collect();
    gate.await_arrivals(count);
    (gate, handles)
}

pub fn sized(core: usize, max: usize) -> Builder {
    ThreadPool::builder().core_threads(core).max_threads(max)
}

pub fn bounded(threads: usize, capacity: usize) -> Builder {
    sized(threads, threads).queue_capacity(capacity)
}

#[track_caller]
pub fn reconfigure(pool: &ThreadPool, change: impl FnOnce(&mut Config)) {
    let mut config = pool.config();
    change(&mut config);
    pool.set_config(config).unwrap();
}

#[track_caller]
pub fn limit_threads(pool: &ThreadPool, max: usize) {
    reconfigure(pool, |config| config.max_threads = max);
}

#[track_caller]
pub fn finish(pool: &ThreadPool) {
    pool.shutdown();
    wait(pool.terminated());
}

#[derive(Clone, Default)]
pub struct Count(Arc<AtomicUsize>);

impl Count {
    pub fn new() -> Count {
        Count::default()
    }

    /// Returns the new value.
    pub fn add(&self) -> usize {
        self.0.fetch_add(1, SeqCst) + 1
    }

    pub fn get(&self) -> usize {
        self.0.load(SeqCst)
    }

    pub fn task(&self) -> impl Fn() + Send + Sync + Clone + use<> {
        let count = self.clone();
        move || _ = count.add()
    }

    /// Counts its own drop.
    pub fn token(&self) -> OnDrop {
        OnDrop::new(self.task())
    }

    /// A task that does nothing, and counts the drop of its captures.
    pub fn holder(&self) -> impl FnOnce() + Send + use<> {
        let token = self.token();
        move || drop(token)
    }
}

pub struct OnDrop(Option<Box<dyn FnOnce() + Send>>);

impl OnDrop {
    pub fn new(f: impl FnOnce() + Send + 'static) -> OnDrop {
        OnDrop(Some(Box::new(f)))
    }
}

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0.take().unwrap()();
    }
}

/// Records values from any thread, in order.
pub struct Log<T>(Arc<Mutex<Vec<T>>>);

impl<T> Clone for Log<T> {
    fn clone(&self) -> Log<T> {
        Log(self.0.clone())
    }
}

impl<T: Clone + Send + 'static> Log<T> {
    pub fn new() -> Log<T> {
        Log(Arc::default())
    }

    pub fn push(&self, value: T) {
        self.0.lock().unwrap().push(value);
    }

    pub fn task(&self, value: T) -> impl FnOnce() + Send + use<T> {
        let log = self.clone();
        move || log.push(value)
    }

    pub fn get(&self) -> Vec<T> {
        self.0.lock().unwrap().clone()
    }
}

/// The most calls of `during` that were in progress at once.
#[derive(Clone, Default)]
pub struct Peak(Arc<(AtomicUsize, AtomicUsize)>);

impl Peak {
    pub fn during<T>(&self, f: impl FnOnce() -> T) -> T {
        self.0.1.fetch_max(self.0.0.fetch_add(1, SeqCst) + 1, SeqCst);
        let output = f();
        self.0.0.fetch_sub(1, SeqCst);
        output
    }

    pub fn get(&self) -> usize {
        self.0.1.load(SeqCst)
    }
}

/// Panics without running the panic hook, which would flood the output.
pub fn boom() -> ! {
    std::panic::resume_unwind(Box::new("boom"))
}

pub fn spawn(worker: surgepool::WorkerThread) -> std::io::Result<thread::JoinHandle<()>> {
    thread::Builder::new().name(worker.name().to_owned()).spawn(|| worker.run())
}

pub fn no_threads() -> std::io::Result<thread::JoinHandle<()>> {
    Err(std::io::Error::other("no threads today"))
}

/// Runs one test of this binary alone in a new process, where `is_child` is true.
pub fn in_child(test: &str) -> std::process::Output {
    in_child_with(test, &[])
}

fn in_child_with(test: &str, variables: &[(&str, &str)]) -> std::process::Output {
    let mut command = child_command(test, variables);
    // Longer than the child's own waits, whose failures say more than this one would.
    within_limit(4 * PATIENCE, move || command.output().unwrap())
}

/// The command that `in_child` runs, with these environment variables.
pub fn child_command(test: &str, variables: &[(&str, &str)]) -> std::process::Command {
    let program = std::env::current_exe().unwrap();
    // An emulator must start the child too. Under wine a Windows program can start another itself.
    let ours = format!("CARGO_TARGET_{}_", std::env::consts::ARCH.to_uppercase());
    let is_runner =
        |name: &str| cfg!(unix) && name.starts_with(&ours) && name.ends_with("LINUX_GNU_RUNNER");
    let runner = std::env::vars().find(|(name, _)| is_runner(name)).unwrap_or_default().1;
    let mut words = runner.split_whitespace().map(std::path::Path::new).chain([program.as_path()]);
    let mut command = std::process::Command::new(words.next().unwrap());
    command.args(words).env_remove("SURGEPOOL_CPU_LIMIT").envs(variables.iter().copied());
    command.args(["--exact", test, "--nocapture"]).env("SURGEPOOL_CHILD", "1");
    command
}

pub fn is_child() -> bool {
    std::env::var_os("SURGEPOOL_CHILD").is_some()
}

/// Runs `body` in a process of its own, for tests that count or change something process-wide.
#[track_caller]
pub fn alone(body: impl FnOnce()) {
    if is_child() {
        return body();
    }
    alone_with(&[]);
}

/// Runs the current test again in a process of its own, with these environment variables.
#[track_caller]
pub fn alone_with(variables: &[(&str, &str)]) {
    alone_as(thread::current().name().unwrap(), variables);
}

/// `alone_with`, for a thread that is not named for its test.
#[track_caller]
pub fn alone_as(test: &str, variables: &[(&str, &str)]) {
    let output = in_child_with(test, variables);
    let text = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && text.contains("1 passed"), "{text}");
}

/// Keeps threads computing until it is opened or dropped, and counts them.
#[derive(Default)]
pub struct Treadmill(Arc<(AtomicBool, Count)>);

impl Treadmill {
    pub fn task(&self) -> impl Fn() + Send + Sync + Clone + use<> {
        let state = self.0.clone();
        move || {
            state.1.add();
            spin_until(|| state.0.load(SeqCst));
        }
    }

    pub fn arrived(&self) -> usize {
        self.0.1.get()
    }

    pub fn open(&self) {
        self.0.0.store(true, SeqCst);
    }
}

impl Drop for Treadmill {
    fn drop(&mut self) {
        self.open();
    }
}

/// Waits without ever blocking.
pub fn spin_until(condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "the condition never held");
    }
}

/// Stands for a computation of about this length.
pub fn spin_for(length: Duration) {
    let start = Instant::now();
    spin_until(|| start.elapsed() >= length);
}

pub fn cpus() -> usize {
    thread::available_parallelism().unwrap().get()
}

/// A pool whose factory fails on the calls, counted from 1, that `fails` picks.
pub fn flaky(
    builder: Builder,
    fails: impl Fn(usize) -> bool + Send + Sync + 'static,
) -> ThreadPool {
    let calls = Count::new();
    let factory = move |worker| if fails(calls.add()) { no_threads() } else { spawn(worker) };
    builder.thread_factory(factory).build().unwrap()
}
