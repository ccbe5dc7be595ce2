//! The pool's side of a `Writer`: tasks, called *turns*, that move bytes from the pipe into the
//! blocking `Write`.
//!
//! **Invariant: while the pipe has bytes or a flush is wanted, a turn is submitted or running.**
//!
//! A stream relies on its reader to resume its turns. A writer's turns must continue after the
//! `Writer` is dropped, so here the two ends share their state under a lock.

use std::io::{self, Write};
use std::mem;
use std::sync::Arc;
use std::task::Waker;

use super::on_pool::{OnPool, Spawner};
use super::pipe::{Receiver, Sender, cancelled_if_interrupted, pipe};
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
    pub(super) state: Mutex<State<W>>,
    pub(super) buffer: usize,
    spawner: Spawner,
    /// These two are function pointers so that `Writer<W>` and its `Drop` need no bounds on `W`.
    flush: fn(&mut W) -> io::Result<()>,
    submit: fn(&Arc<Drain<W>>, WhenFull),
}

pub(super) struct State<W> {
    /// `None` while a turn is running, and after a failure.
    work: Option<Work<W>>,
    /// The blocking writer, if the pool dropped a turn without running it. It is flushed when the
    /// `Drain` is dropped.
    stranded: Option<OnPool<W>>,
    has_turn: bool,
    pub(super) waker: Option<Waker>,
    /// Whether `waker` waits for space in the buffer rather than for a flush.
    pub(super) wants_capacity: bool,
    /// A flush has been requested. Cleared once the blocking writer has been flushed with no bytes
    /// left in the pipe.
    pub(super) wants_flush: bool,
    /// The `Writer` has been dropped, so the last turn drops the blocking writer.
    is_abandoned: bool,
    pub(super) failure: Option<StickyError>,
}

struct Work<W> {
    /// Declared first so that the pipe is closed before `inner`'s destructor, which may block.
    receiver: Receiver<u8>,
    inner: OnPool<W>,
}

/// Captured by a turn that has been submitted. If the pool drops the turn without running it, the
/// bytes in the pipe are lost, and this guard's destructor records the failure.
struct PendingTurn<W>(Option<Arc<Drain<W>>>);

impl<W> PendingTurn<W> {
    fn claim(&mut self) -> Option<Arc<Drain<W>>> {
        self.0.take()
    }
}

impl<W> Drop for PendingTurn<W> {
    fn drop(&mut self) {
        let Some(drain) = self.claim() else { return };
        let mut failure =
            StickyError::new(io::Error::other("the pool has shut down, or has no thread"));
        let Some(Work { inner, receiver }) = drain.state.lock().work.take() else { return };
        if !receiver.has_item() {
            // No bytes were lost, and `Drain::drop` will do the missed flush. Mark the failure as
            // reported so that it is not logged.
            failure.report();
        }
        drain.state.lock().stranded = Some(inner);
        drain.fail(failure);
    }
}

impl<W: Write + Send + 'static> Drain<W> {
    pub(super) fn new(
        mut spawner: Spawner,
        buffer: usize,
        inner: W,
    ) -> (Arc<Drain<W>>, Sender<u8>) {
        spawner.options.extras().is_continuation = true;
        let (sender, receiver) = pipe();
        let work = Some(Work { inner: OnPool::new(inner, spawner.clone()), receiver });
        spawner.options.extras().survives_shutdown = true;
        let (waker, wants_flush, failure) = (None, false, None);
        let state = Mutex::new(State {
            work,
            stranded: None,
            has_turn: false,
            waker,
            wants_capacity: false,
            wants_flush,
            is_abandoned: false,
            failure,
        });
        let (flush, submit) = (W::flush, Drain::submit);
        (Arc::new(Drain { state, buffer, spawner, flush, submit }), sender)
    }

    fn submit(self: &Arc<Self>, when_full: WhenFull) {
        let mut pending = PendingTurn(Some(Arc::clone(self)));
        let turn = move || pending.claim().into_iter().for_each(|drain| drain.take_turn());
        submit_without_policy(&self.spawner.engine, self.spawner.options.clone(), when_full, turn);
    }

    fn take_turn(self: &Arc<Self>) {
        let Some(mut work) = self.state.lock().work.take() else { return };
        let (engine, mut has_flushed) = (&self.spawner.engine, false);
        let (mut clock, mut has_woken) = (TurnClock::new(engine), false);
        loop {
            // The `Writer` adds bytes or requests a flush before it checks `has_turn` under this
            // lock. So either this turn sees the new work, or the `Writer` submits a new turn.
            let mut state = self.state.lock();
            if mem::take(&mut has_flushed) && !work.receiver.has_item() {
                state.wants_flush = false;
            }
            let (has_bytes, wants_flush) = (work.receiver.has_item(), state.wants_flush);
            if !has_bytes && !wants_flush {
                return Drain::pause(state, work);
            }
            let wakes = state.wants_capacity;
            let waker = state.waker.take_if(|_| wakes);
            drop(state);
            has_woken |= waker.is_some();
            waker.into_iter().for_each(contain::wake);
            if has_bytes && !clock.may_continue() {
                self.state.lock().work = Some(work);
                return self.submit(WhenFull::Continue);
            }
            match catch(|| self.call_inner(&mut work, has_bytes)).unwrap_or_else(panicked) {
                Ok(()) => has_flushed = !has_bytes,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    self.fail(StickyError::new(error));
                    return drop_contained(work);
                }
            }
            // Spin briefly: a busy `Writer` adds more bytes sooner than a new turn could start.
            let stop_spinning = || work.receiver.has_item() || engine.may_have_backlog();
            if engine.shared.traits.spins && !stop_spinning() && !self.is_waited_for() {
                spin::for_other_end(
                    Arc::as_ptr(self).addr(),
                    mem::take(&mut has_woken),
                    stop_spinning,
                );
            }
        }
    }

    fn is_waited_for(&self) -> bool {
        let state = self.state.lock();
        state.wants_flush || state.waker.is_some()
    }

    /// Makes one call to the blocking writer: `write` if `has_bytes`, and otherwise `flush`.
    fn call_inner(
        &self,
        Work { inner, receiver }: &mut Work<W>,
        has_bytes: bool,
    ) -> io::Result<()> {
        if let Some(cancelled) = cancelled_if_interrupted() {
            return Err(cancelled.into());
        }
        if !has_bytes {
            return inner.get_mut().flush();
        }
        receiver.refill(Waker::noop());
        // Write at most half of the buffer, so that the caller can fill the other half meanwhile.
        let bytes = &receiver.bytes()[..receiver.bytes().len().min(self.buffer.div_ceil(2))];
        match inner.get_mut().write(bytes)? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            count => receiver.consume(bytes[..count].len()),
        }
        Ok(())
    }
}

fn panicked(payload: Payload) -> io::Result<()> {
    let id = current::with_task(|task| task.header.id).unwrap_or_else(TaskId::next);
    Err(JoinError::new(id, error::Failure::panic(payload)).into())
}

impl<W> Drain<W> {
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

    /// Records `failure` and wakes the `Writer`. The caller must then close the pipe, by dropping
    /// its `Receiver`.
    fn fail(&self, failure: StickyError) {
        let mut state = self.state.lock();
        state.failure = Some(failure);
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(contain::wake);
    }

    /// Submits a turn unless there already is one, which restores the module's invariant. After a
    /// failure `has_turn` stays set, so no more turns are submitted.
    pub(super) fn ensure_turn(self: &Arc<Self>) {
        if !mem::replace(&mut self.state.lock().has_turn, true) {
            (self.submit)(self, WhenFull::Wait);
        }
    }

    /// Called when the `Writer` is dropped. Submits a last turn if one is needed to flush.
    pub(super) fn abandon(self: &Arc<Self>, wants_flush: bool) {
        let mut state = self.state.lock();
        (state.is_abandoned, state.wants_flush) = (true, wants_flush);
        let (waker, has_turn) = (state.waker.take(), mem::replace(&mut state.has_turn, true));
        let unused = state.work.take_if(|_| !has_turn && !wants_flush);
        drop(state);
        if wants_flush && !has_turn {
            (self.submit)(self, WhenFull::Wait);
        }
        drop_contained((waker, unused));
    }

    /// Takes the blocking writer. A flush must have just finished, so that no turn is running.
    pub(super) fn take_inner(&self) -> W {
        let work = self.state.lock().work.take();
        work.expect("a flush ends in a pause").inner.take()
    }
}

impl<W> Drop for Drain<W> {
    fn drop(&mut self) {
        let failure = self.state.lock().failure.take();
        let (pool, from) = (&self.spawner.engine.shared.name, self.spawner.options.location);
        let stranded = self.state.lock().stranded.take();
        // The pool would not run a turn, so flush on this thread. That may block, but so may the
        // blocking writer's destructor, which has to run here too.
        let flush = |mut inner: OnPool<W>| {
            catch(|| retry(|| (self.flush)(inner.get_mut()))).unwrap_or_else(panicked).err()
        };
        let unflushed = stranded.and_then(flush);
        if let Some(error) =
            failure.as_ref().and_then(StickyError::unreported).or(unflushed.as_ref())
        {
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
