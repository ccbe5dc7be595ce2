//! The part of a task that does not depend on its closure's type.

use std::sync::Arc;
use std::sync::atomic as plain;
use std::time::Duration;

use super::context::TaskSpan;
use super::current;
use super::exit::{Origin, Tie};
use super::options::Extras;
use super::{Kind, Membership, Options, Place, PoolShared, TaskId, TaskInfo, Timing};
use crate::interrupt::Reason;
use crate::sys::checks::DropCheck;
use crate::sys::clock::Moment;
use crate::sys::runtime::{Entered, Runtime};
use crate::sys::sync::atomic::{AtomicU8, AtomicU64, Ordering};

/// How a task ended. It is known once the result is stored, which is before it is published.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Returned = 1,
    Panicked = 2,
    /// The task never ran, or is a periodic task that has been stopped.
    Unrun = 3,
}

/// What the handle knows of the result. It only moves forward, and only under the cell's lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Pending,
    Published,
    /// The handle has given the result out.
    Taken,
}

/// What should happen to the result, and to the task when its handle drops.
#[derive(Clone, Copy)]
pub(crate) enum Interest {
    Joining,
    AbortOnDrop,
    Detached,
}

#[derive(Clone, Copy)]
pub(crate) enum Flag {
    /// A worker is blocked joining the task, and must be woken when the task is queued.
    JoinedByWorker = 1,
    /// The task must not be shed, since that would leave a gap in its lane's sequence or in a
    /// `map`.
    NoShed = 2,
    /// Newcomers may overtake the task: its lane key had other tasks in the pool when it arrived, or
    /// it is bulk work on a pool that sheds (see `ThreadPool::giving_way_if_shedding`).
    GivesWay = 4,
    /// The task is in a list that newcomers overtake (see `queue::priorities`).
    Overtakable = 8,
    /// The pool has accepted the task, and counted it in `Stats::accepted`.
    Accepted = 16,
    /// The task may start ahead of its kind's throttled tasks (see `Rule::has_express`).
    Express = 32,
    /// The submitter, which called `execute` or `enqueue`, is told either that the task will run or
    /// that it is refused. So the task is not shed once it is accepted, and a refusal leaves its
    /// closure to be given back.
    Promised = 64,
    /// One of the pool's own running tasks submitted the task.
    FollowUp = 128,
    /// The task needs weight, and has not been released (see `engine::weights`).
    Held = 256,
    /// The task has a claim on its weight, and has not started.
    Released = 512,
    /// `CallerRuns` runs the task, which has a weight.
    RunByCaller = 1024,
    /// The CPU limit wants to know the CPU time of the present run.
    Timed = 2048,
    /// These three say what is in the task's `Extras`. A worker then reads only the parts that are in
    /// use, since each part is a cache line that must come from the submitter's core.
    HasTiming = 4096,
    HasLane = 8192,
    HasContext = 16384,
}

pub(crate) struct Header {
    pub(crate) id: TaskId,
    pub(crate) priority: i32,
    /// For a follow-up, the `TaskId::short` of the task that submitted it.
    pub(crate) parent: u32,
    pub(crate) pool: Arc<PoolShared>,
    pub(crate) tie: Tie,
    pub(crate) kind: Kind,
    extras: Option<Box<Extras>>,
    place: AtomicU64,
    phase: AtomicU8,
    /// An `Ending`, or 0 for none yet.
    ending: plain::AtomicU8,
    /// The first `Reason` for which the current run was interrupted, or 0 for none.
    interrupt: AtomicU8,
    /// A bit for each `Flag`. They are written only under the pool's lock.
    flags: plain::AtomicU16,
    /// An `Interest`. Only the handle writes it, and `Detached` only under the cell's lock.
    interest: plain::AtomicU8,
    _drop_check: DropCheck,
}

impl Header {
    pub(crate) fn new<F: 'static>(
        pool: Arc<PoolShared>,
        options: Options,
        now: fn() -> Moment,
    ) -> Header {
        let Options { priority, location, kind, mut flags, mut extras } = options;
        let is_follow_up = current::is_in_task_of(&pool);
        let mut parent = 0;
        if is_follow_up {
            flags |= Flag::FollowUp as u16;
            parent = current::with_task(|task| task.header.id.short()).unwrap_or(0);
        }
        let origin = if let Some(own) = &pool.runtime {
            own.upgrade()
        } else if is_follow_up {
            let parents = current::origin();
            // The parent may have built a runtime, whose drop must not wait for this pool.
            let id = parents.as_ref().map(|origin| origin.runtime.id());
            if let Some(other) = Runtime::current().filter(|here| Some(here.id()) != id) {
                extras.get_or_insert_default().context = Some(other);
            }
            parents
        } else {
            Runtime::current().map(Origin::of)
        };
        if let Some(extras) = &mut extras {
            if extras.timing.is_set() {
                extras.timing.submit(now());
                flags |= Flag::HasTiming as u16;
            }
            if extras.lane.is_some() {
                flags |= Flag::HasLane as u16;
            }
            if extras.context.is_some() {
                flags |= Flag::HasContext as u16;
            }
        }
        Header {
            id: TaskId::next(),
            priority,
            parent,
            pool,
            tie: Tie::new(origin),
            kind: kind.unwrap_or_else(|| Kind::of::<F>(location)),
            extras,
            place: AtomicU64::new(Place::Unowned.pack()),
            phase: AtomicU8::new(Phase::Pending as u8),
            ending: plain::AtomicU8::new(0),
            interrupt: AtomicU8::new(0),
            flags: plain::AtomicU16::new(flags),
            interest: plain::AtomicU8::new(Interest::Joining as u8),
            _drop_check: DropCheck,
        }
    }

    #[inline]
    fn extras_with(&self, part: Flag) -> Option<&Extras> {
        self.extras.as_deref().filter(|_| self.has(part))
    }

    /// The runtime that the task runs in.
    pub(crate) fn runtime(&self) -> Option<&Runtime> {
        let context = self.extras_with(Flag::HasContext).and_then(|extras| extras.context.as_ref());
        context.or_else(|| Some(&self.tie.origin()?.runtime))
    }

    /// Calls `f` in the context of the task's runtime, which the task's code and destructors expect.
    pub(super) fn in_context<R>(&self, f: impl FnOnce() -> R) -> R {
        let _entered = Entered::new(self.runtime());
        f()
    }

    pub(crate) fn info(&self) -> TaskInfo {
        let name = self.extras.as_ref().and_then(|extras| extras.name.clone());
        TaskInfo {
            id: self.id,
            name,
            kind: self.kind.name(),
            priority: self.priority,
            location: self.kind.location(),
            waited: None,
            running_for: None,
            thread: None,
        }
    }

    /// How long a task that started at `began` waited in all. `queued` is when it joined the waiters
    /// or the backlog.
    pub(crate) fn waited(&self, queued: Moment, began: Moment) -> Duration {
        began.since(self.waiting_since(queued))
    }

    /// When the task began to wait, which may have been in its lane.
    pub(crate) fn waiting_since(&self, queued: Moment) -> Moment {
        self.lane().and_then(Membership::waiting_since).unwrap_or(queued)
    }

    /// The span to run in: the submitter's choice, which may be no span, or else the current span.
    #[inline]
    pub(super) fn take_span(&mut self) -> Option<TaskSpan> {
        match self.extras.as_mut().and_then(|extras| extras.span.take()) {
            Some(chosen) => TaskSpan::chosen(chosen),
            None => TaskSpan::inherited(),
        }
    }

    #[inline]
    pub(crate) fn timing(&self) -> Option<&Timing> {
        Some(&self.extras_with(Flag::HasTiming)?.timing)
    }

    pub(crate) fn is_periodic(&self) -> bool {
        self.timing().is_some_and(Timing::is_periodic)
    }

    #[inline]
    pub(crate) fn lane(&self) -> Option<&Membership> {
        self.extras_with(Flag::HasLane)?.lane.as_ref()
    }

    pub(crate) fn lane_id(&self) -> Option<u64> {
        self.lane().map(|member| member.lane.id)
    }

    #[inline]
    pub(crate) fn weight(&self) -> u64 {
        self.extras.as_ref().map_or(0, |extras| extras.weight)
    }

    /// Whether the task has been accepted and waits for a slot in its lane.
    pub(crate) fn is_accepted_in_lane(&self) -> bool {
        matches!(self.place(), Place::InLane(_)) && self.has(Flag::Accepted)
    }

    pub(crate) fn is_continuation(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.is_continuation)
    }

    pub(crate) fn is_read(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.is_read)
    }

    pub(crate) fn is_clean_up(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.is_clean_up)
    }

    pub(crate) fn survives_shutdown(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.survives_shutdown)
    }

    /// Whether the task is a *call*: ordinary work, which counts towards overload. A scheduled task
    /// is not, because it was accepted long ago. Nor is a continuation, because cutting a stream
    /// short would waste its earlier turns.
    pub(crate) fn is_call(&self) -> bool {
        self.extras.as_ref().is_none_or(|e| !e.timing.is_scheduled() && !e.is_continuation)
    }

    /// Whether `target_delay` may shed the task. Once this is false it stays false.
    pub(crate) fn is_sheddable(&self) -> bool {
        let has_begun = self.extras.as_ref().and_then(|extras| extras.has_begun.as_ref());
        let is_protected = self.has(Flag::NoShed)
            || (self.has(Flag::Promised) && self.has(Flag::Accepted))
            || has_begun.is_some_and(|flag| flag.load(Ordering::Relaxed));
        self.is_call() && !is_protected
    }

    /// When a stream began its current item, or `Moment::NEVER` while the stream waits for its
    /// reader.
    pub(crate) fn item_began(&self) -> Moment {
        Moment(self.extras.as_ref().map_or(0, |extras| extras.item_began.load(Ordering::Relaxed)))
    }

    pub(crate) fn set_item_began(&self, at: Moment) {
        if let Some(extras) = &self.extras {
            extras.item_began.store(at.0, Ordering::Relaxed);
        }
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<Moment> {
        self.timing()?.deadline()
    }

    #[inline]
    pub(crate) fn is_overdue(&self, now: Moment) -> bool {
        self.deadline().is_some_and(|deadline| deadline <= now)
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
        self.phase.load(Ordering::Acquire) == phase as u8
    }

    #[inline]
    pub(super) fn set_phase(&self, phase: Phase) {
        self.phase.store(phase as u8, Ordering::Release);
    }

    /// No result has been published.
    #[inline]
    pub(crate) fn is_pending(&self) -> bool {
        self.is_in(Phase::Pending)
    }

    pub(crate) fn is_taken(&self) -> bool {
        self.is_in(Phase::Taken)
    }

    #[inline]
    pub(crate) fn ending(&self) -> Option<Ending> {
        match self.ending.load(Ordering::Relaxed) {
            0 => None,
            1 => Some(Ending::Returned),
            2 => Some(Ending::Panicked),
            _ => Some(Ending::Unrun),
        }
    }

    #[inline]
    pub(super) fn set_ending(&self, ending: Ending) {
        self.ending.store(ending as u8, Ordering::Relaxed);
    }

    pub(crate) fn is_interrupted(&self) -> bool {
        self.interrupt.load(Ordering::Acquire) != 0
    }

    pub(crate) fn interrupt_reason(&self) -> Option<Reason> {
        match self.interrupt.load(Ordering::Acquire) {
            0 => None,
            1 => Some(Reason::Aborted),
            2 => Some(Reason::TimedOut),
            _ => Some(Reason::Shutdown),
        }
    }

    /// Returns false if the run has been interrupted already, in which case the first reason stays.
    pub(crate) fn interrupt(&self, reason: Reason) -> bool {
        let code = match reason {
            Reason::Aborted => 1,
            Reason::TimedOut => 2,
            Reason::Shutdown => 3,
        };
        self.interrupt.compare_exchange(0, code, Ordering::AcqRel, Ordering::Acquire).is_ok()
    }

    pub(crate) fn clear_interrupt(&self) {
        self.interrupt.store(0, Ordering::Release);
    }

    #[inline]
    pub(crate) fn has(&self, flag: Flag) -> bool {
        self.flags.load(Ordering::Relaxed) & flag as u16 != 0
    }

    #[inline]
    pub(crate) fn set(&self, flag: Flag, on: bool) {
        let others = self.flags.load(Ordering::Relaxed) & !(flag as u16);
        self.flags.store(if on { others | flag as u16 } else { others }, Ordering::Relaxed);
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
