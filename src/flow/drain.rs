//! The pool's side of a writer: turns that drain its pipe into the blocking `Write`.
//!
//! **While the pipe has bytes, or a flush is wanted, the pool has a turn.** A stream's turns are kept
//! going by its reader, but these must outlast their writer, so the two ends share their state.

use std::io::{self, Write};
use std::mem;
use std::sync::Arc;
use std::task::Waker;

use super::failure::Failure;
use super::on_pool::{Home, OnPool};
use super::pipe::{Receiver, Sender, cancelled_if_interrupted, pipe};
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
    home: Home,
    /// Functions, so that a `Writer` needs none of their bounds.
    flush: fn(&mut W) -> io::Result<()>,
    submit: fn(&Arc<Drain<W>>, WhenFull),
}

pub(super) struct State<W> {
    /// `None` while a turn is running, and after a failure.
    work: Option<Work<W>>,
    /// What is left of it if the pool would not give it a turn, to be flushed in the end.
    stranded: Option<OnPool<W>>,
    has_turn: bool,
    pub(super) waker: Option<Waker>,
    /// That waker waits for room, and not for a flush.
    pub(super) wants_room: bool,
    /// It is cleared when a flush has followed the last byte in the pipe.
    pub(super) wants_flush: bool,
    /// The writer has gone, so the last turn drops the `Write`.
    is_abandoned: bool,
    pub(super) failure: Option<Failure>,
}

struct Work<W> {
    /// First, so that the pipe is closed before a destructor that may block.
    receiver: Receiver<u8>,
    inner: OnPool<W>,
}

/// A turn that the pool has. If it is dropped unrun, the bytes that it stood for are lost.
struct Promised<W>(Option<Arc<Drain<W>>>);

impl<W> Promised<W> {
    fn claim(&mut self) -> Option<Arc<Drain<W>>> {
        self.0.take()
    }
}

impl<W> Drop for Promised<W> {
    fn drop(&mut self) {
        let Some(drain) = self.claim() else { return };
        let mut failure =
            Failure::new(io::Error::other("the pool has shut down, or has no thread"));
        let Some(Work { inner, receiver }) = drain.state.lock().work.take() else { return };
        if !receiver.has_item() {
            // Only a flush was missed, and that is still to come, so there is nothing to log.
            failure.report();
        }
        drain.state.lock().stranded = Some(inner);
        drain.fail(failure);
    }
}

impl<W: Write + Send + 'static> Drain<W> {
    pub(super) fn new(mut home: Home, buffer: usize, inner: W) -> (Arc<Drain<W>>, Sender<u8>) {
        home.options.extras().is_continuation = true;
        let (sender, receiver) = pipe();
        let work = Some(Work { inner: OnPool::new(inner, home.clone()), receiver });
        home.options.extras().is_owed = true;
        let (waker, wants_flush, failure) = (None, false, None);
        let state = Mutex::new(State {
            work,
            stranded: None,
            has_turn: false,
            waker,
            wants_room: false,
            wants_flush,
            is_abandoned: false,
            failure,
        });
        let (flush, submit) = (W::flush, Drain::submit);
        (Arc::new(Drain { state, buffer, home, flush, submit }), sender)
    }

    fn submit(self: &Arc<Self>, when_full: WhenFull) {
        let mut promised = Promised(Some(Arc::clone(self)));
        let turn = move || promised.claim().into_iter().for_each(|drain| drain.take_turn());
        submit_without_policy(&self.home.engine, self.home.options.clone(), when_full, turn);
    }

    fn take_turn(self: &Arc<Self>) {
        let Some(mut work) = self.state.lock().work.take() else { return };
        let (engine, mut has_flushed) = (&self.home.engine, false);
        let (mut clock, mut has_woken) = (TurnClock::new(engine), false);
        loop {
            // The writer adds bytes, or asks for a flush, before it looks for a turn under this lock.
            let mut state = self.state.lock();
            if mem::take(&mut has_flushed) && !work.receiver.has_item() {
                state.wants_flush = false;
            }
            let (has_bytes, wants_flush) = (work.receiver.has_item(), state.wants_flush);
            if !has_bytes && !wants_flush {
                return Drain::pause(state, work);
            }
            let wakes = state.wants_room;
            let waker = state.waker.take_if(|_| wakes);
            drop(state);
            has_woken |= waker.is_some();
            waker.into_iter().for_each(contain::wake);
            if has_bytes && !clock.may_go_on() {
                self.state.lock().work = Some(work);
                return self.submit(WhenFull::Follow);
            }
            match catch(|| self.call_inner(&mut work, has_bytes)).unwrap_or_else(panicked) {
                Ok(()) => has_flushed = !has_bytes,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    self.fail(Failure::new(error));
                    return drop_contained(work);
                }
            }
            // A writer that is keeping up has more sooner than a new turn could start.
            let is_over = || work.receiver.has_item() || engine.may_have_backlog();
            if engine.shared.traits.spins && !is_over() && !self.is_waited_for() {
                spin::for_other_end(Arc::as_ptr(self).addr(), mem::take(&mut has_woken), is_over);
            }
        }
    }

    fn is_waited_for(&self) -> bool {
        let state = self.state.lock();
        state.wants_flush || state.waker.is_some()
    }

    /// Writes some bytes, or else flushes.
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
        // With half of the buffer in each write, the caller fills one while the other goes out.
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

    /// The caller then closes the pipe.
    fn fail(&self, failure: Failure) {
        let mut state = self.state.lock();
        state.failure = Some(failure);
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(contain::wake);
    }

    /// Restores the invariant. After a failure `has_turn` stays set, so there are no more.
    pub(super) fn see_to_turn(self: &Arc<Self>) {
        if !mem::replace(&mut self.state.lock().has_turn, true) {
            (self.submit)(self, WhenFull::Wait);
        }
    }

    /// For a writer that is being dropped.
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

    /// For a writer that has flushed, and so has no turn.
    pub(super) fn take_inner(&self) -> W {
        let work = self.state.lock().work.take();
        work.expect("a flush ends in a pause").inner.take()
    }
}

impl<W> Drop for Drain<W> {
    fn drop(&mut self) {
        let failure = self.state.lock().failure.take();
        let (pool, from) = (&self.home.engine.shared.name, self.home.options.location);
        let stranded = self.state.lock().stranded.take();
        // The pool has shut down, so this thread flushes. The destructor may block it as long.
        let flush = |mut inner: OnPool<W>| {
            catch(|| retry(|| (self.flush)(inner.get_mut()))).unwrap_or_else(panicked).err()
        };
        let unflushed = stranded.and_then(flush);
        if let Some(error) = failure.as_ref().and_then(Failure::unreported).or(unflushed.as_ref()) {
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
