//! Applying the CPU limit.
//!
//! In a pool with a limit, an accepted task is *parked* with its kind until the limit clears it, and
//! only then joins the queue. It is cleared only when there is a thread for it, so priority and
//! arrival still decide who gets the next one. Parked tasks are the pool's backlog, and count
//! against its capacity.
//!
//! **While there is a spare thread, no kind that may start has a task parked or in line.**

use super::{Effect, Effects, Machine};
use crate::Growth;
use crate::engine::machine::rules::cpu_limit::{CpuLimit, Mark};
use crate::engine::machine::stores::{Entry, Launch, Next, Purpose};
use crate::sys::clock::Moment;
use crate::task::{Header, Kind, Place};

impl Machine {
    /// Follows a change of the config. Tasks that have started already do not count.
    pub(super) fn set_cpu_limit(&mut self, n: Option<usize>, now: Moment, fx: &mut Effects) {
        match (&mut self.cpu, n) {
            (Some(cpu), Some(n)) => return cpu.set(n),
            (None, None) => return,
            (Some(_), None) => {
                self.cpu = None;
                self.workers.runs_mut().for_each(|run| run.mark = None);
                self.parked.take_all().into_iter().for_each(|entry| self.queue.push(entry));
            }
            (None, Some(n)) => {
                let mut cpu = CpuLimit::new(n);
                self.first_tasks()
                    .for_each(|task| cpu.on_start(task.header.kind, Mark::Fresh, now));
                for run in self.workers.runs_mut() {
                    cpu.on_start(run.task.header.kind, *run.mark.insert(Mark::Blocked), now);
                }
                let is_stamped = self.stamps();
                self.cpu = Some(cpu);
                // Their times of arrival will give their order, and they may have none.
                let mut since = Moment(now.0.saturating_sub(self.queue.len() as u64));
                while let Some(entry) = self.queue.pop() {
                    since = Moment(since.0 + 1);
                    self.parked.push(if is_stamped { entry } else { Entry { since, ..entry } });
                }
            }
        }
        self.line.list_by_kind(n.is_some());
        self.wake_all_joiners(fx);
    }

    #[inline]
    pub(super) fn limit_allows(&self, kind: Kind) -> bool {
        self.readings.is_limit_lifted() || self.cpu.as_ref().is_none_or(|cpu| cpu.may_start(kind))
    }

    /// How many more tasks would get a thread now. `newcomers` are about to join the backlog, which
    /// may fill it and so let a `QueueFirst` pool grow.
    #[inline]
    pub(super) fn spare_threads(&self, newcomers: usize) -> usize {
        let may_grow = self.config.growth == Growth::Eager
            || self.is_below_core()
            || self.parked.len() + newcomers > self.capacity();
        let new = if may_grow { self.new_threads_now() } else { 0 };
        (self.available() + new).saturating_sub(self.queue.len())
    }

    /// Whether a newcomer starts at once, whoever else is waiting.
    #[inline]
    pub(super) fn passes(&mut self, kind: Kind, would_be_refused: bool, now: Moment) -> bool {
        self.readings.on_time(now);
        let Some(cpu) = &self.cpu else { return false };
        let squeezes_in = || {
            would_be_refused
                && self.is_full()
                && cpu.may_squeeze_in(kind)
                && self.line.kinds().all(|other| other != kind)
        };
        self.parked.first(kind).is_none()
            && self.has_room_to_pass()
            && (self.limit_allows(kind) || squeezes_in())
    }

    #[inline]
    fn has_room_to_pass(&self) -> bool {
        self.spare_threads(1) > 0 && self.room_on_any_thread() > 0
    }

    /// A permit may be spent on a kind that must wait, and is then parked beyond the capacity. No
    /// more pass until that has been made good.
    pub(super) fn may_permit_pass(&self) -> bool {
        self.parked.len() <= self.capacity()
    }

    /// Restores the invariant and the line's. The caller then applies the wake rule.
    pub(super) fn refill_within_limit(&mut self, now: Moment, fx: &mut Effects) {
        self.readings.on_time(now);
        loop {
            while let Some(kind) = self.next_to_clear() {
                self.clear(kind, now, fx);
            }
            if self.line.is_empty() {
                return;
            }
            let is_lifted = self.readings.is_limit_lifted();
            let is_passing = self.is_full();
            let next = match &self.cpu {
                _ if !is_passing => self.line.pop(),
                Some(cpu) if self.has_room_to_pass() => {
                    let may_permit = self.may_permit_pass();
                    self.line.pop_passing(|kind, is_task| {
                        (is_task || may_permit) && (is_lifted || cpu.may_start(kind))
                    })
                }
                _ => None,
            };
            match next {
                None => return,
                Some(Next::Task(entry)) => {
                    let (kind, parked) = (entry.task.header.kind, self.parked.len());
                    self.admit_waiter(entry, now, fx);
                    // At once, since there is no room for it to wait in.
                    if is_passing && self.parked.len() > parked {
                        self.clear(kind, now, fx);
                    }
                }
                Some(Next::Reserver(kind, waker)) => {
                    self.promise_start(kind, is_passing, now);
                    fx.push(Effect::Wake(waker));
                }
            }
        }
    }

    #[inline]
    fn clear(&mut self, kind: Kind, now: Moment, fx: &mut Effects) {
        self.count_start(kind, now);
        // Kinds take turns at the limit. Where threads are what is short, arrival decides.
        let is_turn = self.spare_threads(0) > 1 && !self.limit_allows(kind);
        let entry = self.parked.pop(kind, is_turn.then_some(now));
        if let Some(launch) = self.send_to_thread(entry, fx) {
            fx.push(Effect::Start(launch));
        }
    }

    #[inline]
    fn next_to_clear(&self) -> Option<Kind> {
        if self.parked.is_empty() || self.spare_threads(0) == 0 {
            return None;
        }
        self.parked.find_kind(|kind| self.limit_allows(kind) && !self.would_fall_behind(kind))
    }

    #[inline]
    pub(super) fn count_start(&mut self, kind: Kind, now: Moment) {
        if let Some(cpu) = &mut self.cpu {
            cpu.on_start(kind, Mark::Fresh, now);
        }
    }

    /// A permit that passes a full queue stands for a start, or any number could pass.
    pub(super) fn promise_start(&mut self, kind: Kind, is_passing: bool, now: Moment) {
        if let Some(cpu) = self.cpu.as_mut().filter(|_| is_passing) {
            cpu.on_promise(kind, now);
        }
    }

    /// Queues a task that has been cleared, and returns a worker to start if it needs one. It is not
    /// tied to that, since a worker that comes free may be sooner.
    #[inline]
    pub(super) fn send_to_thread(&mut self, entry: Entry, fx: &mut Effects) -> Option<Launch> {
        if !self.parked_joins.is_empty() {
            self.parked_joins.remove(&entry.task.header.id);
        }
        self.wake_joiner(&entry.task, fx);
        self.queue.push(entry);
        (self.queue.len() > self.available()).then(|| self.add_worker(None, Purpose::Queue))
    }

    /// Stops counting a task that was cleared and will not start from its place.
    #[inline]
    pub(super) fn leave_limit(&mut self, task: &Header) {
        if let (Some(cpu), Place::Queued(_) | Place::Starting(_)) = (&mut self.cpu, task.place()) {
            cpu.on_withdrawal(task.kind);
        }
    }

    /// Whether the limit counts exactly the tasks that have been cleared and have not ended.
    pub(super) fn is_limit_in_step(&self) -> bool {
        let cleared = self.queue.len() + self.workers.busy();
        self.cpu.as_ref().is_none_or(|cpu| cpu.counted() == cleared + cpu.promised())
    }

    pub(super) fn unpark(&mut self, task: &Header, position: u64) -> Entry {
        self.parked_joins.remove(&task.id);
        self.parked.remove(task, position)
    }
}
