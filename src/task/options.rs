//! What a submitter says about a task.

use std::borrow::Cow;
use std::fmt;
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tracing::Span;

use super::{ClockHold, Flag, Kind, Membership, Timing};
use crate::sys::sync::Mutex;

/// What a submission wants when the pool is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WhenFull {
    /// The rejection policy decides.
    Policy,
    /// To be refused.
    Try,
    /// To wait in line.
    Wait,
    /// It brings a permit, which was granted for this kind, so there is room.
    Permit(Kind),
    /// To be accepted anyway, since it only finishes what the pool has begun.
    Exceed,
    /// To wait in line, or after a graceful shutdown to be accepted. It follows its submitter, which
    /// is a running task.
    Follow,
}

#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub(crate) priority: i32,
    pub(crate) location: &'static Location<'static>,
    /// Set where the task's closure only wraps the user's.
    pub(super) kind: Option<Kind>,
    /// The `Flag`s that the task begins with.
    pub(super) flags: u8,
    pub(super) extras: Option<Box<Extras>>,
}

impl Options {
    #[inline]
    #[track_caller]
    pub(crate) fn here() -> Options {
        Options { priority: 0, location: Location::caller(), kind: None, flags: 0, extras: None }
    }

    /// `here`, for tasks that wrap a closure of type `F`.
    #[track_caller]
    pub(crate) fn around<F: 'static>() -> Options {
        Options::here().wrapping::<F>()
    }

    pub(crate) fn set(&mut self, flag: Flag) {
        self.flags |= flag as u8;
    }

    pub(crate) fn wrapping<F: 'static>(self) -> Options {
        Options { kind: Some(Kind::of::<F>(self.location)), ..self }
    }

    #[inline]
    pub(crate) fn extras(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }
}

/// What a bare task has no room for. The builder fills the box, and the task takes it over, so
/// any options together cost one allocation.
#[derive(Default)]
pub(crate) struct Extras {
    pub(crate) name: Option<Cow<'static, str>>,
    pub(crate) timing: Timing,
    /// Instead of the submitter's. It moves to the cell, which drops it when the task ends.
    pub(crate) span: Option<Span>,
    pub(crate) lane: Option<Membership>,
    /// It carries on with a stream that has begun.
    pub(crate) is_continuation: bool,
    /// It writes bytes that have been accepted, so a graceful shutdown must let it run.
    pub(crate) is_owed: bool,
    /// Shared by the first tasks of a `map`. Once one of them has started, none is shed.
    pub(crate) has_begun: Option<Arc<AtomicBool>>,
    pub(super) item_began: AtomicU64,
    /// Keeps tokio's paused clock still, if the pool was built to.
    pub(super) hold: Mutex<Option<ClockHold>>,
}

/// Only options are cloned, and they have no hold yet.
impl Clone for Extras {
    fn clone(&self) -> Extras {
        Extras {
            name: self.name.clone(),
            timing: self.timing.clone(),
            span: self.span.clone(),
            lane: self.lane.clone(),
            is_continuation: self.is_continuation,
            is_owed: self.is_owed,
            has_begun: self.has_begun.clone(),
            item_began: AtomicU64::default(),
            hold: Mutex::default(),
        }
    }
}

impl fmt::Debug for Extras {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Extras { name, timing, .. } = self;
        f.debug_struct("Extras").field("name", name).field("timing", timing).finish()
    }
}
