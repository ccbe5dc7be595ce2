//! Applying the CPU limit to the backlog: which tasks become runnable, and which a worker takes.
//!
//! A *grant* lets one task of a class start. The pool wakes or starts a thread only for a grant,
//! and a task for which there is none is *throttled*. The limit counts a grant as a task that is
//! about to compute, so that it cannot give too many while their threads are still on the way.
//!
//! A grant names no task. A worker chooses its task when it is ready for one, so the oldest task
//! that may run always goes first, however long a thread took to arrive.

use std::time::Duration;

use super::history::{Nature, RunState, Times};
use super::rule::Rule;
use super::{Counted, CpuLimit};
use crate::engine::effects::{Effect, Effects};
use crate::engine::machine::Core;
use crate::engine::queue::{Class, Entry};
use crate::engine::shedding::Shedding;
use crate::engine::workers::{Purpose, Run};
use crate::sys::clock::Moment;
use crate::task::{Flag, Header, Kind, Place, WorkerId};

/// Giving grants.
impl CpuLimit {
    /// Grants every start that the limit allows and that a thread can be had for (invariant 6).
    pub(crate) fn grant_starts(&mut self, core: &mut Core, shedding: &Shedding, fx: &mut Effects) {
        while core.backlog.ungranted() > 0 && !self.is_keeping_start && core.can_get_thread(0) {
            let Some(kind) = self.next_to_grant(core) else { return };
            self.grant(kind, core, shedding, fx);
            if core.needs_thread_for_backlog() {
                fx.push(Effect::Start(core.workers.add(None, Purpose::Backlog)));
            }
        }
    }

    /// Called when a worker has finished a run, but must call a waker before it takes a task. The
    /// start that the run has freed is kept for that worker, since waking another would cost more
    /// than the wait. If the waker stalls, any later transition grants the start.
    pub(crate) fn keep_start(&mut self) {
        if self.is_on() {
            self.is_keeping_start = true;
        }
    }

    pub(crate) fn is_keeping_start(&self) -> bool {
        self.is_keeping_start
    }

    /// The best class that may start another task.
    pub(super) fn next_to_grant(&self, core: &Core) -> Option<Kind> {
        let rule = self.rule.as_ref()?;
        let may_start = |class: &&Class| class.has_ungranted() && rule.may_start(class.kind());
        let heavy_load = |class: &Class| rule.history(class.kind()).heavy_load();
        let priority = |class: &Class| class.first().task.header.priority;

        let mut candidates = open_classes(rule, core).filter(may_start);
        let mut best = candidates.next()?;
        // Heavy kinds take turns within a priority, or the oldest flood would keep the whole limit.
        while heavy_load(best) > 0 {
            let Some(class) = candidates.next() else { break };
            if priority(class) != priority(best) {
                break;
            }
            if heavy_load(class) < heavy_load(best) {
                best = class;
            }
        }
        Some(best.kind())
    }

    /// Lets one task of this kind start, on a warm worker if it is heavy and one is available.
    pub(super) fn grant(
        &mut self,
        kind: Kind,
        core: &mut Core,
        shedding: &Shedding,
        fx: &mut Effects,
    ) {
        self.rule_mut().on_start(kind, RunState::Unsampled, core.now);
        let Some(worker) = self.warm_worker_for(kind, core, shedding) else {
            return core.backlog.add_grant(kind);
        };
        let entry = self.pop_class(kind, core);
        if let Some(signal) = core.workers.assign_task(worker, entry) {
            fx.raise(signal);
        }
    }

    /// Called for a worker that is ready for a task. Sees that the best class that may run has a
    /// grant, even if later tasks have claimed every thread.
    ///
    /// If a task has had to wait because no more threads could be had, the very first task gets the
    /// grant, throttled or not. Otherwise later tasks that wait for the results of throttled ones
    /// could take every thread.
    pub(crate) fn grant_start_for(
        &mut self,
        worker: WorkerId,
        core: &mut Core,
        shedding: &Shedding,
        fx: &mut Effects,
    ) {
        let Some(rule) = &self.rule else { return };
        let will_take_task = !core.workers.has_assigned_task(worker)
            && core.workers.threads() <= core.config.max_threads
            && !core.backlog.is_paused();
        if !will_take_task {
            return;
        }
        let may_run = |class: &Class| class.has_grant() || rule.may_start(class.kind());
        let best = if self.ran_out_of_threads && core.backlog.classes().any(may_run) {
            core.backlog.classes().next()
        } else {
            open_classes(rule, core).find(|class| may_run(class))
        };
        let Some(kind) = best.filter(|class| !class.has_grant()).map(Class::kind) else { return };
        self.grant(kind, core, shedding, fx);
        core.start_threads_for_backlog(fx);
        if core.backlog.runnable() > core.free() {
            self.take_back_last_grant(kind, core);
        }
    }

    /// Takes a grant from the last class other than `kind`, whose thread `kind` has taken. A grant
    /// with no thread cannot be sampled, so it would count as computing and throttle other tasks.
    fn take_back_last_grant(&mut self, kind: Kind, core: &mut Core) {
        let is_other = |class: &&Class| class.has_grant() && class.kind() != kind;
        if let Some(last) = core.backlog.classes().filter(is_other).last().map(Class::kind) {
            core.backlog.remove_grant(last);
            self.rule_mut().on_withdrawal(last);
        }
    }

    /// Withdraws every grant, since a pool that is about to pause may have no runnable task.
    pub(crate) fn take_back_grants(&mut self, core: &mut Core) {
        let granted = core.backlog.classes().filter(|class| class.has_grant());
        for kind in granted.map(Class::kind).collect::<Vec<_>>() {
            while core.backlog.class(kind).is_some_and(Class::has_grant) {
                core.backlog.remove_grant(kind);
                self.rule_mut().on_withdrawal(kind);
            }
        }
    }

    /// Records that a task which may run has no thread coming, for `grant_start_for`.
    pub(crate) fn note_thread_shortage(&mut self, core: &Core) {
        if core.backlog.ungranted() == 0 || self.is_keeping_start || core.can_get_thread(0) {
            return;
        }
        if core.backlog.is_paused() {
            return;
        }
        // A worker that is in user code other than a waker has no task and will come back, so
        // threads have not run out.
        if core.workers.unavailable() > core.workers.in_waker() {
            return;
        }
        let has_grant_without_thread = core.backlog.runnable() > core.obtainable_threads(0);
        if has_grant_without_thread || self.next_to_grant(core).is_some() {
            self.ran_out_of_threads = true;
        }
    }

    /// For a task that has left the backlog or its worker, and will not run on a worker.
    pub(crate) fn on_withdrawal(&mut self, task: &Header, core: &mut Core) {
        let Some(rule) = &mut self.rule else { return };
        match task.place() {
            Place::Queued(_) if core.backlog.has_spare_grant(task.kind) => {
                core.backlog.remove_grant(task.kind);
                rule.on_withdrawal(task.kind);
            }
            Place::Assigned(_) => rule.on_withdrawal(task.kind),
            _ => {}
        }
    }
}

/// Turning grants into runs.
impl CpuLimit {
    /// Takes the first runnable task out of the backlog, for a worker.
    #[inline]
    pub(crate) fn take_next(&mut self, core: &mut Core) -> Option<Entry> {
        if core.backlog.is_paused() {
            return None;
        }
        if !self.is_on() {
            return core.backlog.pop_first();
        }
        let kind = core.backlog.classes().find(|class| class.has_grant()).map(Class::kind);
        let entry = kind.map(|kind| self.pop_class(kind, core));
        self.ran_out_of_threads = false;
        entry
    }

    /// Takes a class's first task, or its express task.
    fn pop_class(&self, kind: Kind, core: &mut Core) -> Entry {
        if self.may_express_go_first(kind, core) {
            if let Some(express) = core.backlog.pop_express(kind) {
                return express;
            }
        }
        let first = core.backlog.pop(kind);
        first.task.header.set(Flag::Express, false);
        first
    }

    /// An express task might wait for an older task's result. So it goes first only while a long
    /// run of its kind, which did not itself go ahead, will later free a thread for that task.
    fn may_express_go_first(&self, kind: Kind, core: &Core) -> bool {
        let Some(rule) = &self.rule else { return false };
        if self.ran_out_of_threads || rule.history(kind).long() == 0 {
            return false;
        }
        core.workers.runs().any(|run| {
            let is_long = run.counted.is_some_and(|counted| counted.state.is_long());
            is_long && run.task.header.kind == kind && !run.task.header.has(Flag::Express)
        })
    }

    /// Call this before changing the task's place.
    pub(crate) fn on_start(&mut self, run: &mut Run, core: &mut Core) {
        let Some(rule) = &mut self.rule else { return };
        // A task that was assigned to its worker has no grant in the backlog.
        if let Place::Queued(_) = run.task.header.place() {
            core.backlog.remove_grant(run.task.header.kind);
        }
        run.counted = Some(Counted::new(RunState::Unsampled));
        run.task.header.set(Flag::Timed, rule.take_turn_to_time(run.task.header.kind));
    }

    /// Records the CPU time of the run that is ending, if its worker timed it, for `on_end`.
    #[inline]
    pub(crate) fn note_cpu_time(&mut self, cpu_time: Option<Duration>) {
        if self.is_on() {
            self.cpu_time = cpu_time;
        }
    }

    pub(crate) fn on_end(&mut self, run: &Run, now: Moment) {
        let (Some(rule), Some(counted)) = (&mut self.rule, run.counted) else { return };
        let task = &run.task.header;
        let on_clock = now.since(run.began);
        // The clock stands in if the OS refused to give the CPU time.
        let on_cpu = task.has(Flag::Timed).then(|| self.cpu_time.unwrap_or(on_clock));
        rule.on_end(task.kind, counted.state, Times { on_clock, on_cpu }, now);
        if let Place::Running(worker) = task.place() {
            if rule.history(task.kind).nature() == Nature::Heavy {
                self.warm.on_heavy_run(worker, rule.limit());
            }
        }
    }
}

/// Whether later classes must wait behind this one. Until a kind has been tested, the pool has no
/// evidence that overtaking it is safe: its tasks may need all the threads, to meet at a barrier.
pub(super) fn bars_later_classes(rule: &Rule, class: &Class) -> bool {
    rule.history(class.kind()).nature() == Nature::Untested
        && class.has_ungranted()
        && !rule.may_start(class.kind())
}

/// The classes that no earlier class bars, in order.
fn open_classes<'a>(rule: &Rule, core: &'a Core) -> impl Iterator<Item = &'a Class> {
    core.backlog.classes().take_while(|class| !bars_later_classes(rule, class))
}
