//! What a `Writer` shares with its tasks, called *turns*, which pass the accepted bytes to the
//! blocking `Write`.
//!
//! **Invariant: while bytes are unwritten or a flush is wanted, a turn is submitted or running.**
//!
//! One lock guards the bytes, the wish for a flush, the failure and whether there is a turn. So
//! either a turn sees new work before it ends, or the `Writer` sees that it must submit a turn. A
//! turn takes all the accepted bytes at once, by swapping buffers, and so never splits a write.

use std::io::{self, IoSlice, Write};
use std::mem;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Poll, Waker};

use crossbeam_utils::CachePadded;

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
    accepted: Vec<u8>,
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
    fn check(&mut self) -> io::Result<()> {
        self.failure.as_mut().map_or(Ok(()), |failure| Err(failure.report()))
    }
}

struct Work<W> {
    inner: OnPool<W>,
    /// The bytes that a turn took last, of which `inner` has taken the first `written`.
    batch: Vec<u8>,
    written: usize,
}

/// The methods that the `Writer` calls.
impl<W> Drain<W> {
    pub(super) fn remaining_capacity(&self) -> usize {
        self.buffer - self.unwritten.load(Relaxed)
    }

    /// Accepts as many bytes of `slices` as fit, if that number is one of `counts`.
    pub(super) fn poll_accept(
        self: &Arc<Self>,
        waker: &Waker,
        slices: &[IoSlice<'_>],
        counts: RangeInclusive<usize>,
    ) -> Poll<io::Result<usize>> {
        let (least, mut state) = (*counts.start(), self.state.lock());
        if self.remaining_capacity() < least {
            drop(state);
            let has_capacity = |_: &State<W>| self.remaining_capacity() >= least;
            std::task::ready!(self.poll_until(waker, Some(least), has_capacity))?;
            state = self.state.lock();
        }
        state.check()?;
        let count = self.remaining_capacity().min(*counts.end());
        let end = state.accepted.len() + count;
        for slice in slices {
            let taken = slice.len().min(end - state.accepted.len());
            state.accepted.extend_from_slice(&slice[..taken]);
        }
        self.unwritten.fetch_add(count, Relaxed);
        if count > 0 && self.ensure_turn(state) {
            // The pool may have refused the turn.
            self.state.lock().check()?;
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
            return Poll::Ready(state.check());
        }
        mem::swap(&mut state.waker, &mut spare);
        state.wanted_capacity = wanted_capacity;
        Poll::Pending
    }

    /// Unlocks, and submits a turn unless there is one. Returns whether it submitted a turn.
    fn ensure_turn(self: &Arc<Self>, mut state: MutexGuard<'_, State<W>>) -> bool {
        let is_needed = !mem::replace(&mut state.has_turn, true);
        drop(state);
        if is_needed {
            (self.submit)(self, WhenFull::Wait);
        }
        is_needed
    }

    /// Called when the `Writer` is dropped. Submits a last turn if one is needed to flush.
    pub(super) fn abandon(self: &Arc<Self>, wants_flush: bool) {
        let mut state = self.state.lock();
        (state.is_abandoned, state.wants_flush) = (true, wants_flush);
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
        (state.failure, state.accepted) = (Some(failure), Vec::new());
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(contain::wake);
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
            let error = io::Error::other("the pool has shut down, or has no thread");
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
            accepted: Vec::new(),
            work: Some(Work { inner, batch: Vec::new(), written: 0 }),
            has_turn: false,
            waker: None,
            wanted_capacity: None,
            wants_flush: false,
            is_abandoned: false,
            failure: None,
        });
        let (unwritten, flush, submit) = (CachePadded::default(), W::flush, Drain::submit);
        Arc::new(Drain { state, unwritten, buffer, spawner, flush, submit })
    }

    fn submit(self: &Arc<Self>, when_full: WhenFull) {
        let mut pending = PendingTurn(Some(Arc::clone(self)));
        let turn = move || pending.claim().into_iter().for_each(|drain| drain.take_turn());
        let mut options = self.spawner.options.clone();
        // With every byte written, a dropped writer's last turn only flushes.
        options.extras().is_clean_up =
            self.state.lock().is_abandoned && self.unwritten.load(Relaxed) == 0;
        submit_without_policy(&self.spawner.engine, options, when_full, turn);
    }

    fn take_turn(self: &Arc<Self>) {
        let engine = &self.spawner.engine;
        let (mut clock, mut state) = (TurnClock::new(engine), self.state.lock());
        let mut work = state.work.take().expect("there is one turn at a time");
        loop {
            if work.written == work.batch.len() {
                work.batch.clear();
                work.written = 0;
                mem::swap(&mut work.batch, &mut state.accepted);
            }
            let has_bytes = !work.batch.is_empty();
            if !has_bytes && !state.wants_flush {
                return Drain::pause(state, work);
            }
            drop(state);
            if has_bytes && !clock.may_continue() {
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
            state.wants_flush &= !state.accepted.is_empty();
            return state;
        }
        self.unwritten.fetch_sub(count, Relaxed);
        let wakes = state.wanted_capacity.is_some_and(|least| self.remaining_capacity() >= least);
        let (waker, engine) = (state.waker.take_if(|_| wakes), &self.spawner.engine);
        // Spin briefly: a busy `Writer` adds more bytes sooner than a new turn could start.
        let stop_spinning = || self.unwritten.load(Relaxed) > 0 || engine.may_have_backlog();
        let spins = engine.shared.traits.spins && !state.wants_flush && !stop_spinning();
        if waker.is_none() && !spins {
            return state;
        }
        drop(state);
        let has_woken = waker.map(contain::wake).is_some();
        if spins {
            spin::for_other_end(Arc::as_ptr(self).addr(), has_woken, stop_spinning);
        }
        self.state.lock()
    }

    /// Ends a turn that has nothing left to write or flush.
    fn pause(mut state: MutexGuard<'_, State<W>>, work: Work<W>) {
        let (waker, mut work) = (state.waker.take(), Some(work));
        state.has_turn = false;
        if !state.is_abandoned {
            state.work = work.take();
        }
        drop(state);
        waker.into_iter().for_each(contain::wake);
        drop_contained(work);
    }
}

impl<W: Write> Work<W> {
    /// Passes the rest of the batch to the blocking writer, and returns how many bytes it took.
    /// With an empty batch, flushes the blocking writer and returns 0.
    fn call_inner(&mut self) -> io::Result<usize> {
        if let Some(cancelled) = cancelled_if_interrupted() {
            return Err(cancelled.into());
        }
        let (inner, bytes) = (self.inner.get_mut(), &self.batch[self.written..]);
        if bytes.is_empty() {
            return inner.flush().map(|()| 0);
        }
        let count = inner.write(bytes)?;
        assert!(count <= bytes.len(), "the inner writer reported more bytes than it was given");
        self.written += count;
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
        let (failure, stranded) = (state.failure.take(), state.work.take());
        drop(state);
        // The work is still here only if the pool refused a turn. Then flush on this thread. That
        // may block, but so may the blocking writer's destructor, which has to run here too.
        let was_refused = stranded.is_some();
        let unflushed = stranded.and_then(|Work { mut inner, .. }| {
            catch(|| retry(|| (self.flush)(inner.get_mut()))).unwrap_or_else(panicked).err()
        });
        // A refusal has lost nothing if the turn was only to flush.
        let has_lost = !was_refused || self.unwritten.load(Relaxed) > 0;
        let unreported = failure.as_ref().and_then(StickyError::unreported).filter(|_| has_lost);
        if let Some(error) = unreported.or(unflushed.as_ref()) {
            let (pool, from) = (&self.spawner.engine.shared.name, self.spawner.options.location);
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
