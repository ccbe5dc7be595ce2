//! What a transition asks the engine to do once the lock is released.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::task::Waker;

use super::workers::Launch;
use crate::TaskInfo;
use crate::error::Unrun;
use crate::sys::signal::Signal;
use crate::sys::wakers;
use crate::task::TaskRef;
use crate::task::exit::Origin;

/// An action that may run user code, and so may take any length of time.
pub(crate) enum Effect {
    /// Spawn a worker's thread.
    Start(Launch),
    Wake(Waker),
    /// Drop the closure and resolve the handle. Termination is blocked until that is done.
    End(TaskRef, Unrun),
    /// Call `on_stuck_task`. Termination is blocked until that is done.
    ReportStuck(Box<TaskInfo>),
    /// Fire the callbacks of a task whose interrupt flag is set.
    Interrupt(TaskRef),
    /// Wake whoever waits on the handle of this unfinished task: a worker that may now have to run
    /// the task itself, or a caller of `enqueue` that has its answer.
    WakeJoiner(TaskRef),
    /// Make sure that this runtime has a guard, because a hold on it has been counted.
    EnsureGuard(Arc<Origin>),
    /// Release the hold that the pool's leaving workers had on this runtime.
    ReleaseExit(Arc<Origin>),
    /// Log that the CPU limit is off, unless that has been logged before.
    LogLimitOff(io::Error),
    /// Tell the pools that share the CPU limit that it is throttling tasks.
    AlertPeers,
    AnnounceIdle,
    /// Start a reaper, to join the threads that have exited.
    Reap,
    /// Go through `Tidying` to `Terminated`.
    Terminate,
}

/// The effects of a transition. The engine raises the signals and starts the timer before the
/// `slow` effects, so that slow user code holds up no other thread.
#[derive(Default)]
pub(crate) struct Effects {
    pub(crate) signals: SmallQueue<Arc<Signal>>,
    /// Wakers that cannot stall, and so need not be among the `slow` effects.
    pub(crate) prompt_wakers: SmallQueue<Waker>,
    pub(crate) start_timer: bool,
    /// This thread is on watch for the timer, or is a spare for that. It must not call the metrics
    /// recorder, which is user code and could make timers late.
    pub(crate) is_keeping_time: bool,
    pub(crate) slow: SmallQueue<Effect>,
}

impl Effects {
    pub(crate) fn raise(&mut self, signal: Arc<Signal>) {
        self.signals.push(signal);
    }

    #[inline]
    pub(crate) fn wake(&mut self, waker: Waker) {
        if wakers::is_prompt(&waker) {
            self.prompt_wakers.push(waker);
        } else {
            self.push(Effect::Wake(waker));
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, effect: Effect) {
        let is_start = |effect: &Effect| matches!(effect, Effect::Start(_));
        if is_start(&effect) {
            // Tasks are waiting for this thread, so it goes ahead of wakers and destructors, which
            // might stall.
            self.slow.push_after(is_start, effect);
        } else {
            self.slow.push(effect);
        }
    }

    /// Whether carrying these effects out may run user code.
    pub(crate) fn may_stall(&self) -> bool {
        !self.slow.is_empty()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.signals.is_empty()
            && self.prompt_wakers.is_empty()
            && !self.start_timer
            && self.slow.is_empty()
    }
}

/// A queue whose first item needs no allocation, since most transitions have one effect or none.
pub(crate) struct SmallQueue<T> {
    first: Option<T>,
    #[expect(clippy::box_collection, reason = "one word to set and to check, instead of four")]
    rest: Option<Box<VecDeque<T>>>,
}

impl<T> Default for SmallQueue<T> {
    fn default() -> SmallQueue<T> {
        SmallQueue { first: None, rest: None }
    }
}

impl<T> SmallQueue<T> {
    fn push(&mut self, item: T) {
        match self.first {
            None => self.first = Some(item),
            Some(_) => self.rest.get_or_insert_default().push_back(item),
        }
    }

    /// Inserts `item` after the items for which `is_ahead` is true, which must all be at the front.
    fn push_after(&mut self, is_ahead: impl Fn(&T) -> bool, item: T) {
        if self.first.as_ref().is_some_and(&is_ahead) {
            let rest = self.rest.get_or_insert_default();
            rest.insert(rest.partition_point(is_ahead), item);
        } else if let Some(second) = self.first.replace(item) {
            self.rest.get_or_insert_default().push_front(second);
        }
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        let first = self.first.take()?;
        if let Some(rest) = &mut self.rest {
            self.first = rest.pop_front();
        }
        Some(first)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.first.iter().chain(self.rest.as_deref().into_iter().flatten())
    }
}
