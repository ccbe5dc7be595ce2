//! Borrowing a worker's thread from a tokio runtime's blocking pool.
//!
//! Dropping a runtime closes that pool and waits for its threads. Three things see that every
//! accepted task has run by then:
//!
//! - A worker that tokio accepted, and then cancels, runs from its destructor. That is on one of the
//!   threads that are being waited for.
//! - A worker that tokio refuses gets a thread of its own, since tasks may be waiting for each other,
//!   unless others are still queued there.
//! - From then on, a borrowed worker keeps its thread for as long as there are such *stand-ins*.

use std::cell::Cell;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tokio::runtime::Handle;
use tokio::sync::watch;

use super::{Engine, WorkerThread};
use crate::sys::contain::{catch, drop_contained, message};
use crate::sys::signal;
use crate::sys::sync::Mutex;
use crate::sys::sync::thread::{self, JoinHandle};
use crate::task::{Entered, Header, Owner, Stop};

/// tokio does not tell its threads' stack size, so one that stands in for them gets plenty, if there
/// is the address space.
const STAND_IN_STACK: usize = if usize::BITS < 64 { 8 << 20 } else { 64 << 20 };

pub(super) struct Lender {
    /// Until the pool has terminated. A handle keeps its runtime's files open.
    runtime: Mutex<Option<Handle>>,
    is_closed: AtomicBool,
    /// Each stand-in holds a receiver, so this is closed when there are none.
    stand_ins: watch::Sender<()>,
}

thread_local! {
    /// `Some` while this thread is offering tokio a worker. A refused one is left here.
    static OFFER: Cell<Option<Option<WorkerThread>>> = const { Cell::new(None) };
}

/// A worker in tokio's hands, which runs when this is dropped.
struct Loan(Option<WorkerThread>);

impl Drop for Loan {
    fn drop(&mut self) {
        let Some(worker) = self.0.take() else { return };
        if OFFER.try_with(Cell::take).is_ok_and(|offer| offer.is_some()) {
            return OFFER.set(Some(Some(worker)));
        }
        let engine = worker.engine();
        worker.run();
        if let Some(lender) = engine.lender.as_ref().filter(|lender| !lender.stand_ins.is_closed())
        {
            signal::block_on(lender.stand_ins.closed());
        }
        drop_contained(engine);
    }
}

impl Lender {
    pub(super) fn new(runtime: Handle) -> Lender {
        let (is_closed, stand_ins) = Default::default();
        Lender { runtime: Mutex::new(Some(runtime)), is_closed, stand_ins }
    }

    /// Finds `worker` a thread, and returns it if it is the pool's to join. `newcomer` is the task
    /// that is being submitted, which comes too late if the runtime has shut down.
    pub(super) fn lend(
        &self,
        engine: &Engine,
        worker: WorkerThread,
        newcomer: Option<&Header>,
    ) -> io::Result<Option<JoinHandle<()>>> {
        let runtime = self.runtime.lock().clone().expect("a launch holds termination back");
        let Some(worker) = offer(&runtime, worker)? else { return Ok(None) };
        newcomer.map(|task| engine.withdraw(task, Stop::Cancel));
        let alive = self.stand_ins.subscribe();
        engine.lose_runtime();
        if engine.decide(|m, fx| m.forgo(worker.launch, fx)) {
            return Ok(None);
        }
        let builder = thread::Builder::new().name(worker.name().to_owned());
        let body = move || {
            let (_entered, _alive) = (Entered::new(Some(&runtime)), alive);
            worker.run();
        };
        builder.stack_size(STAND_IN_STACK).spawn(body).map(Some)
    }

    pub(super) fn release_runtime(&self) {
        let runtime = self.runtime.lock().take();
        drop_contained(runtime);
    }
}

/// Gives `worker` back if the runtime has shut down.
fn offer(runtime: &Handle, worker: WorkerThread) -> io::Result<Option<WorkerThread>> {
    let outer = OFFER.try_with(|offer| offer.replace(Some(None))).ok().flatten();
    let loan = Loan(Some(worker));
    // tokio panics if it has no thread and the OS refuses one.
    let spawned = catch(|| drop(runtime.spawn_blocking(move || drop(loan))));
    let refused = OFFER.try_with(|offer| offer.replace(outer)).ok().flatten().flatten();
    match spawned {
        Ok(()) => Ok(refused),
        Err(payload) => {
            let cause = message(&*payload).unwrap_or("tokio panicked");
            Err(io::Error::other(cause))
        }
    }
}

impl Engine {
    /// Whether the pool was a runtime's, and that has begun to shut down.
    #[inline]
    pub(crate) fn has_lost_runtime(&self) -> bool {
        self.lender.as_ref().is_some_and(|lender| lender.is_closed.load(SeqCst))
    }

    pub(crate) fn lose_runtime(&self) {
        if self.lender.as_ref().is_some_and(|lender| !lender.is_closed.swap(true, SeqCst)) {
            self.shutdown();
        }
    }
}
