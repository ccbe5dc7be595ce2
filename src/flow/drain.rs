//! What a `Writer` shares with its tasks, called *turns*, which pass the accepted bytes to the
//! blocking `Write`.
//!
//! **Invariant: while bytes are unwritten or a flush is wanted, a turn is submitted or running.**
//!
//! One lock guards the bytes, the wish for a flush, the failure and whether there is a turn. So
//! either a turn sees new work before it ends, or the `Writer` sees that it must submit a turn. A
//! turn takes all the accepted bytes at once, by swapping batches.

use std::io::{self, Write};
use std::mem;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Poll, Waker};

use crossbeam_utils::CachePadded;

use super::batch::Batch;
use super::on_pool::{OnPool, Spawner};
use super::pipe::cancelled_if_interrupted;
use super::sticky_error::StickyError;
use super::turn_clock::TurnClock;
use crate::TaskId;
use crate::error::{self, JoinError};
use crate::pool::submit_without_policy;
use crate::sys::contain::{self, Payload, catch, drop_contained, log};
use crate::sys::spin;
use crate::sys::sync::{Mutex, MutexGuard};
use crate::task::{WhenFull, current};

/// A `Writer` that has filled its buffer is woken once half of it is free, or this much. Waking it
/// after each call of the blocking writer would cost more than a small call does.
const ENOUGH_TO_WAKE: usize = 128 << 10;

pub(super) struct Drain<W> {
    state: Mutex<State<W>>,
    /// How many accepted bytes the blocking writer has not taken yet. Written under the lock, and
    /// read without it by a thread that spins.
    unwritten: CachePadded<AtomicUsize>,
    pub(super) buffer: usize,
    spawner: Spawner,
    /// These two are function pointers so that `Writer<W>` and its `Drop` need no bounds on `W`.
    flush: fn(&mut W) -> io::Result<()>,
    submit: fn(&Arc<Drain<W>>, WhenFull),
}

struct State<W> {
    /// The accepted bytes that no turn has taken.
    accepted: Batch,
    /// `None` while a turn is running, and after the blocking writer has failed.
    work: Option<Work<W>>,
    /// Stays set after a failure, so that no more turns are submitted.
    has_turn: bool,
    waker: Option<Waker>,
    /// The free space that `waker` waits for, or `None` if it waits for a flush.
    wanted_capacity: Option<usize>,
    /// Cleared once the blocking writer has been flushed with no bytes left unwritten.
    wants_flush: bool,
    /// The `Writer` has been dropped, so the last turn drops the blocking writer.
    is_abandoned: bool,
    failure: Option<StickyError>,
}

impl<W> State<W> {
    /// Returns the failure, if there is one, which then counts as reported.
    fn report_failure(&mut self) -> io::Result<()> {
        match &mut self.failure {
            Some(failure) => Err(failure.report()),
            None => Ok(()),
        }
    }
}

struct Work<W> {
    inner: OnPool<W>,
    /// The bytes that a turn took last.
    batch: Batch,
}

/// The methods that the `Writer` calls.
impl<W> Drain<W> {
    pub(super) fn remaining_capacity(&self) -> usize {
        self.buffer - self.unwritten.load(Relaxed)
    }

    /// Accepts as many bytes of `slices` as fit, if that number is one of `counts`.
    pub(super) fn poll_accept<'a>(
        self: &Arc<Self>,
        waker: &Waker,
        slices: impl Iterator<Item = &'a [u8]>,
        counts: RangeInclusive<usize>,
    ) -> Poll<io::Result<usize>> {
        let least = *counts.start();
        let mut state = self.state.lock();
        if self.remaining_capacity() < least {
            drop(state);
            let has_capacity = |_: &State<W>| self.remaining_capacity() >= least;
            let wanted = least.max(ENOUGH_TO_WAKE.min(self.buffer / 2));
            std::task::ready!(self.poll_until(waker, Some(wanted), has_capacity))?;
            state = self.state.lock();
        }
        state.report_failure()?;
        let count = self.remaining_capacity().min(*counts.end());
        if count == 0 {
            return Poll::Ready(Ok(0));
        }
        state.accepted.push(slices, count);
        self.unwritten.fetch_add(count, Relaxed);
        let has_submitted = self.ensure_turn(state);
        if has_submitted {
            // The pool may have refused the turn.
            self.state.lock().report_failure()?;
        }
        Poll::Ready(Ok(count))
    }

    pub(super) fn request_flush(self: &Arc<Self>) {
        let mut state = self.state.lock();
        state.wants_flush = true;
        self.ensure_turn(state);
    }

    pub(super) fn poll_flushed(&self, waker: &Waker) -> Poll<io::Result<()>> {
        self.poll_until(waker, None, |state| !state.wants_flush)
    }

    /// Waits until `is_ready`, or until there is a failure.
    fn poll_until(
        &self,
        waker: &Waker,
        wanted_capacity: Option<usize>,
        is_ready: impl Fn(&State<W>) -> bool,
    ) -> Poll<io::Result<()>> {
        // Declared before the guard, so that a waker is dropped after unlocking.
        let mut spare = Some(waker.clone());
        let mut state = self.state.lock();
        if state.failure.is_some() || is_ready(&state) {
            return Poll::Ready(state.report_failure());
        }
        mem::swap(&mut state.waker, &mut spare);
        state.wanted_capacity = wanted_capacity;
        Poll::Pending
    }

    /// Unlocks, and submits a turn unless there is one. Returns whether it submitted a turn.
    fn ensure_turn(self: &Arc<Self>, mut state: MutexGuard<'_, State<W>>) -> bool {
        let is_needed = !state.has_turn;
        state.has_turn = true;
        drop(state);
        if is_needed {
            (self.submit)(self, WhenFull::Wait);
        }
        is_needed
    }

    /// Called when the `Writer` is dropped. Submits a last turn if one is needed to flush.
    pub(super) fn abandon(self: &Arc<Self>, wants_flush: bool) {
        let mut state = self.state.lock();
        state.is_abandoned = true;
        state.wants_flush = wants_flush;
        let waker = state.waker.take();
        if wants_flush || state.has_turn {
            self.ensure_turn(state);
        } else {
            let unused = state.work.take();
            drop(state);
            drop_contained(unused);
        }
        drop_contained(waker);
    }

    /// Takes the blocking writer. A flush must have just finished, so that there is no turn.
    pub(super) fn take_inner(&self) -> W {
        let work = self.state.lock().work.take();
        work.expect("the turn that finishes a flush gives the work back").inner.take()
    }

    /// Records `failure` and wakes the `Writer`.
    fn fail(&self, failure: StickyError) {
        let mut state = self.state.lock();
        state.failure = Some(failure);
        state.accepted = Batch::default();
        let waker = state.waker.take();
        drop(state);
        if let Some(waker) = waker {
            contain::wake(waker);
        }
    }
}

/// Captured by a turn that has been submitted. If the pool drops the turn without running it, this
/// guard's destructor records the failure.
struct PendingTurn<W>(Option<Arc<Drain<W>>>);

impl<W> PendingTurn<W> {
    fn claim(&mut self) -> Option<Arc<Drain<W>>> {
        self.0.take()
    }
}

impl<W> Drop for PendingTurn<W> {
    fn drop(&mut self) {
        if let Some(drain) = self.claim() {
            let error = io::Error::other(
                "the pool has shut down or has no thread, or its before_task hook panicked",
            );
            drain.fail(StickyError::new(error));
        }
    }
}

impl<W: Write + Send + 'static> Drain<W> {
    pub(super) fn new(mut spawner: Spawner, buffer: usize, inner: W) -> Arc<Drain<W>> {
        spawner.options.extras().is_continuation = true;
        let inner = OnPool::new(inner, spawner.clone());
        spawner.options.extras().survives_shutdown = true;
        let state = Mutex::new(State {
            accepted: Batch::default(),
            work: Some(Work { inner, batch: Batch::default() }),
            has_turn: false,
            waker: None,
            wanted_capacity: None,
            wants_flush: false,
            is_abandoned: false,
            failure: None,
        });
        Arc::new(Drain {
            state,
            unwritten: CachePadded::default(),
            buffer,
            spawner,
            flush: W::flush,
            submit: Drain::submit,
        })
    }

    fn submit(self: &Arc<Self>, when_full: WhenFull) {
        let mut pending = PendingTurn(Some(Arc::clone(self)));
        let turn = move || {
            if let Some(drain) = pending.claim() {
                drain.take_turn();
            }
        };
        let mut options = self.spawner.options.clone();
        let is_abandoned = self.state.lock().is_abandoned;
        // With every byte written, a dropped writer's last turn only flushes.
        options.extras().is_clean_up = is_abandoned && self.unwritten.load(Relaxed) == 0;
        submit_without_policy(&self.spawner.engine, options, when_full, turn);
    }

    fn take_turn(self: &Arc<Self>) {
        let engine = &self.spawner.engine;
        let mut clock = TurnClock::new(engine);
        let mut state = self.state.lock();
        let mut work = state.work.take().expect("there is one turn at a time");
        loop {
            if work.batch.is_empty() {
                mem::swap(&mut work.batch, &mut state.accepted);
            }
            let has_bytes = !work.batch.is_empty();
            if !has_bytes && !state.wants_flush {
                return Drain::pause(state, work);
            }
            drop(state);
            if has_bytes && clock.begin_item().is_break() {
                self.state.lock().work = Some(work);
                return self.submit(WhenFull::Continue);
            }
            state = match catch(|| work.call_inner()).unwrap_or_else(panicked) {
                Ok(count) => self.after_call(count),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                    drop_contained(error);
                    self.state.lock()
                }
                Err(error) => {
                    self.fail(StickyError::new(error));
                    return drop_contained(work);
                }
            };
        }
    }

    /// Records that the blocking writer has taken `count` bytes, or has been flushed if `count` is
    /// 0. A flush ends under the same lock as its turn, so that `take_inner` finds the work.
    fn after_call(self: &Arc<Self>, count: usize) -> MutexGuard<'_, State<W>> {
        let mut state = self.state.lock();
        if count == 0 {
            // Bytes that were accepted during the flush need another one.
            if state.accepted.is_empty() {
                state.wants_flush = false;
            }
            return state;
        }
        self.unwritten.fetch_sub(count, Relaxed);
        let wakes = state.wanted_capacity.is_some_and(|least| self.remaining_capacity() >= least);
        let waker = if wakes { state.waker.take() } else { None };
        let engine = &self.spawner.engine;
        // Spin briefly: a busy `Writer` adds more bytes sooner than a new turn could start.
        let stop_spinning = || self.unwritten.load(Relaxed) > 0 || engine.may_have_backlog();
        let spins = engine.shared.traits.spins && !state.wants_flush && !stop_spinning();
        if waker.is_none() && !spins {
            return state;
        }
        drop(state);
        let has_woken = waker.is_some();
        if let Some(waker) = waker {
            contain::wake(waker);
        }
        if spins {
            spin::for_other_end(Arc::as_ptr(self).addr(), has_woken, stop_spinning);
        }
        self.state.lock()
    }

    /// Ends a turn that has nothing left to write or flush.
    fn pause(mut state: MutexGuard<'_, State<W>>, mut work: Work<W>) {
        let waker = state.waker.take();
        let oversized = [work.batch.take_if_oversized(), state.accepted.take_if_oversized()];
        let mut work = Some(work);
        state.has_turn = false;
        if !state.is_abandoned {
            state.work = work.take();
        }
        drop(state);
        if let Some(waker) = waker {
            contain::wake(waker);
        }
        drop(oversized);
        drop_contained(work);
    }
}

impl<W: Write> Work<W> {
    /// Passes the next bytes of the batch to the blocking writer, and returns how many bytes it took.
    /// With an empty batch, flushes the blocking writer and returns 0.
    fn call_inner(&mut self) -> io::Result<usize> {
        if let Some(cancelled) = cancelled_if_interrupted() {
            return Err(cancelled.into());
        }
        let inner = self.inner.get_mut();
        let bytes = self.batch.next_call();
        if bytes.is_empty() {
            return inner.flush().map(|()| 0);
        }
        let count = inner.write(bytes)?;
        assert!(count <= bytes.len(), "the inner writer reported more bytes than it was given");
        self.batch.advance(count);
        if count == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(count) }
    }
}

fn panicked<T>(payload: Payload) -> io::Result<T> {
    let id = current::with_task(|task| task.header.id).unwrap_or_else(TaskId::next);
    Err(JoinError::new(id, error::Failure::panic(payload, None)).into())
}

impl<W> Drop for Drain<W> {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        let failure = state.failure.take();
        let stranded = state.work.take();
        drop(state);
        // The work is still here only if the pool refused a turn. Then flush on this thread. That
        // may block, but so may the blocking writer's destructor, which has to run here too.
        let was_refused = stranded.is_some();
        let unflushed = stranded.and_then(|Work { mut inner, .. }| {
            let flushed = catch(|| retry(|| (self.flush)(inner.get_mut())));
            flushed.unwrap_or_else(panicked).err()
        });
        // A refusal has lost nothing if the turn was only to flush.
        let has_lost = !was_refused || self.unwritten.load(Relaxed) > 0;
        let unreported = failure.as_ref().and_then(StickyError::unreported).filter(|_| has_lost);
        if let Some(error) = unreported.or(unflushed.as_ref()) {
            let pool = &self.spawner.engine.shared.name;
            let from = self.spawner.options.location;
            log!(error, pool, %from, %error, "a dropped writer lost bytes");
        }
    }
}

fn retry(mut call: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            done => return done,
        }
    }
}
