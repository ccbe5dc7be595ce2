//! Workers that wait for a task of their own pool. Such a worker is a *joiner*.
//!
//! **A worker in `blocking_join` sleeps only while another worker will take the joined task.**
//! Otherwise the joiner runs the task itself, *inline*. That is the last resort, because the two
//! tasks then share one stack. If the joined task waits for a slot in its lane, the rule applies to
//! the tasks that have the lane's slots.
//!
//! Inline tasks may join others in turn, to any depth. Once they have used a quarter of a stack,
//! the next one runs *aside*: on a new thread, which stands in for the worker while that waits.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ptr;
use std::thread::Thread;

use super::Engine;
use super::effects::{Effect, Effects};
use super::hooks::AroundTask;
use super::lanes::Lanes;
use super::machine::{Core, Machine};
use super::queue::Entry;
use super::workers::Run;
use crate::TaskId;
use crate::sys::clock::Moment;
use crate::sys::contain::{dispose, drop_contained};
use crate::sys::runtime::{Entered, Runtime};
use crate::sys::sync::{IS_MODEL, per_thread};
use crate::task::exit::Holds;
use crate::task::{Flag, Header, Help, Place, TaskRef, current};

/// The size of the stack that std gives a thread.
const STD_STACK: usize = 2 << 20;

/// The stack that a thread from the user's factory is assumed to have.
const FACTORY_STACK: usize = 256 << 10;

per_thread! {
    /// Where the stack stood when this thread's outermost inline run began, while there is one.
    static INLINE_BASE: Cell<Option<usize>> = Cell::new(None);
}
per_thread! {
    /// The worker's thread that this one stands in for, if it runs a task aside.
    static STANDS_IN_FOR: RefCell<Option<Thread>> = RefCell::new(None);
}

/// An address near the top of this thread's stack.
#[inline(never)]
fn stack_position() -> usize {
    let marker = 0u8;
    ptr::from_ref(std::hint::black_box(&marker)).addr()
}

/// A worker that waits for a task.
pub(super) struct Joiner {
    /// The worker's own thread, even if the join is in a task that runs aside.
    pub(super) thread: Thread,
    /// False if the joiner is in a hook, a waker or a destructor. The joiner may then itself be the
    /// free worker that would take the task, so it always runs the task inline.
    pub(super) is_in_task: bool,
    /// The task that is making the join, if any.
    pub(super) task: Option<TaskId>,
    /// The end of any of this many tasks ends the wait. It is more than 1 only for a set.
    pub(super) among: usize,
}

impl Joiner {
    /// Whether the task is running on the joiner's own thread.
    fn has(&self, task: &Header, core: &Core) -> bool {
        let thread = core.workers.thread_of(task);
        // All threads of a loom model share one OS thread.
        !IS_MODEL && thread.is_some_and(|thread| thread.id() == self.thread.id())
    }
}

#[derive(Default)]
pub(super) struct Joins {
    /// The tasks in the backlog whose joiners are asleep.
    joined: BTreeMap<TaskId, TaskRef>,
}

impl Joins {
    pub(super) fn has_sleepers(&self) -> bool {
        !self.joined.is_empty()
    }

    /// Wakes each joiner whose task is no longer sure of a worker, as when a more urgent task has
    /// arrived.
    pub(super) fn wake_stranded(&mut self, core: &Core, lanes: &mut Lanes, fx: &mut Effects) {
        let Some((_, any)) = self.joined.first_key_value() else { return };
        // Under a CPU limit the answer is the same for every task.
        if core.backlog.is_limited() && is_sure_of_worker(&any.header, core) {
            return;
        }
        self.joined.retain(|_, task| {
            let is_sure = is_sure_of_worker(&task.header, core);
            if !is_sure {
                wake_joiner_of(task, lanes, fx);
            }
            is_sure
        });
    }

    /// For a task that is starting or ending.
    pub(super) fn forget(&mut self, task: &Header) {
        if self.has_sleepers() {
            self.joined.remove(&task.id);
        }
    }
}

/// Whether another worker will take this task from the backlog.
fn is_sure_of_worker(task: &Header, core: &Core) -> bool {
    let Place::Queued(position) = task.place() else { return false };
    if task.has(Flag::Held) || core.backlog.is_paused() {
        return false;
    }
    if !core.backlog.is_limited() {
        return core.backlog.is_within(core.available(), task, position);
    }
    if core.available() < core.backlog.runnable() {
        return false;
    }
    // A throttled task needs only a thread to be had, since the joiner is about to block and so
    // will stop counting against the limit.
    core.backlog.ungranted() == 0 || core.obtainable_threads(0) > 0
}

impl Machine {
    /// Starts a task inline for a worker that is joining `task`, or else says why it cannot.
    pub(super) fn help(
        &mut self,
        task: &TaskRef,
        joiner: &Joiner,
        fx: &mut Effects,
    ) -> Result<Entry, Help> {
        self.note_join(joiner.task, task, joiner.among);
        let Some(parent) = joiner.task else { return self.start_inline(task, joiner, fx) };
        match self.start_inline(task, joiner, fx) {
            Err(Help::Waiting) if self.gives_up_on_weight(parent, fx) => Err(Help::WeightDeadlock),
            answer => answer,
        }
    }

    /// Starts `task`, or a task ahead of it in its lane, if no other worker will take that task.
    fn start_inline(
        &mut self,
        task: &TaskRef,
        joiner: &Joiner,
        fx: &mut Effects,
    ) -> Result<Entry, Help> {
        let header = &task.header;
        header.set(Flag::JoinedByWorker, true);
        if !header.is_accepted_in_lane() {
            return self.start_if_stranded(task, joiner, fx).ok_or(Help::Waiting);
        }

        // The joiner keeps the slots of the lane's tasks that are on its own stack. If the joined
        // task has a deadline, that ends the wait, so there is no deadlock.
        let is_kept = |run: &&Run| {
            run.task.header.lane_id() == header.lane_id()
                && joiner.has(&run.task.header, &self.core)
        };
        let kept = match header.deadline() {
            Some(_) => 0,
            None => self.core.workers.runs().filter(is_kept).count(),
        };
        if kept > 0 && self.lanes.would_joiners_keep_all(header, kept) {
            return Err(Help::LaneDeadlock);
        }

        self.lanes.note_joiner(header, 0);
        if let Some(entry) = self.start_one_in_slot(header, joiner, fx) {
            return Ok(entry);
        }
        // Record the slots that the joiner keeps only now that it will sleep. The joiner of a set
        // may be woken by another of its tasks, so its slots do not count.
        if joiner.among == 1 && header.is_accepted_in_lane() {
            self.lanes.note_joiner(header, kept);
        }
        Err(Help::Waiting)
    }

    /// Starts a task that has a slot in the lane of `joined`, if no other worker will take it.
    fn start_one_in_slot(
        &mut self,
        joined: &Header,
        joiner: &Joiner,
        fx: &mut Effects,
    ) -> Option<Entry> {
        // A task is settled once no joiner could start it, so that later joins skip it. `passed`
        // counts the tasks that stay unsettled because another worker is expected to take them.
        let mut passed = 0;
        while let Some(task) = self.lanes.unsettled(joined, passed) {
            if let Some(entry) = self.start_if_stranded(&task, joiner, fx) {
                return Some(entry);
            }
            let header = &task.header;
            match header.place() {
                Place::Running(_) | Place::Inline => self.lanes.settle(header),
                Place::Queued(_) | Place::Waiting(_) if !self.weights.fits(header.weight()) => {
                    self.lanes.settle(header);
                }
                Place::Queued(_) | Place::Waiting(_) | Place::Assigned(_) => passed += 1,
                // The task was too old to start, and has left its slot.
                _ => {}
            }
        }
        None
    }

    /// Starts `task` inline if it has not started, its weight fits and no other worker will take it.
    fn start_if_stranded(
        &mut self,
        task: &TaskRef,
        joiner: &Joiner,
        fx: &mut Effects,
    ) -> Option<Entry> {
        if self.want_if_short_of_weight(task) {
            return None;
        }
        let header = &task.header;
        let core = &mut self.core;
        let entry = match header.place() {
            Place::Queued(_) if joiner.is_in_task && is_sure_of_worker(header, core) => {
                self.joins.joined.insert(header.id, task.clone());
                return None;
            }
            Place::Queued(position) => core.backlog.remove(header, position),
            // The task may be waiting for the capacity that the joiner's own task uses.
            Place::Waiting(position) => self.waiters.remove_task(header, position),
            _ => return None,
        };
        if self.end_if_too_old(&entry, fx) {
            return None;
        }
        self.core.accept(&entry.task);
        self.cpu_limit.on_withdrawal(header, &mut self.core);
        let run = self.begin_run(&entry, fx);
        self.core.workers.add_inline_run(run, joiner.thread.clone());
        Some(entry)
    }

    pub(super) fn finish_inline(&mut self, task: &Header, fx: &mut Effects) {
        let run = self.core.workers.take_inline_run(task);
        if let Some(waker) = self.count_and_publish(&run) {
            fx.wake(waker);
        }
        self.clear_up_after(run, fx);
    }

    /// Adds a task to the backlog after its submission has returned. A worker may already be
    /// joining that task or a later one of its lane, and must check whether to run the task.
    pub(super) fn enqueue_and_wake_joiner(&mut self, entry: Entry, fx: &mut Effects) {
        self.wake_joiner_of(&entry.task, fx);
        self.core.enqueue(entry);
    }

    pub(super) fn wake_joiner_of(&mut self, task: &TaskRef, fx: &mut Effects) {
        wake_joiner_of(task, &mut self.lanes, fx);
    }
}

/// Wakes the worker that is joining this task, or else one that joins a later task of its lane.
fn wake_joiner_of(task: &TaskRef, lanes: &mut Lanes, fx: &mut Effects) {
    if task.header.has(Flag::JoinedByWorker) {
        fx.push(Effect::WakeJoiner(task.clone()));
    } else {
        lanes.wake_a_joiner(&task.header, fx);
    }
}

impl Engine {
    /// See `Owner::run_inline`.
    pub(super) fn help_joiner(&self, joined: &TaskRef, among: usize) -> Help {
        let stands_in_for = STANDS_IN_FOR.with(|worker| worker.borrow().clone());
        let thread = stands_in_for.unwrap_or_else(std::thread::current);
        let task = current::with_task(|task| task.header.id);
        let joiner = Joiner { thread, is_in_task: current::is_in_task(), task, among };
        let entry = match self.decide(|m, fx| m.help(joined, &joiner, fx)) {
            Ok(entry) => entry,
            Err(help) => return help,
        };
        let header = &entry.task.header;
        let would_see_runtime = header.runtime().is_none() && Runtime::current().is_some();
        let needs_thread = would_see_runtime || self.is_stack_deep();
        let has_run = needs_thread && self.run_aside(&entry, joiner.thread);
        if !has_run {
            self.run_here(&entry);
        }
        let holds = header.tie.take(Holds::BOTH);
        self.decide(|m, fx| m.finish_inline(header, fx));
        drop(holds);
        Help::Given
    }

    /// Whether this thread's inline runs have used a quarter of its stack. The rest is for the
    /// outermost task and the innermost.
    fn is_stack_deep(&self) -> bool {
        let Some(base) = INLINE_BASE.with(Cell::get) else { return false };
        let mut stack = self.stack_size.unwrap_or(STD_STACK);
        if self.hooks.factory.is_some() {
            stack = stack.min(FACTORY_STACK);
        }
        base.abs_diff(stack_position()) > stack / 4
    }

    fn run_here(&self, entry: &Entry) {
        let outer = INLINE_BASE.with(Cell::get);
        INLINE_BASE.with(|base| base.set(outer.or(Some(stack_position()))));
        let _entered = Entered::new(entry.task.header.runtime());
        entry.task.run(&mut AroundTask::new(self, entry.since, Moment::now()));
        INLINE_BASE.with(|base| base.set(outer));
    }

    /// Runs a task on a new thread while the joiner's thread waits. That gives it a new stack, and
    /// no runtime: a task that was submitted outside any runtime must not see the joiner's, and
    /// tokio has no way to leave one temporarily. Returns false if the thread cannot be spawned.
    fn run_aside(&self, entry: &Entry, worker: Thread) -> bool {
        let engine = self.arc();
        let entry = entry.clone();
        let body = move || {
            STANDS_IN_FOR.with(|stands_in_for| stands_in_for.replace(Some(worker)));
            engine.as_worker(|| engine.run_here(&entry));
            drop_contained((entry, engine));
        };
        let builder = self.thread_builder(format!("inline:{}", self.shared.name));
        let Ok(thread) = builder.spawn(body) else { return false };
        thread.join().unwrap_or_else(dispose);
        true
    }
}
