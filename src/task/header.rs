//! The part of a task that does not depend on its closure's type.

use std::borrow::Cow;
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic as plain;
use std::time::Duration;

use tokio::runtime::Handle;

use super::{ClockHold, Outcome, PoolShared, Schedule, TaskId, TaskInfo, Timing};
use crate::error::Unrun;
use crate::sys::clock::{Clock, Moment, STAMPS};
use crate::sys::sync::Mutex;
use crate::sys::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};

/// Who has custody of a task. It changes only under the pool's lock, which therefore decides
/// between a start and a cancellation, except for a `Unowned` task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// Not submitted yet, or held by a user as a [`Task`](super::Task).
    Unowned,
    /// Waiting for its due time.
    Scheduled,
    /// At this position in the level of its priority.
    Queued(u64),
    /// The first task of the starting worker in this slot.
    Starting(usize),
    /// Started by the worker in this slot, and not yet counted as completed.
    Running(usize),
    /// The same, for a worker that is joining it.
    Inline,
    /// It will not run, for this reason. Anyone may publish that.
    Dropping(Unrun),
    /// Counted as completed, or given back to its submitter.
    Ended,
}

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

/// What a submitter says about a task.
#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub(crate) priority: i32,
    pub(crate) location: &'static Location<'static>,
    rare: Option<Box<Rare>>,
}

/// The options that few tasks have.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rare {
    pub(crate) name: Option<Cow<'static, str>>,
    pub(crate) delay: Duration,
    pub(crate) schedule: Schedule,
    pub(crate) limit: Option<Duration>,
}

impl Options {
    #[inline]
    #[track_caller]
    pub(crate) fn here() -> Options {
        Options { priority: 0, location: Location::caller(), rare: None }
    }

    pub(crate) fn rare(&mut self) -> &mut Rare {
        self.rare.get_or_insert_default()
    }
}

/// What few tasks have, kept out of line so that the others stay small.
struct Extras {
    name: Option<Cow<'static, str>>,
    timing: Option<Timing>,
    hold: Option<Mutex<Option<ClockHold>>>,
}

impl Extras {
    #[cold]
    fn new(rare: Option<Box<Rare>>, pool: &PoolShared, now: Clock<'_>) -> Box<Extras> {
        let Rare { name, delay, schedule, limit } = *rare.unwrap_or_default();
        let is_scheduled = schedule != Schedule::Now;
        let timing =
            (is_scheduled || limit.is_some()).then(|| Timing::new(now() + delay, schedule, limit));
        let hold =
            if is_scheduled { None } else { pool.hold_clock(Handle::try_current().ok().as_ref()) };
        Box::new(Extras { name, timing, hold: hold.map(Some).map(Mutex::new) })
    }
}

pub(crate) struct Header {
    pub(crate) id: TaskId,
    pub(crate) priority: i32,
    pub(crate) pool: Arc<PoolShared>,
    pub(crate) runtime: Option<Handle>,
    created: [Moment; STAMPS],
    location: &'static Location<'static>,
    extras: Option<Box<Extras>>,
    place: AtomicU64,
    phase: AtomicU8,
    interrupted: AtomicBool,
    /// A worker is blocked joining this task, and must hear when it is queued. The pool's lock
    /// orders this flag.
    joined_by_worker: plain::AtomicBool,
    /// An `Interest`. Only the handle writes it, and `Detached` only under the cell's lock.
    interest: plain::AtomicU8,
}

impl Header {
    #[inline(always)]
    pub(crate) fn new(pool: Arc<PoolShared>, options: Options, now: Clock<'_>) -> Header {
        let Options { priority, location, rare } = options;
        let extras = (rare.is_some() || pool.holds_clock()).then(|| Extras::new(rare, &pool, now));
        Header {
            id: TaskId::next(),
            priority,
            pool,
            runtime: Handle::try_current().ok(),
            created: [(); STAMPS].map(|()| now()),
            location,
            extras,
            place: AtomicU64::new(0),
            phase: AtomicU8::new(Phase::Pending as u8),
            interrupted: AtomicBool::new(false),
            joined_by_worker: plain::AtomicBool::new(false),
            interest: plain::AtomicU8::new(Interest::Joining as u8),
        }
    }

    pub(crate) fn info(&self) -> TaskInfo {
        let name = match &self.extras {
            Some(extras) => extras.name.clone(),
            None => None,
        };
        TaskInfo { id: self.id, name, priority: self.priority, location: self.location }
    }

    #[inline]
    pub(crate) fn timing(&self) -> Option<&Timing> {
        self.extras.as_ref()?.timing.as_ref()
    }

    pub(crate) fn is_series(&self) -> bool {
        self.timing().is_some_and(Timing::is_series)
    }

    pub(crate) fn is_scheduled(&self) -> bool {
        self.timing().is_some_and(Timing::is_scheduled)
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<Moment> {
        self.timing()?.deadline()
    }

    #[inline]
    pub(crate) fn is_overdue(&self, now: Clock<'_>) -> bool {
        self.deadline().is_some_and(|deadline| deadline <= now())
    }

    /// When the task began to wait for a thread.
    pub(crate) fn ready_at(&self) -> Moment {
        self.timing().map(Timing::due).or(self.created.first().copied()).unwrap_or_default()
    }

    /// Hands the task's hold on a paused clock to whoever ends it. A scheduled task has none
    /// until it runs.
    #[inline]
    pub(crate) fn take_hold(&self) -> Option<ClockHold> {
        self.extras.as_ref()?.hold.as_ref()?.lock().take()
    }

    /// Takes the hold again, for a task that gave it up while it waited for room.
    pub(crate) fn renew_hold(&self) {
        if let Some(Extras { hold: Some(slot), .. }) = self.extras.as_deref() {
            let hold = self.pool.hold_clock(self.runtime.as_ref());
            *slot.lock() = hold;
        }
    }

    #[inline]
    pub(crate) fn place(&self) -> Place {
        let word = self.place.load(Ordering::Acquire);
        let index = word >> 3;
        match word & 7 {
            0 => Place::Unowned,
            1 => Place::Scheduled,
            2 => Place::Queued(index),
            3 => Place::Starting(index as usize),
            4 => Place::Running(index as usize),
            5 => Place::Inline,
            6 => Place::Dropping(Unrun::ALL[index as usize]),
            _ => Place::Ended,
        }
    }

    #[inline]
    pub(crate) fn set_place(&self, place: Place) {
        let (tag, index) = match place {
            Place::Unowned => (0, 0),
            Place::Scheduled => (1, 0),
            Place::Queued(position) => (2, position),
            Place::Starting(slot) => (3, slot as u64),
            Place::Running(slot) => (4, slot as u64),
            Place::Inline => (5, 0),
            Place::Dropping(why) => (6, why.index()),
            Place::Ended => (7, 0),
        };
        self.place.store((index << 3) + tag, Ordering::Release);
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

    pub(crate) fn is_joined_by_worker(&self) -> bool {
        self.joined_by_worker.load(Ordering::Relaxed)
    }

    pub(crate) fn set_joined_by_worker(&self) {
        self.joined_by_worker.store(true, Ordering::Relaxed);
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
