//! Running a blocking source ahead of its reader, a turn at a time.
//!
//! A *turn* is a task that takes items from the source and writes them to the pipe. Unless the
//! source is exhausted or fails, a turn ends in one of two ways:
//!
//! - To let other tasks run, it submits the next turn, and leaves that turn's handle in
//!   `Turn::next`.
//! - When the buffer is full, or after one read on demand, it returns the source to the reader as
//!   its result. The reader submits a new turn once it has freed enough of the buffer.
//!
//! So pausing and resuming need no synchronization beyond that between a task and its handle.

use std::sync::Arc;
use std::task::{Poll, Waker};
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

    /// How much of the buffer must be free for a call of `write`.
    fn least_capacity(&self) -> usize {
        1
    }

    /// Whether a turn goes on after it has written something.
    fn runs_ahead(&self) -> bool {
        true
    }

    /// Writes at most `remaining_capacity` items to `out`, and returns how many. Returns `None` if
    /// the source is exhausted or the reader has gone. A reader counts bytes instead of items.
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
    /// until `poll_end` takes it.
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
        let mut next = self.take_next();
        while let Some(turn) = next {
            next = turn.take_next();
        }
    }
}

struct Work<S, T> {
    source: OnPool<S>,
    sender: Sender<T>,
    written: usize,
    buffer: usize,
}

impl<S: Source<T>, T: Send + 'static> Work<S, T> {
    fn remaining_capacity(&self) -> usize {
        self.buffer - self.sender.unread(self.written)
    }

    /// Whether a source that has filled the buffer should go on. It waits until half of the buffer
    /// is free, so that it is not resumed for each item.
    fn may_resume(&self, source: &S) -> bool {
        self.remaining_capacity() >= self.buffer.div_ceil(2).max(source.least_capacity())
    }

    fn submit(mut self: Box<Self>) -> Turn<S, T> {
        let has_begun = self.source.get().has_begun();
        let extras = self.source.spawner.options.extras();
        extras.is_continuation = has_begun;
        extras.is_read = true;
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
        let id = std::ptr::from_ref(&*self).addr();
        let mut source = self.source.take();
        let engine = &self.source.spawner.engine;
        let mut remaining_capacity = 0;
        let mut clock = TurnClock::new(engine);
        let pauses = loop {
            if remaining_capacity < source.least_capacity() {
                // Spin briefly: a fast reader frees buffer space sooner than a new turn could
                // start.
                let stop_spinning = || self.may_resume(&source) || engine.may_have_backlog();
                if engine.shared.traits.spins && !stop_spinning() {
                    spin::for_other_end(id, self.sender.take_has_woken(), stop_spinning);
                }
                remaining_capacity = self.remaining_capacity();
                if remaining_capacity < source.least_capacity() {
                    break true;
                }
            }
            if clock.begin_item().is_break() {
                break false;
            }
            let written = if interrupt::is_requested() {
                Ok(None)
            } else {
                source.write(remaining_capacity, &self.sender)
            };
            match written {
                Ok(Some(count)) => {
                    remaining_capacity -= count;
                    self.written = self.written.wrapping_add(count);
                    if count > 0 && !source.runs_ahead() {
                        break true;
                    }
                }
                // A source may answer an interrupt by ending early.
                Ok(None) => return State::Ended(cancelled_if_interrupted().map(EarlyEnd::Join)),
                Err(error) => return State::Ended(Some(EarlyEnd::Io(error))),
            }
        };
        self.source.put(source);
        if pauses { State::Paused(self) } else { State::Running(self.submit()) }
    }
}

impl<S: Source<T>, T: Send + 'static> Turns<S, T> {
    pub(super) fn new(
        pool: &ThreadPool,
        options: Options,
        buffer: usize,
        source: S,
    ) -> Turns<S, T> {
        let (sender, receiver) = pipe();
        let work = Work {
            source: OnPool::new(source, Spawner::new(pool, options)),
            sender,
            written: 0,
            buffer,
        };
        Turns { state: State::Paused(Box::new(work)), receiver, pool: pool.clone() }
    }

    /// If there is nothing to read, spins briefly for the turn in progress to write an item.
    pub(super) fn spin_for_item(&mut self, waker: &Waker) {
        if !self.receiver.has_item() && self.pool.engine().shared.traits.spins {
            self.keep_going(None);
            if let State::Running(turn) = &self.state {
                spin::for_result(waker, || self.receiver.has_item() || turn.task.is_finished());
            }
        }
    }

    /// Advances past the turns that have completed, and resumes a paused source if it
    /// `may_resume`. If a turn is in progress, registers `waker` to be woken when it completes.
    pub(super) fn keep_going(&mut self, waker: Option<&Waker>) {
        loop {
            self.state = match &self.state {
                State::Running(turn) => {
                    let task = &turn.task;
                    let has_ended = match waker {
                        Some(waker) => !task.register(waker),
                        None => task.is_finished(),
                    };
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
                            None if waker.is_none() || self.receiver.has_item() => return,
                            None => State::Ended(task.take().err().map(EarlyEnd::Join)),
                        },
                    }
                }
                State::Paused(work) if work.may_resume(work.source.get()) => {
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

    /// Polls for the end of the stream, once the reader has found nothing to read. It is pending
    /// while more items may come. The first poll that is ready takes the error, if there is one.
    pub(super) fn poll_end(&mut self, waker: &Waker) -> Poll<Option<EarlyEnd>> {
        self.keep_going(Some(waker));
        match &mut self.state {
            // An item in the pipe either arrived after the reader's poll or was delayed by
            // tokio's cooperative budget. In both cases a wake-up is on its way.
            State::Ended(early_end) if !self.receiver.has_item() => Poll::Ready(early_end.take()),
            _ => Poll::Pending,
        }
    }
}
