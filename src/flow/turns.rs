//! Running a blocking source ahead of its reader, a turn at a time.
//!
//! A *turn* is a task that takes items from the source and writes them to the pipe. Unless the
//! source is exhausted or fails, a turn ends in one of two ways:
//!
//! - To let other tasks run, it submits the next turn, and leaves that turn's handle in
//!   `Turn::next`.
//! - When the buffer is full, it returns the source to the reader as its result. The reader submits
//!   a new turn once it has emptied half of the buffer.
//!
//! So pausing and resuming need no synchronization beyond that between a task and its handle.

use std::sync::Arc;
use std::task::Waker;
use std::{io, mem};

use tracing::Span;

use super::on_pool::{OnPool, Spawner};
use super::pipe::{Receiver, Sender, cancelled_if_interrupted, pipe};
use super::turn_clock::TurnClock;
use crate::pool::submit_without_policy;
use crate::sys::spin;
use crate::sys::sync::Mutex;
use crate::task::{Options, WhenFull, current_span};
use crate::{JoinError, JoinHandle, ThreadPool, interrupt};

pub(super) trait Source<T>: Send + 'static {
    /// Whether the source counts as started. Its turns are then continuations, which are never
    /// shed.
    fn has_begun(&self) -> bool;

    /// Writes at most `remaining_capacity` items to `out`, and returns how many. Returns `None` if
    /// the source is exhausted or the reader has gone.
    fn write(&mut self, remaining_capacity: usize, out: &Sender<T>) -> io::Result<Option<usize>>;
}

/// Why a source ended early.
pub(super) enum EarlyEnd {
    Join(JoinError),
    Io(io::Error),
}

/// The async end of a stream or reader. It follows the chain of turns, and resumes the source after
/// a pause.
pub(super) struct Turns<S, T> {
    state: State<S, T>,
    pub(super) receiver: Receiver<T>,
    pub(super) pool: ThreadPool,
}

enum State<S, T> {
    Running(Turn<S, T>),
    Paused(Box<Work<S, T>>),
    /// No more items will be written. Holds the error to yield after the buffered items, if any,
    /// until `end` takes it.
    Ended(Option<EarlyEnd>),
}

struct Turn<S, T> {
    /// The task's result is the next state, or `None` if the task has submitted another turn and
    /// stored it in `next`.
    task: JoinHandle<Option<State<S, T>>>,
    /// The following turn. It is not part of the task's result, because a slow `after_task` hook
    /// can delay that result while later turns are already running.
    next: Arc<Mutex<Option<Turn<S, T>>>>,
}

impl<S, T> Turn<S, T> {
    fn take_next(&self) -> Option<Turn<S, T>> {
        self.next.lock().take()
    }
}

/// Drops the chain of turns in a loop. Recursion could overflow the stack, because an unread source
/// with a large buffer can build a chain of any length.
impl<S, T> Drop for Turn<S, T> {
    fn drop(&mut self) {
        std::iter::successors(self.take_next(), Turn::take_next).for_each(drop);
    }
}

struct Work<S, T> {
    source: OnPool<S>,
    sender: Sender<T>,
    written: usize,
    buffer: usize,
}

impl<S: Source<T>, T: Send + 'static> Work<S, T> {
    fn submit(mut self: Box<Self>) -> Turn<S, T> {
        let has_begun = self.source.get().has_begun();
        let extras = self.source.spawner.options.extras();
        extras.is_continuation = has_begun;
        // Every turn is in the span of the first poll.
        extras.span.get_or_insert_with(|| current_span().unwrap_or_else(Span::none));
        let Spawner { engine, options } = self.source.spawner.clone();
        let next = Arc::new(Mutex::new(None));
        let link = Arc::clone(&next);
        let turn = move || match self.take_turn() {
            State::Running(next) => {
                *link.lock() = Some(next);
                None
            }
            state => Some(state),
        };
        let task = submit_without_policy(&engine, options, WhenFull::Wait, turn);
        Turn { task: task.abort_on_drop(), next }
    }

    fn take_turn(mut self: Box<Self>) -> State<S, T> {
        let (id, mut source) = (std::ptr::from_ref(&*self).addr(), self.source.take());
        let engine = &self.source.spawner.engine;
        let (mut remaining_capacity, mut clock) = (0, TurnClock::new(engine));
        let is_full = loop {
            if remaining_capacity == 0 {
                let unread = || self.sender.unread(self.written);
                // Spin briefly: a fast reader frees buffer space sooner than a new turn could
                // start.
                let stop_spinning = || unread() <= self.buffer / 2 || engine.may_have_backlog();
                if engine.shared.traits.spins && !stop_spinning() {
                    spin::for_other_end(id, self.sender.take_has_woken(), stop_spinning);
                }
                remaining_capacity = self.buffer - unread();
            }
            if remaining_capacity == 0 || !clock.may_continue() {
                break remaining_capacity == 0;
            }
            let written = interrupt::check()
                .map_or(Ok(None), |()| source.write(remaining_capacity, &self.sender));
            match written {
                Ok(Some(count)) => {
                    (remaining_capacity, self.written) =
                        (remaining_capacity - count, self.written.wrapping_add(count))
                }
                // A source may answer an interrupt by ending early.
                Ok(None) => return State::Ended(cancelled_if_interrupted().map(EarlyEnd::Join)),
                Err(error) => return State::Ended(Some(EarlyEnd::Io(error))),
            }
        };
        self.source.put(source);
        if is_full { State::Paused(self) } else { State::Running(self.submit()) }
    }
}

impl<S: Source<T>, T: Send + 'static> Turns<S, T> {
    pub(super) fn new(
        pool: &ThreadPool,
        options: Options,
        buffer: usize,
        source: S,
    ) -> Turns<S, T> {
        let ((sender, receiver), engine) = (pipe(), Arc::clone(pool.engine()));
        let work = Work {
            source: OnPool::new(source, Spawner { engine, options }),
            sender,
            written: 0,
            buffer,
        };
        Turns { state: State::Paused(Box::new(work)), receiver, pool: pool.clone() }
    }

    /// If there is nothing to read, spins briefly for the turn in progress to write an item.
    #[inline]
    pub(super) fn spin_for_item(&mut self, waker: &Waker) {
        if !self.receiver.has_item() && self.pool.engine().shared.traits.spins {
            self.keep_going(None);
            if let State::Running(turn) = &self.state {
                spin::for_result(waker, || self.receiver.has_item() || turn.task.is_finished());
            }
        }
    }

    /// Advances past the turns that have completed, and resumes a paused source once half of the
    /// buffer is free. If a turn is in progress, registers `waker` to be woken when it completes.
    pub(super) fn keep_going(&mut self, waker: Option<&Waker>) {
        loop {
            self.state = match &self.state {
                State::Running(turn) => {
                    let Turn { task, .. } = turn;
                    let has_ended = waker.map_or_else(|| task.is_finished(), |w| !task.register(w));
                    if !has_ended && waker.is_none() {
                        return;
                    }
                    match turn.take_next() {
                        Some(next) => State::Running(next),
                        None if !has_ended => return,
                        None => match task.take_if_returned().flatten() {
                            Some(state) => state,
                            // The turn failed. Leave the error in its handle until the buffered
                            // items have been read, so that a panic is reported as unobserved if
                            // the reader is dropped first.
                            None if self.receiver.has_item() => return,
                            None => State::Ended(task.take().err().map(EarlyEnd::Join)),
                        },
                    }
                }
                State::Paused(work) if work.sender.unread(work.written) <= work.buffer / 2 => {
                    let State::Paused(work) = mem::replace(&mut self.state, State::Ended(None))
                    else {
                        unreachable!("it is paused")
                    };
                    State::Running(work.submit())
                }
                _ => return,
            };
        }
    }

    /// Called when the reader has found nothing to read. Returns `None` if more items may come, in
    /// which case `waker` will be woken. Returns `Some` at the end of the stream, holding the
    /// error, if any, on the first such call.
    pub(super) fn end(&mut self, waker: &Waker) -> Option<Option<EarlyEnd>> {
        self.keep_going(Some(waker));
        match &mut self.state {
            // An item in the pipe either arrived after the reader's poll or was held back by
            // tokio's cooperative budget. In both cases a wake-up is on its way.
            State::Ended(early_end) if !self.receiver.has_item() => Some(early_end.take()),
            _ => None,
        }
    }
}
