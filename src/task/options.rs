//! The options with which a task is submitted.

use std::borrow::Cow;
use std::fmt;
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tracing::Span;

use super::{Flag, Kind, Membership, Timing};
use crate::sys::runtime::Runtime;

/// What to do with a submitted task if the pool is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WhenFull {
    /// The rejection policy decides.
    Policy,
    /// Refuse the task.
    Try,
    /// Make the task wait for capacity.
    Wait,
    /// Accept the task, because it spends a permit that reserved capacity for this kind.
    Permit(Kind),
    /// Accept the task even beyond the pool's capacity, because it only finishes work that the pool
    /// has begun, such as dropping a stream's iterator.
    Exceed,
    /// Like `Wait`, but also accept the task after any shutdown but `shutdown_now`. This is for the
    /// next turn of a writer, which its running turn submits.
    Continue,
}

#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub(crate) priority: i32,
    pub(crate) location: &'static Location<'static>,
    /// Overrides the kind when the task's closure is only a wrapper around the user's closure.
    pub(super) kind: Option<Kind>,
    /// The `Flag`s that the task begins with.
    pub(super) flags: u16,
    pub(super) extras: Option<Box<Extras>>,
}

impl Options {
    #[inline]
    #[track_caller]
    pub(crate) fn here() -> Options {
        Options { priority: 0, location: Location::caller(), kind: None, flags: 0, extras: None }
    }

    /// Like `here`, for a task that wraps a user's closure of type `F` and should take its kind
    /// from `F`.
    #[track_caller]
    pub(crate) fn around<F: 'static>() -> Options {
        Options::here().wrapping::<F>()
    }

    pub(crate) fn set(&mut self, flag: Flag) {
        self.flags |= flag as u16;
    }

    pub(crate) fn name_kind(&mut self, name: &'static str) {
        self.kind = Some(Kind::named(name, self.location));
    }

    pub(crate) fn wrapping<F: 'static>(self) -> Options {
        Options { kind: Some(Kind::of::<F>(self.location)), ..self }
    }

    #[inline]
    pub(crate) fn extras(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }
}

/// The fields that most tasks do not need, boxed to keep a plain task small. `TaskBuilder` fills
/// the box and the task takes it over, so any number of options costs one allocation.
#[derive(Default)]
pub(crate) struct Extras {
    pub(crate) name: Option<Cow<'static, str>>,
    pub(crate) timing: Timing,
    /// The span to use instead of the submitter's current span. It moves into the cell, which drops
    /// it when the task completes.
    pub(crate) span: Option<Span>,
    pub(crate) lane: Option<Membership>,
    pub(crate) weight: u64,
    /// The task continues a stream, reader or writer that has already begun, so it is never shed.
    pub(crate) is_continuation: bool,
    /// The task writes bytes that a `Writer` has accepted, so only `shutdown_now` may stop it.
    pub(crate) survives_shutdown: bool,
    /// Shared by the first tasks of a `map`, and set when any of them starts. From then on none of
    /// them is shed.
    pub(crate) has_begun: Option<Arc<AtomicBool>>,
    /// For a stream's task, the `Moment` at which it began its current item.
    pub(super) item_began: AtomicU64,
    /// The task calls the source of a reader or stream, and may block there for ever.
    pub(crate) is_read: bool,
    /// The task flushes or drops a value. If its runtime's drop would not wait for it, it is
    /// refused, and its submitter does the work.
    pub(crate) is_clean_up: bool,
    /// The runtime that the task runs in, if that is not its origin.
    pub(super) context: Option<Runtime>,
}

/// `Extras` is cloned only as part of `Options`, before there is a task, so there is no task state
/// to copy.
impl Clone for Extras {
    fn clone(&self) -> Extras {
        Extras {
            name: self.name.clone(),
            timing: self.timing.clone(),
            span: self.span.clone(),
            lane: self.lane.clone(),
            weight: self.weight,
            is_continuation: self.is_continuation,
            survives_shutdown: self.survives_shutdown,
            has_begun: self.has_begun.clone(),
            item_began: AtomicU64::default(),
            is_read: self.is_read,
            is_clean_up: self.is_clean_up,
            context: None,
        }
    }
}

impl fmt::Debug for Extras {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut extras = f.debug_struct("Extras");
        extras.field("name", &self.name).field("timing", &self.timing);
        extras.field("weight", &self.weight).finish()
    }
}
