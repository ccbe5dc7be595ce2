//! Running a blocking source ahead of its reader, a turn at a time.
//!
//! Each turn is a task. It either submits the next and leaves a link to that, or returns the
//! source to the reader, which submits a turn when it has made room. So a pause needs no
//! agreement between the two threads beyond that of any task and its handle.

use std::sync::Arc;
use std::task::Waker;
use std::{io, mem};

use tracing::Span;

use super::on_pool::{Home, OnPool};
use super::pipe::{Receiver, Sender, cancelled_if_interrupted, pipe};
use super::turn_clock::TurnClock;
use crate::pool::submit_without_policy;
use crate::sys::spin;
use crate::sys::sync::Mutex;
use crate::task::{Options, WhenFull, current_span};
use crate::{JoinError, JoinHandle, ThreadPool, interrupt};

pub(super) trait Source<T>: Send + 'static {
    /// If so, overload may no longer refuse it a turn.
    fn has_begun(&self) -> bool;

    /// Writes at most `room` items and says how many. `None` when there are no more.
    fn write(&mut self, room: usize, out: &Sender<T>) -> io::Result<Option<usize>>;
}

/// Why a source ended early.
pub(super) enum Cut {
    Join(JoinError),
    Io(io::Error),
}

/// The reader's end.
pub(super) struct Turns<S, T> {
    state: State<S, T>,
    pub(super) receiver: Receiver<T>,
    pub(super) pool: ThreadPool,
}

enum State<S, T> {
    Running(Turn<S, T>),
    Paused(Box<Work<S, T>>),
    /// No more items will be written. It holds the error that follows them, until that is taken.
    Ended(Option<Cut>),
}

struct Turn<S, T> {
    /// Its result is the next state, unless it has filled `next`.
    task: JoinHandle<Option<State<S, T>>>,
    /// Not in the result, which a hook can hold up while later turns run.
    next: Arc<Mutex<Option<Turn<S, T>>>>,
}

impl<S, T> Turn<S, T> {
    fn take_next(&self) -> Option<Turn<S, T>> {
        self.next.lock().take()
    }
}

/// In a loop, since an unread source with a large buffer can have any number of links.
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
        let extras = self.source.home.options.extras();
        extras.is_continuation = has_begun;
        // Every turn is in the span of the first poll.
        extras.span.get_or_insert_with(|| current_span().unwrap_or_else(Span::none));
        let Home { engine, options } = self.source.home.clone();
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
        let engine = &self.source.home.engine;
        let (mut room, mut clock) = (0, TurnClock::new(engine));
        let is_full = loop {
            if room == 0 {
                let unread = || self.sender.unread(self.written);
                // A reader that is keeping up makes room sooner than a new turn could start.
                let is_over = || unread() <= self.buffer / 2 || engine.may_have_backlog();
                if engine.shared.traits.spins && !is_over() {
                    spin::for_other_end(id, self.sender.take_has_woken(), is_over);
                }
                room = self.buffer - unread();
            }
            if room == 0 || !clock.may_go_on() {
                break room == 0;
            }
            let written =
                interrupt::check().map_or(Ok(None), |()| source.write(room, &self.sender));
            match written {
                Ok(Some(count)) => {
                    (room, self.written) = (room - count, self.written.wrapping_add(count))
                }
                // A source may answer an interrupt by ending early.
                Ok(None) => return State::Ended(cancelled_if_interrupted().map(Cut::Join)),
                Err(error) => return State::Ended(Some(Cut::Io(error))),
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
            source: OnPool::new(source, Home { engine, options }),
            sender,
            written: 0,
            buffer,
        };
        Turns { state: State::Paused(Box::new(work)), receiver, pool: pool.clone() }
    }

    /// Gives a turn that is in progress a moment to write, if there is nothing to read.
    #[inline]
    pub(super) fn spin_for_item(&mut self, waker: &Waker) {
        if !self.receiver.has_item() && self.pool.engine().shared.traits.spins {
            self.keep_going(None);
            if let State::Running(turn) = &self.state {
                spin::for_result(waker, || self.receiver.has_item() || turn.task.is_finished());
            }
        }
    }

    /// Catches up with the turns that have ended, and resumes once half the buffer is free. If a
    /// turn is in progress, `waker` hears of its end.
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
                            // A panic stays in its handle, which reports it if it is never read.
                            None if self.receiver.has_item() => return,
                            None => State::Ended(task.take().err().map(Cut::Join)),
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

    /// For a reader that has found nothing to read: the end, with its error the first time. `None`
    /// if more may come, and `waker` then hears of it.
    pub(super) fn end(&mut self, waker: &Waker) -> Option<Option<Cut>> {
        self.keep_going(Some(waker));
        match &mut self.state {
            // Otherwise an item has come since, or the budget is spent. Either wakes the reader.
            State::Ended(cut) if !self.receiver.has_item() => Some(cut.take()),
            _ => None,
        }
    }
}
