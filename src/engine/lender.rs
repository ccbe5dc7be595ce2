//! Borrowing threads from the *lender*, which is a tokio runtime's blocking pool.
//!
//! Dropping a runtime closes the blocking pool and waits for its threads. These rules ensure that by
//! the end of that wait every accepted task has run, and no thread of the pool is left:
//!
//! - If tokio accepts a job and later cancels it, the job runs from a destructor. tokio runs that
//!   destructor on one of the threads that it is waiting for.
//! - If tokio refuses a worker, the worker gets a plain *fallback thread*, since tasks may be
//!   waiting for each other. The worker is dropped instead if others will take its tasks.
//! - While any fallback thread exists, one borrowed thread waits for it. The last borrowed thread
//!   to leave joins the pool's timer and reaper threads, which are its *helpers*.
//!
//! Once the runtime has begun to shut down, the pool takes no more tasks. Each later task goes
//! straight to tokio, which runs it or refuses it as it would its own.

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::watch;

use super::{Engine, WorkerThread};
use crate::sys::contain::{catch, dispose, drop_contained, message};
use crate::sys::signal;
use crate::sys::sync::thread::{self, JoinHandle};
use crate::sys::sync::{Mutex, has_finished};
use crate::task::{Entered, Flag, Header, Owner, Stop, Task, TaskRef};

/// The stack size of a fallback thread. tokio does not reveal its own threads' stack size, so this
/// is generous.
const FALLBACK_STACK: usize = if usize::BITS < 64 { 8 << 20 } else { 64 << 20 };
/// Only a pool with fewer fallback threads than this gives a new one such a stack, since hundreds of
/// large stacks would use up a 32-bit address space. Further threads get the default size.
const MOST_LARGE_STACKS: usize = if usize::BITS < 64 { 32 } else { usize::MAX };

pub(super) struct Lender {
    /// Cleared when the pool terminates, because a `Handle` keeps its runtime's files open.
    runtime: Mutex<Option<Handle>>,
    is_closed: AtomicBool,
    /// Each fallback thread holds a receiver, so the channel is closed when there are no such
    /// threads.
    fallbacks: watch::Sender<()>,
    /// Whether a borrowed thread is waiting for the fallback threads.
    has_guard: AtomicBool,
    /// The timer and reaper threads that have not been joined.
    helpers: Mutex<Vec<JoinHandle<()>>>,
}

/// Something to do on one of the lender's threads.
enum LenderJob {
    Worker(WorkerThread),
    /// Drop the closure of an aborted task.
    Abort(Arc<Engine>),
    /// Run a task that came too late for the pool.
    Late(Arc<Engine>, TaskRef),
    /// Does no work. It gets a blocking thread, on which `RunOnDrop` then joins the helpers.
    JoinHelpers(Arc<Engine>),
}

impl LenderJob {
    /// Returns the pool, if this thread should now wait for that pool's other threads.
    fn run(self) -> Option<Arc<Engine>> {
        match self {
            LenderJob::Worker(worker) => Some(worker.engine()).inspect(|_| worker.run()),
            LenderJob::Abort(engine) => {
                engine.decide(|m, fx| m.drop_aborted(fx));
                Some(engine)
            }
            LenderJob::Late(engine, task) => {
                Task::run_late(task);
                // Join any timer thread that the task's timeout started. Do not wait for fallback
                // threads, whose tasks may be waiting for a late task that needs this thread.
                engine.join_helpers();
                drop_contained(engine);
                None
            }
            LenderJob::JoinHelpers(engine) => Some(engine),
        }
    }
}

thread_local! {
    /// Set while this thread is in `offer`. tokio drops a refused job on this thread. `RunOnDrop`
    /// then clears the flag instead of running the job, which tells `offer` of the refusal. The flag
    /// has no destructor, so it can be used while other thread-locals are being destroyed.
    static IS_OFFERING: Cell<bool> = const { Cell::new(false) };
}

/// A job that has been passed to tokio's `spawn_blocking`. The job runs when this is dropped, so it
/// runs whether tokio calls the closure or cancels it.
struct RunOnDrop(Arc<Mutex<Option<LenderJob>>>);

impl Drop for RunOnDrop {
    fn drop(&mut self) {
        if IS_OFFERING.replace(false) {
            return;
        }
        let job = self.0.lock().take();
        let Some(engine) = job.and_then(LenderJob::run) else { return };
        engine.lender.iter().for_each(Lender::guard_fallbacks);
        engine.join_helpers();
        drop_contained(engine);
    }
}

/// Queues `job` in the runtime's blocking pool. Gives the job back if the runtime has shut down, or
/// with an error if it has no thread and the OS refuses one.
fn offer(runtime: &Handle, job: LenderJob) -> Result<(), (LenderJob, Option<io::Error>)> {
    let (shared, outer) = (Arc::new(Mutex::new(Some(job))), IS_OFFERING.replace(true));
    let guard = RunOnDrop(Arc::clone(&shared));
    let spawned = catch(|| drop(runtime.spawn_blocking(move || drop(guard))));
    let error =
        spawned.err().map(|panic| io::Error::other(message(&*panic).unwrap_or("tokio panicked")));
    if IS_OFFERING.replace(outer) && error.is_none() {
        return Ok(());
    }
    let job = shared.lock().take();
    job.map_or(Ok(()), |job| Err((job, error)))
}

impl Lender {
    pub(super) fn new(runtime: Handle) -> Lender {
        let (is_closed, fallbacks, has_guard, helpers) = Default::default();
        Lender { runtime: Mutex::new(Some(runtime)), is_closed, fallbacks, has_guard, helpers }
    }

    /// Finds a thread for `worker`. Returns a handle only for a fallback thread, which the pool
    /// must join. `newcomer` is the task being submitted, and is cancelled if the runtime has shut
    /// down.
    pub(super) fn spawn(
        &self,
        engine: &Engine,
        worker: WorkerThread,
        newcomer: Option<&Header>,
    ) -> io::Result<Option<JoinHandle<()>>> {
        let runtime = self.runtime.lock().clone().expect("a launch holds termination back");
        let launch = worker.launch;
        let job = match offer(&runtime, LenderJob::Worker(worker)) {
            Ok(()) => return Ok(None),
            Err((_, Some(error))) => return Err(error),
            Err((job, None)) => job,
        };
        newcomer.map(|task| engine.withdraw(task, Stop::Cancel));
        let alive = self.fallbacks.subscribe();
        engine.lose_runtime();
        if engine.decide(|m, fx| m.cancel_launch(launch, fx)) {
            return Ok(None);
        }
        self.fall_back(engine, runtime, alive, job).map(Some)
    }

    /// Has a blocking thread drop an aborted task's closure, as tokio does. The thread that called
    /// `abort` may hold a lock that a capture's destructor needs.
    pub(super) fn drop_aborted(&self, engine: &Engine) {
        // A joiner or a worker may have ended the task already, and so let the pool terminate.
        let Some(runtime) = self.runtime.lock().clone() else { return };
        let job = || LenderJob::Abort(engine.arc());
        if offer(&runtime, job()).is_err() {
            match self.fall_back(engine, runtime, self.fallbacks.subscribe(), job()) {
                Ok(thread) => self.add_helper(thread),
                Err(_) => drop(job().run()),
            }
        }
    }

    /// Keeps one borrowed thread until the fallback threads have ended. The others go back to tokio,
    /// since a fallback thread may be waiting for a job that is queued there.
    fn guard_fallbacks(&self) {
        while !self.fallbacks.is_closed() && !self.has_guard.swap(true, SeqCst) {
            signal::block_on(self.fallbacks.closed());
            self.has_guard.store(false, SeqCst);
        }
    }

    pub(super) fn add_helper(&self, thread: JoinHandle<()>) {
        self.helpers.lock().push(thread);
    }

    /// Joins the helpers that have finished, so that the list stays short. Detaching one could let
    /// its thread-local destructors outlive the runtime. Call this only from a thread that is about
    /// to exit, and that will itself be joined.
    pub(super) fn join_finished_helpers(&self) {
        let mut helpers = self.helpers.lock();
        let (finished, running): (Vec<_>, _) = helpers.drain(..).partition(has_finished);
        *helpers = running;
        drop(helpers);
        finished.into_iter().for_each(|helper| helper.join().unwrap_or_else(dispose));
    }

    pub(super) fn release_runtime(&self) {
        let runtime = self.runtime.lock().take();
        drop_contained(runtime);
    }

    fn fall_back(
        &self,
        engine: &Engine,
        runtime: Handle,
        alive: watch::Receiver<()>,
        job: LenderJob,
    ) -> io::Result<JoinHandle<()>> {
        let mut builder = thread::Builder::new().name(match &job {
            LenderJob::Worker(worker) => worker.name().to_owned(),
            _ => engine.shared.name.clone(),
        });
        if self.fallbacks.receiver_count() < MOST_LARGE_STACKS {
            builder = builder.stack_size(FALLBACK_STACK);
        }
        builder.spawn(move || {
            let (_entered, _alive) = (Entered::new(Some(&runtime)), alive);
            let Some(engine) = job.run() else { return };
            engine.lender.iter().for_each(Lender::join_finished_helpers);
            drop_contained(engine);
        })
    }
}

impl Engine {
    /// The runtime that lends the pool its threads. Once the pool has terminated, only a thread that
    /// is in that runtime's context can reach it.
    pub(super) fn lent_by(&self) -> Option<Handle> {
        let kept = self.lender.as_ref()?.runtime.lock().clone();
        let is_ours = |runtime: &Handle| Some(runtime.id()) == self.shared.traits.lender;
        kept.or_else(|| Handle::try_current().ok().filter(is_ours))
    }

    /// Whether the pool borrows its threads from a runtime that has begun to shut down.
    #[inline]
    pub(crate) fn has_lost_runtime(&self) -> bool {
        self.lender.as_ref().is_some_and(|lender| lender.is_closed.load(SeqCst))
    }

    /// Passes a task straight to a runtime that has begun to shut down. A runtime drops its async
    /// tasks before it closes its blocking pool, so their destructors can still make calls. Returns
    /// false if the task is not taken.
    pub(super) fn pass_to_runtime(&self, task: &TaskRef) -> bool {
        // A lane could not keep its order outside the pool.
        let may_pass = self.has_lost_runtime() && task.header.lane().is_none();
        let Some(runtime) = may_pass.then(|| self.lent_by()).flatten() else { return false };
        task.header.set(Flag::Late, true);
        let is_taken = offer(&runtime, LenderJob::Late(self.arc(), task.clone())).is_ok();
        if !is_taken {
            task.header.set(Flag::Late, false);
        }
        is_taken
    }

    /// Whether this thread is borrowed from a runtime whose clock is paused, or has been. tokio does
    /// not say, but only then does its clock differ from std's.
    pub(super) fn is_clock_paused(&self) -> bool {
        self.lender.is_some() && {
            let (before, theirs) = (Instant::now(), tokio::time::Instant::now().into_std());
            !(before..=Instant::now()).contains(&theirs)
        }
    }

    /// Always calls `shutdown`, since another thread may have set `is_closed` and not yet called it.
    fn lose_runtime(&self) {
        self.lender.iter().for_each(|lender| lender.is_closed.store(true, SeqCst));
        self.shutdown();
    }

    /// Shuts the pool down for a runtime that is dropping its async tasks.
    pub(crate) fn leave_runtime(&self) {
        let runtime = self.lent_by();
        self.lose_runtime();
        let has_helpers = self.lender.iter().any(|lender| !lender.helpers.lock().is_empty());
        let Some(runtime) = runtime.filter(|_| has_helpers) else { return };
        // On a current-thread runtime this is the caller's thread, which `shutdown_background` must
        // not hold up. On any other it is one of the blocking threads.
        if runtime.runtime_flavor() == RuntimeFlavor::CurrentThread {
            drop(offer(&runtime, LenderJob::JoinHelpers(self.arc())));
        } else {
            self.join_helpers();
        }
    }

    /// Waits for the timer and reaper threads, if the runtime is being dropped and they have nothing
    /// left to do. The caller is on a thread that the runtime's drop waits for.
    fn join_helpers(&self) {
        let Some(lender) = self.lender.as_ref().filter(|_| self.has_lost_runtime()) else { return };
        while self.machine.lock().needs_no_thread() {
            let Some(helper) = lender.helpers.lock().pop() else { return };
            if helper.thread().id() != thread::current().id() {
                helper.join().unwrap_or_else(dispose);
            }
        }
    }
}
