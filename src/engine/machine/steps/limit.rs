//! Applying the CPU limit: which task a worker takes, and how many tasks could run now.
//!
//! Under a limit, the pool wakes or starts a thread only for a *reservation*, which lets one task
//! of a class start. The limit counts a reservation as a task that is about to compute, so that it
//! cannot grant too many while their threads are still on the way.
//!
//! A reservation names no task. A worker chooses its task when it is ready for one, so the oldest
//! task that may run always goes first, however long a thread took to arrive.

use std::sync::Arc;

use super::{Effect, Effects, Machine};
use crate::engine::machine::rules::cpu_limit::CpuLimit;
use crate::engine::machine::rules::history::RunState;
use crate::engine::machine::rules::shared_limit::SharedLimit;
use crate::engine::machine::stores::{Class, Entry, Purpose, Run, Waiter};
use crate::sys::clock::Moment;
use crate::sys::thread_state::OsThread;
use crate::task::{Flag, Header, Kind, Place};
use crate::{Config, Growth};

impl Machine {
    /// Makes the limit follow the config. Runs in progress count as blocked until they are sampled.
    pub(super) fn configure_limit(&mut self, before: Option<usize>, now: Moment) {
        match (&mut self.cpu, self.config.cpu_limit.filter(|_| OsThread::IS_SUPPORTED)) {
            // An automatic limit may have moved since the caller read the config.
            (Some(cpu), Some(n)) if before == Some(n) || n == cpu.n() => return,
            (Some(cpu), Some(n)) => return cpu.set(SharedLimit::new(n), false),
            (None, None) => return,
            (Some(_), None) => {
                self.cpu = None;
                self.workers.runs_mut().for_each(|run| run.run_state = None);
            }
            (None, Some(n)) => {
                let mut cpu = CpuLimit::new(n);
                for task in self.first_tasks() {
                    cpu.on_start(task.header.kind, RunState::Unsampled, now);
                }
                for run in self.workers.runs_mut() {
                    let state = *run.run_state.insert(RunState::Blocked);
                    cpu.on_start(run.task.header.kind, state, now);
                }
                self.cpu = Some(cpu);
            }
        }
        self.backlog.group_by_kind(self.has_limit());
        self.waiters.tasks.group_by_kind(self.has_limit());
    }

    pub(crate) fn make_automatic(&mut self, limit: Arc<SharedLimit>) {
        if let Some(cpu) = &mut self.cpu {
            cpu.set(limit, true);
        }
    }

    /// The config, with the present value of an automatic limit.
    pub(crate) fn config(&mut self) -> Config {
        if let Some(cpu) = self.cpu.as_ref().filter(|cpu| cpu.is_automatic()) {
            self.config.cpu_limit = Some(cpu.n());
        }
        self.config
    }

    #[inline]
    pub(crate) fn has_limit(&self) -> bool {
        self.cpu.is_some()
    }

    /// Whether one more task of this kind may start.
    #[inline]
    pub(super) fn may_run(&self, kind: Kind) -> bool {
        self.cpu.as_ref().is_none_or(|cpu| cpu.may_start(kind))
    }

    /// Whether the limit lets a newcomer start at once, in which case it needs no place in the
    /// queue.
    #[inline]
    pub(super) fn passes(&mut self, kind: Kind, would_be_refused: bool, now: Moment) -> bool {
        let Some(cpu) = &mut self.cpu else { return false };
        cpu.on_time(now);
        let has_thread = self.has_thread_to_pass();
        if has_thread && self.may_run(kind) {
            return self.is_full() || !self.backlog.classes().any(|class| self.is_untested(class));
        }
        has_thread
            && would_be_refused
            && self.is_full()
            && self.cpu.as_ref().is_some_and(|cpu| cpu.may_squeeze_in(kind))
            && self.backlog.class(kind).is_none_or(|class| !class.has_unreserved())
            && self.waiters.kinds().all(|other| other != kind)
    }

    /// Like `passes`, for a task that is being submitted, which may also be given an express start.
    #[inline]
    pub(super) fn arrives(&mut self, task: &Header, would_be_refused: bool, now: Moment) -> bool {
        let passes = self.passes(task.kind, would_be_refused, now);
        if !self.cpu.as_ref().is_some_and(|cpu| cpu.has_express(task.kind)) {
            return passes;
        }
        let is_express = !passes && task.lane().is_none() && self.has_thread_to_pass();
        self.cpu.iter_mut().for_each(|cpu| cpu.on_express_arrival(task.kind, is_express));
        task.set(Flag::Express, is_express);
        passes || is_express
    }

    /// Whether later classes must wait behind this one. Until a kind has been tested, the pool has
    /// no evidence that overtaking it is safe: its tasks may need all the threads, to meet at a
    /// barrier.
    #[inline(always)]
    pub(super) fn is_untested(&self, class: &Class) -> bool {
        self.cpu.as_ref().is_some_and(|cpu| cpu.history(class.kind()).is_untested())
            && class.has_unreserved()
            && !self.may_run(class.kind())
    }

    /// The classes that no other class holds back, in order.
    #[inline]
    fn open_classes(&self) -> impl Iterator<Item = &Class> {
        self.backlog.classes().take_while(|class| !self.is_untested(class))
    }

    /// The one kind that the inbox may take under a limit: the latest, if its next task would wait.
    #[inline]
    pub(super) fn kind_for_inbox(&self) -> Option<Kind> {
        let (cpu, kind) = (self.cpu.as_ref()?, self.backlog.latest()?);
        let is_throttled =
            || self.is_sample_due() && !cpu.may_start(kind) && !cpu.has_express(kind);
        (is_throttled() || self.spare_threads(usize::MAX / 2) == 0).then_some(kind)
    }

    #[inline]
    fn has_thread_to_pass(&self) -> bool {
        self.spare_threads(1 + self.waiters.permits) > 0 && self.capacity_with_growth() > 0
    }

    /// A permit that passed a full queue may be spent on a throttled kind, which overfills the
    /// queue. No more permits pass until the queue is back within its capacity.
    pub(super) fn may_permit_pass(&self) -> bool {
        self.backlog.unreserved() <= self.queue_capacity()
    }

    /// Takes the first waiter that may start although the queue is full.
    #[inline]
    pub(super) fn pop_passing_waiter(&mut self, now: impl Fn() -> Moment) -> Option<Waiter> {
        self.cpu.as_mut()?.on_time(now());
        let cpu = self.cpu.as_ref().filter(|_| self.has_thread_to_pass())?;
        let permits_pass = self.may_permit_pass();
        self.waiters.pop(|kind, is_task| (is_task || permits_pass) && cpu.may_start(kind))
    }

    /// Reserves every start that the limit allows and that has a thread (invariant 6).
    #[inline]
    pub(super) fn reserve_starts(&mut self, now: impl Fn() -> Moment, fx: &mut Effects) {
        if self.backlog.unreserved() == 0 {
            return;
        }
        let now = now();
        self.cpu.iter_mut().for_each(|cpu| cpu.on_time(now));
        while let Some(kind) = (self.spare_threads(0) > 0).then(|| self.next_to_reserve()).flatten()
        {
            self.reserve_start(kind, now, fx);
            if self.backlog.runnable() > self.available() {
                fx.push(Effect::Start(self.add_worker(None, Purpose::Queue)));
            }
        }
    }

    /// The best class that may start another task. Kinds of long tasks take turns within a priority,
    /// or the oldest flood would keep the whole limit to itself.
    #[inline]
    pub(super) fn next_to_reserve(&self) -> Option<Kind> {
        let cpu = self.cpu.as_ref()?;
        if let Some(class) = self.backlog.lone_class() {
            return Some(class.kind())
                .filter(|kind| class.has_unreserved() && cpu.may_start(*kind));
        }
        let priority = |class: &Class| class.first().task.header.priority;
        let may_run = |class: &&Class| class.has_unreserved() && self.may_run(class.kind());
        let mut classes = self.open_classes().filter(may_run);
        let mut best = classes.next()?;
        while cpu.history(best.kind()).heavy_load() > 0 {
            match classes.next().filter(|class| priority(class) == priority(best)) {
                Some(class)
                    if cpu.history(class.kind()).heavy_load()
                        < cpu.history(best.kind()).heavy_load() =>
                {
                    best = class;
                }
                Some(_) => {}
                None => break,
            }
        }
        Some(best.kind())
    }

    /// Lets one task of this kind start, on a warm worker if it is heavy and one is idle.
    #[inline]
    pub(super) fn reserve_start(&mut self, kind: Kind, now: Moment, fx: &mut Effects) {
        self.count_start(kind, now);
        let is_heavy = self.cpu.as_ref().is_some_and(|cpu| cpu.history(kind).is_heavy());
        let warm = if is_heavy { self.idle_warm_worker() } else { None };
        let Some(slot) = warm else { return self.backlog.reserve(kind) };
        // A task that is handed over is not shed, so a late one goes the usual way.
        let first = self.backlog.class(kind).expect("the class has a task").first();
        if self.shedder.is_late(first.since, now) {
            return self.backlog.reserve(kind);
        }
        let entry = self.pop_class(kind);
        self.hand_over(slot, entry, fx);
    }

    #[inline]
    pub(super) fn count_start(&mut self, kind: Kind, now: Moment) {
        if let Some(cpu) = &mut self.cpu {
            cpu.on_start(kind, RunState::Unsampled, now);
        }
    }

    /// Returns two answers: whether a newcomer may be given a new thread, and whether it is then
    /// tied to that thread. Under `Eager` with a limit it is not, since a worker may come free
    /// sooner.
    #[inline]
    pub(super) fn growth_for(&self, passes: bool) -> (bool, bool) {
        let is_tied = self.config.growth == Growth::QueueFirst || self.workers.threads() == 0;
        if self.has_limit() { (passes, is_tied) } else { (true, true) }
    }

    /// Called for a worker that is ready for a task. Sees that the best class that may run has a
    /// reservation, even if later tasks had reserved every thread.
    ///
    /// If a task has had to wait because no more threads could be had, the very first task gets the
    /// reservation, throttled or not. Otherwise later tasks that wait for the results of throttled
    /// ones could take every thread.
    #[inline]
    pub(super) fn reserve_for_worker(&mut self, now: Moment, fx: &mut Effects) {
        if self.backlog.unreserved() == 0
            || self.backlog.lone_class().is_some_and(Class::has_reservation)
            || self.workers.threads() > self.config.max_threads
        {
            return;
        }
        let may_run = |class: &&Class| class.has_reservation() || self.may_run(class.kind());
        let best =
            match self.ran_out_of_threads && self.backlog.classes().any(|class| may_run(&class)) {
                true => self.backlog.classes().next(),
                false => self.open_classes().find(may_run),
            };
        if let Some(kind) = best.filter(|class| !class.has_reservation()).map(Class::kind) {
            self.reserve_start(kind, now, fx);
            self.spawn_for_queue(fx);
            self.release_displaced(kind);
            self.dispatch(|| now, fx);
        }
    }

    /// Cancels a reservation of the last other class, if the new one for `kind` has left more
    /// reservations than free workers. A reservation with no thread cannot be sampled, so it would
    /// count as computing and hold other tasks back.
    fn release_displaced(&mut self, kind: Kind) {
        if self.backlog.runnable() <= self.free() {
            return;
        }
        let is_other = |class: &&Class| class.has_reservation() && class.kind() != kind;
        if let Some(last) = self.backlog.classes().filter(is_other).last().map(Class::kind) {
            self.backlog.unreserve(last);
            self.cpu.iter_mut().for_each(|cpu| cpu.on_withdrawal(last));
        }
    }

    /// Takes the task for a worker that is ready.
    #[inline(always)]
    pub(super) fn take_next(&mut self) -> Option<Entry> {
        if !self.has_limit() {
            return self.backlog.pop_only();
        }
        let kind = self.backlog.first_runnable().map(|first| first.task.header.kind);
        let entry = kind.map(|kind| self.pop_class(kind));
        self.ran_out_of_threads = false;
        entry
    }

    /// Takes a class's first task, or its express task. An express task might wait for an older
    /// task's result. So it goes first only while a long run of its kind, which did not itself go
    /// ahead, will later free a thread.
    #[inline(always)]
    fn pop_class(&mut self, kind: Kind) -> Entry {
        let frees_thread = |run: &Run| {
            let task = &run.task.header;
            task.kind == kind && run.run_state == Some(RunState::Long) && !task.has(Flag::Express)
        };
        let has_long_run =
            self.cpu.as_ref().is_some_and(|cpu| cpu.history(kind).count(RunState::Long) > 0);
        if has_long_run && !self.ran_out_of_threads && self.workers.runs().any(frees_thread) {
            if let Some(express) = self.backlog.pop_express(kind) {
                return express;
            }
        }
        let first = self.backlog.pop(kind);
        first.task.header.set(Flag::Express, false);
        first
    }

    /// Records that a task which may run has no thread coming, for `reserve_for_worker`.
    #[inline]
    pub(super) fn note_thread_shortage(&mut self) {
        if self.backlog.unreserved() == 0 {
            return;
        }
        self.ran_out_of_threads |= self.spare_threads(0) == 0
            && self.workers.unavailable() == 0
            && (self.backlog.runnable() > self.obtainable_threads(0)
                || self.next_to_reserve().is_some());
    }

    /// Turns a reservation into a run, and returns the state in which the limit now counts it.
    #[inline]
    pub(super) fn on_run_start(&mut self, task: &Header) -> Option<RunState> {
        task.set(Flag::MayBeLong, !self.cpu.as_ref()?.history(task.kind).is_light());
        // A new worker's first task was counted when the worker was added.
        if let Place::Queued(_) = task.place() {
            self.backlog.unreserve(task.kind);
        }
        Some(RunState::Unsampled)
    }

    #[inline]
    pub(super) fn on_run_end(&mut self, run: &Run, now: Moment) {
        let (Some(cpu), Some(state)) = (&mut self.cpu, run.run_state) else { return };
        let task = &run.task.header;
        cpu.on_end(task.kind, state, run.began, now);
        if let (true, Place::Running(slot)) = (cpu.history(task.kind).is_heavy(), task.place()) {
            let limit = cpu.n();
            self.on_heavy_run(slot, limit);
        }
    }

    /// For a task that has left the backlog or a starting worker, and will not run on a worker.
    #[inline]
    pub(super) fn release_reservation(&mut self, task: &Header) {
        let Some(cpu) = &mut self.cpu else { return };
        let was_counted = match task.place() {
            Place::Queued(_) => self.backlog.drop_spare_reservation(task.kind),
            place => matches!(place, Place::Starting(_)),
        };
        if was_counted {
            cpu.on_withdrawal(task.kind);
        }
    }

    /// Checks invariants 6 and 7.
    pub(super) fn check_reservations(&self) {
        let Some(cpu) = &self.cpu else { return };
        // Other pools may loosen an automatic limit at any time, and a start may move an untested
        // class behind the classes that it held back. The next round of samples sees to both.
        let may_lag = cpu.is_automatic()
            || self.spare_threads(0) == 0
            || self.backlog.classes().any(|class| self.is_untested(class));
        assert!(may_lag || self.next_to_reserve().is_none(), "invariant 6");
        assert_eq!(cpu.counted(), self.backlog.runnable() + self.workers.busy(), "invariant 7");
    }

    /// A permit that passes a full queue counts as a start, or any number of permits could pass.
    pub(super) fn on_permit_passed(&mut self, kind: Kind, now: Moment) {
        self.cpu.iter_mut().for_each(|cpu| cpu.on_permit_passed(kind, now));
    }

    pub(super) fn on_permit_gone(&mut self, kind: Kind) {
        self.cpu.iter_mut().for_each(|cpu| cpu.on_permit_gone(kind));
    }
}
