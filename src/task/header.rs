//! The part of a task that does not depend on its closure's type.

use std::sync::Arc;
use std::sync::atomic as plain;

use tokio::runtime::Handle;
use tracing::Span;

use super::context;

use super::options::Extras;
use super::{
    ClockHold, Kind, Membership, Options, Outcome, Place, PoolShared, TaskId, TaskInfo, Timing,
};
use crate::sys::clock::{Clock, Moment};
use crate::sys::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};

/// How far the result has come. It rises under the cell's lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Pending,
    Returned,
    Panicked,
    Unrun,
    /// The handle has given the result out.
    Taken,
}

/// A bit added to the phase if the worker that set it goes on to call a waker.
const HAD_WAKER: u8 = 0x80;

/// What should happen to the result, and to the task when its handle drops.
#[derive(Clone, Copy)]
pub(crate) enum Interest {
    Joining,
    AbortOnDrop,
    Detached,
}

#[derive(Clone, Copy)]
pub(crate) enum Flag {
    /// A worker is blocked joining the task, and must hear when it is queued.
    JoinedByWorker = 1,
    /// Shedding it would leave a hole in its key's order, or in a `map`.
    Spared = 2,
    /// Its key had other tasks in the pool when it came, or it is of a `map` in a pool that sheds.
    Follows = 4,
    /// It is in the list of those that newcomers may overtake (see `stores::queue`).
    Behind = 8,
}

pub(crate) struct Header {
    pub(crate) id: TaskId,
    pub(crate) priority: i32,
    pub(crate) pool: Arc<PoolShared>,
    pub(crate) runtime: Option<Handle>,
    pub(crate) kind: Kind,
    extras: Option<Box<Extras>>,
    place: AtomicU64,
    phase: AtomicU8,
    interrupted: AtomicBool,
    /// A bit for each `Flag`. They are written only under the pool's lock.
    flags: plain::AtomicU8,
    /// An `Interest`. Only the handle writes it, and `Detached` only under the cell's lock.
    interest: plain::AtomicU8,
}

impl Header {
    #[inline(always)]
    pub(crate) fn new<F: 'static>(pool: Arc<PoolShared>, options: Options, now: Clock) -> Header {
        let Options { priority, location, kind, flags, mut extras } = options;
        let runtime = if pool.traits.lender.is_some() { None } else { Handle::try_current().ok() };
        if let Some(extras) = extras.as_mut().filter(|extras| extras.timing.is_set()) {
            extras.timing.submit(now());
        }
        if pool.holds_clock() {
            let extras = extras.get_or_insert_default();
            if !extras.timing.is_scheduled() {
                *extras.hold.lock() = pool.hold_clock(runtime.as_ref());
            }
        }
        Header {
            id: TaskId::next(),
            priority,
            pool,
            runtime,
            kind: kind.unwrap_or_else(|| Kind::of::<F>(location)),
            extras,
            place: AtomicU64::new(Place::Unowned.pack()),
            phase: AtomicU8::new(Phase::Pending as u8),
            interrupted: AtomicBool::new(false),
            flags: plain::AtomicU8::new(flags),
            interest: plain::AtomicU8::new(Interest::Joining as u8),
        }
    }

    pub(crate) fn info(&self) -> TaskInfo {
        let name = self.extras.as_ref().and_then(|extras| extras.name.clone());
        TaskInfo {
            id: self.id,
            name,
            priority: self.priority,
            location: self.kind.location(),
            running_for: None,
            thread: None,
        }
    }

    /// The span that the submitter chose, which may be none, or else the current one.
    #[inline]
    pub(super) fn take_span(&mut self) -> Option<Span> {
        match self.extras.as_mut().and_then(|extras| extras.span.take()) {
            Some(chosen) => Some(chosen).filter(|span| !span.is_disabled()),
            None => context::current_span(),
        }
    }

    #[inline]
    pub(crate) fn timing(&self) -> Option<&Timing> {
        Some(&self.extras.as_ref()?.timing).filter(|timing| timing.is_set())
    }

    pub(crate) fn is_series(&self) -> bool {
        self.timing().is_some_and(Timing::is_series)
    }

    #[inline]
    pub(crate) fn lane(&self) -> Option<&Membership> {
        self.extras.as_ref()?.lane.as_ref()
    }

    pub(crate) fn is_continuation(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.is_continuation)
    }

    pub(crate) fn is_owed(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.is_owed)
    }

    /// Whether it is a call that overload has a say in. A scheduled task was accepted long ago, and
    /// cutting a stream short would waste its earlier turns.
    pub(crate) fn is_call(&self) -> bool {
        self.extras.as_ref().is_none_or(|e| !e.timing.is_scheduled() && !e.is_continuation)
    }

    /// Whether overload may cost the task its run. Once false, it stays so.
    pub(crate) fn is_sheddable(&self) -> bool {
        let has_begun = self.extras.as_ref().and_then(|extras| extras.has_begun.as_ref());
        self.is_call()
            && !self.has(Flag::Spared)
            && !has_begun.is_some_and(|flag| flag.load(Ordering::Relaxed))
    }

    /// For a stream, when its current item began. `Moment::NEVER` while it waits for its reader.
    pub(crate) fn item_began(&self) -> Moment {
        Moment(self.extras.as_ref().map_or(0, |extras| extras.item_began.load(Ordering::Relaxed)))
    }

    pub(crate) fn set_item_began(&self, at: Moment) {
        self.extras.iter().for_each(|extras| extras.item_began.store(at.0, Ordering::Relaxed));
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<Moment> {
        self.timing()?.deadline()
    }

    #[inline]
    pub(crate) fn is_overdue(&self, now: impl FnOnce() -> Moment) -> bool {
        self.deadline().is_some_and(|deadline| deadline <= now())
    }

    /// Hands the task's hold on a paused clock to whoever ends it. A scheduled task has none
    /// until it runs.
    #[inline]
    pub(crate) fn take_hold(&self) -> Option<ClockHold> {
        self.extras.as_ref().filter(|_| self.pool.holds_clock())?.hold.lock().take()
    }

    /// Drops the hold while the task waits for room, since whoever has the room may be waiting
    /// for the clock, and takes it again once the task is admitted.
    ///
    /// The submitter and the admitting thread race to call this. Reading the place under the
    /// hold's lock makes the last call right.
    pub(crate) fn update_hold(&self) {
        let Some(extras) = self.extras.as_ref().filter(|_| self.pool.holds_clock()) else { return };
        let mut spare = self.pool.hold_clock(self.runtime.as_ref());
        let mut hold = extras.hold.lock();
        match self.place() {
            Place::Waiting(_) | Place::Overflow(_) => *hold = None,
            Place::Held(_) | Place::Parked(_) | Place::Queued(_) | Place::Starting(_) => {
                std::mem::swap(&mut *hold, &mut spare)
            }
            _ => {}
        }
    }

    #[inline]
    pub(crate) fn place(&self) -> Place {
        Place::unpack(self.place.load(Ordering::Acquire))
    }

    #[inline]
    pub(crate) fn set_place(&self, place: Place) {
        self.place.store(place.pack(), Ordering::Release);
    }

    #[inline]
    pub(super) fn is_in(&self, phase: Phase) -> bool {
        self.phase.load(Ordering::Acquire) & !HAD_WAKER == phase as u8
    }

    #[inline]
    pub(super) fn set_phase(&self, phase: Phase) {
        self.phase.store(phase as u8, Ordering::Release);
    }

    #[inline]
    pub(super) fn set_phase_and_wake(&self, phase: Phase) {
        self.phase.store(phase as u8 + HAD_WAKER, Ordering::Release);
    }

    /// No result has been published.
    #[inline]
    pub(crate) fn is_pending(&self) -> bool {
        self.is_in(Phase::Pending)
    }

    /// The result is published, and its worker has no waker to call.
    pub(crate) fn has_finished_quietly(&self) -> bool {
        self.outcome().is_some() && self.phase.load(Ordering::Acquire) < HAD_WAKER
    }

    /// How the closure ended, once the result is published and until it is taken.
    #[inline]
    pub(crate) fn outcome(&self) -> Option<Outcome> {
        match self.phase.load(Ordering::Acquire) & !HAD_WAKER {
            phase if phase == Phase::Returned as u8 => Some(Outcome::Returned),
            phase if phase == Phase::Panicked as u8 => Some(Outcome::Panicked),
            _ => None,
        }
    }

    pub(crate) fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Acquire)
    }

    pub(crate) fn set_interrupted(&self, on: bool) {
        self.interrupted.store(on, Ordering::Release);
    }

    #[inline]
    pub(crate) fn has(&self, flag: Flag) -> bool {
        self.flags.load(Ordering::Relaxed) & flag as u8 != 0
    }

    #[inline]
    pub(crate) fn set(&self, flag: Flag, on: bool) {
        let others = self.flags.load(Ordering::Relaxed) & !(flag as u8);
        self.flags.store(if on { others | flag as u8 } else { others }, Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn has_interest(&self, interest: Interest) -> bool {
        self.interest.load(Ordering::Relaxed) == interest as u8
    }

    #[inline]
    pub(crate) fn set_interest(&self, interest: Interest) {
        self.interest.store(interest as u8, Ordering::Relaxed);
    }
}
