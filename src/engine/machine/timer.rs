//! The timer: entries in due order, and the threads that watch them.
//!
//! One thread at a time is *on watch*, asleep until the first entry is due. Firing an entry can
//! run user code (a destructor, a waker, an interrupt callback), so a thread with such effects
//! *gives up the watch* first, and another takes it over: the *spare*, or a new one. A pool that
//! only schedules has no such effects, and so one timer thread. Threads leave when unused.

use std::collections::btree_map::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::{Effect, Effects, Machine};
use crate::error::Unrun;
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::task::TaskRef;
use crate::{RejectReason, State};

/// How long a timer thread with nothing to watch stays.
const LINGER: Duration = Duration::from_secs(2);
/// Timers run late only while this many threads are all held up in user code.
const MAX_THREADS: usize = 4;
/// Due tasks queued in one hold of the lock.
const BATCH: usize = 128;

/// A time, and a ticket that orders equal times.
pub(crate) type Key = (Moment, u64);

pub(super) enum Entry {
    Due(TaskRef),
    Timeout(TaskRef),
    Alarm(Waker),
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum TimerStep {
    /// Carry out the effects and ask again.
    Again,
    /// Wait for the signal until then, with an entry to watch.
    Watch(Moment),
    /// The same, with none.
    Linger(Moment),
    Exit,
}

#[derive(Default)]
enum Watch {
    #[default]
    Nobody,
    /// A thread is on its way, and will look at the entries.
    Coming,
    Asleep(Arc<Signal>, Moment),
}

#[derive(Default)]
pub(super) struct Timer {
    entries: BTreeMap<Key, Entry>,
    tickets: u64,
    watch: Watch,
    spare: Option<Arc<Signal>>,
    pub(super) threads: usize,
}

impl Timer {
    pub(super) fn ticket(&mut self) -> u64 {
        self.tickets += 1;
        self.tickets
    }

    pub(super) fn insert(&mut self, key: Key, entry: Entry, fx: &mut Effects) {
        self.entries.insert(key, entry);
        self.keep_watch(fx);
    }

    pub(super) fn remove(&mut self, key: Key) -> Option<Entry> {
        self.entries.remove(&key)
    }

    /// In due order.
    pub(super) fn scheduled(&self) -> impl Iterator<Item = &TaskRef> {
        self.entries.values().filter_map(|entry| match entry {
            Entry::Due(task) => Some(task),
            _ => None,
        })
    }

    #[cfg(all(test, not(surgepool_loom)))]
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    fn first(&self) -> Option<Moment> {
        self.entries.first_key_value().map(|(key, _)| key.0)
    }

    fn pop_due(&mut self, now: Moment, is_wanted: impl Fn(&Entry) -> bool) -> Option<Entry> {
        let first = self.entries.first_entry()?;
        (first.key().0 <= now && is_wanted(first.get())).then(|| first.remove())
    }

    /// Sees that some thread will be awake when the first entry is due.
    fn keep_watch(&mut self, fx: &mut Effects) {
        let Some(first) = self.first() else { return };
        match &self.watch {
            Watch::Asleep(signal, until) if first < *until => fx.raise(Arc::clone(signal)),
            Watch::Asleep(..) | Watch::Coming => return,
            Watch::Nobody => match self.spare.take() {
                Some(spare) => fx.raise(spare),
                None if self.threads < MAX_THREADS => {
                    self.threads += 1;
                    fx.start_timer = true;
                }
                None => return,
            },
        }
        self.watch = Watch::Coming;
    }

    pub(super) fn dismiss_if_unused(&mut self, fx: &mut Effects) {
        if let Some(spare) = self.spare.take() {
            fx.raise(spare);
        }
        if let (Watch::Asleep(signal, _), true) = (&self.watch, self.entries.is_empty()) {
            fx.raise(Arc::clone(signal));
            self.watch = Watch::Coming;
        }
    }
}

impl Machine {
    /// Tells the timer thread that owns `signal` what to do next. `lingered` says that it has
    /// just slept for `LINGER` with no entry to watch.
    pub(crate) fn timer_step(
        &mut self,
        signal: &Arc<Signal>,
        lingered: bool,
        now: Moment,
        fx: &mut Effects,
    ) -> TimerStep {
        let may_linger = !lingered && self.state == State::Running;
        self.timer.spare.take_if(|spare| Arc::ptr_eq(spare, signal));
        if matches!(&self.timer.watch, Watch::Asleep(other, _) if !Arc::ptr_eq(other, signal)) {
            if may_linger && self.timer.spare.is_none() {
                self.timer.spare = Some(Arc::clone(signal));
                return TimerStep::Linger(now + LINGER);
            }
            self.timer.threads -= 1;
            return TimerStep::Exit;
        }
        self.timer.watch = Watch::Coming;
        if self.fire_due(now, fx) {
            let is_user_code =
                |effect: &Effect| self.fixed.custom_factory || !matches!(effect, Effect::Start(_));
            if fx.slow.iter().any(is_user_code) {
                self.timer.watch = Watch::Nobody;
                self.timer.keep_watch(fx);
            }
            return TimerStep::Again;
        }
        let (step, until) = match self.timer.first() {
            Some(first) => (TimerStep::Watch(first), first),
            None if may_linger => (TimerStep::Linger(now + LINGER), now + LINGER),
            None => {
                self.timer.watch = Watch::Nobody;
                self.timer.threads -= 1;
                return TimerStep::Exit;
            }
        };
        self.timer.watch = Watch::Asleep(Arc::clone(signal), until);
        step
    }

    /// Fires a run of due tasks, or else one entry that may lead to user code. That one goes
    /// alone, so that nothing is stuck behind it.
    fn fire_due(&mut self, now: Moment, fx: &mut Effects) -> bool {
        match self.timer.pop_due(now, |_| true) {
            None => return false,
            Some(Entry::Timeout(task)) => self.time_out(task, now, fx),
            Some(Entry::Alarm(waker)) => fx.push(Effect::Wake(waker)),
            Some(Entry::Due(task)) => {
                self.release(task, fx);
                for _ in 1..BATCH {
                    let is_task = |entry: &Entry| matches!(entry, Entry::Due(_));
                    let Some(Entry::Due(task)) = self.timer.pop_due(now, is_task) else { break };
                    self.release(task, fx);
                }
            }
        }
        self.spawn_for_queue(fx);
        self.rebalance(fx);
        true
    }

    /// A timer thread could not be spawned.
    pub(crate) fn timer_failed(&mut self, fx: &mut Effects) {
        self.counters.spawn_failures += 1;
        self.timer.threads -= 1;
        if let Watch::Coming = self.timer.watch {
            self.timer.watch = Watch::Nobody;
        }
        if self.timer.threads > 0 {
            return;
        }
        for (key, entry) in mem::take(&mut self.timer.entries) {
            match entry {
                Entry::Due(task) => {
                    self.counters.scheduled -= 1;
                    self.end(task, Unrun::Rejected(RejectReason::SpawnFailed), fx);
                }
                // The woken future sets its alarm again, which retries the spawn.
                Entry::Alarm(waker) => fx.push(Effect::Wake(waker)),
                // Left for the next timer thread. Workers start no overdue task meanwhile.
                Entry::Timeout(_) => drop(self.timer.entries.insert(key, entry)),
            }
        }
        self.rebalance(fx);
    }

    pub(crate) fn set_alarm(&mut self, at: Moment, waker: Waker, fx: &mut Effects) -> Key {
        let key = (at, self.timer.ticket());
        self.timer.insert(key, Entry::Alarm(waker), fx);
        key
    }

    /// Returns the alarm's waker if it has not rung, to be dropped outside the lock (5).
    pub(crate) fn clear_alarm(&mut self, key: Key, fx: &mut Effects) -> Option<Waker> {
        let entry = self.timer.remove(key);
        self.rebalance(fx);
        match entry {
            Some(Entry::Alarm(waker)) => Some(waker),
            _ => None,
        }
    }
}
