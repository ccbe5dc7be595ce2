//! The threads that watch the timer.
//!
//! One thread at a time is *on watch*: it sleeps until the first entry is due. Firing an entry can
//! run user code, such as a destructor, a waker or an interrupt callback. A thread that is about to
//! run user code first *gives up the watch*, so that other entries still fire on time. A *spare*
//! (an idle timer thread) or a new thread takes the watch over. A pool that only schedules tasks
//! runs no user code here, and so has one timer thread. Unused threads exit.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::effects::Effects;
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;

/// How long a timer thread with nothing to watch stays.
pub(super) const TIMER_KEEP_ALIVE: Duration = Duration::from_secs(2);
/// Timers fall behind only while this many threads are all held up in user code.
const MAX_THREADS: usize = 4;

#[derive(Default)]
enum Watch {
    #[default]
    Nobody,
    /// A thread has been woken or is starting, and will look at what is due.
    Coming,
    /// `is_long` is true if the sleep outlasts `TIMER_KEEP_ALIVE`, and so must be cut short when
    /// the timer becomes empty.
    Asleep { signal: Arc<Signal>, until: Moment, is_long: bool },
}

#[derive(Default)]
pub(super) struct TimerThreads {
    watch: Watch,
    spares: Vec<Arc<Signal>>,
    count: usize,
    /// This transition found that no timer thread can be spawned, so it must not ask for another.
    has_failed: bool,
}

impl TimerThreads {
    /// Ensures that a timer thread will be awake by `at`, unless all are in user code.
    pub(super) fn wake_by(&mut self, at: Moment, fx: &mut Effects) {
        match &self.watch {
            Watch::Asleep { signal, until, .. } if at < *until => fx.raise(Arc::clone(signal)),
            Watch::Asleep { .. } | Watch::Coming => return,
            Watch::Nobody => match self.spares.pop() {
                Some(spare) => fx.raise(spare),
                None if self.count < MAX_THREADS => {
                    self.count += 1;
                    fx.start_timer = true;
                }
                None => return,
            },
        }
        self.watch = Watch::Coming;
    }

    /// Gives the watch to the thread that owns `signal`. False if another thread has it.
    pub(super) fn take_watch(&mut self, signal: &Arc<Signal>) -> bool {
        self.spares.retain(|spare| !Arc::ptr_eq(spare, signal));
        if let Watch::Asleep { signal: watcher, .. } = &self.watch {
            if !Arc::ptr_eq(watcher, signal) {
                return false;
            }
        }
        self.watch = Watch::Coming;
        true
    }

    /// Whether another thread could take the watch over.
    pub(super) fn has_relief(&self) -> bool {
        self.count < MAX_THREADS || !self.spares.is_empty()
    }

    pub(super) fn give_up_watch(&mut self) {
        self.watch = Watch::Nobody;
    }

    pub(super) fn sleep(&mut self, signal: &Arc<Signal>, until: Moment, now: Moment) {
        let is_long = until > now + TIMER_KEEP_ALIVE;
        self.watch = Watch::Asleep { signal: Arc::clone(signal), until, is_long };
    }

    /// The newest spare is used first, so that surplus spares time out and exit.
    pub(super) fn keep_as_spare(&mut self, signal: &Arc<Signal>) {
        self.spares.push(Arc::clone(signal));
    }

    pub(super) fn on_exit(&mut self) {
        self.count -= 1;
    }

    /// Records a failed spawn.
    pub(super) fn on_failure(&mut self) {
        self.count -= 1;
        if let Watch::Coming = self.watch {
            self.watch = Watch::Nobody;
        }
        self.has_failed = self.count == 0;
    }

    pub(super) fn has_any(&self) -> bool {
        self.count > 0
    }

    pub(super) fn take_failure(&mut self) -> bool {
        // Every transition asks, and a write would take the cache line from the other cores.
        self.has_failed && mem::take(&mut self.has_failed)
    }

    pub(super) fn is_in_long_sleep(&self) -> bool {
        matches!(self.watch, Watch::Asleep { is_long: true, .. })
    }

    pub(super) fn dismiss_spares(&mut self, fx: &mut Effects) {
        for spare in self.spares.drain(..) {
            fx.raise(spare);
        }
    }

    pub(super) fn wake_watcher(&mut self, fx: &mut Effects) {
        if let Watch::Asleep { signal, .. } = &self.watch {
            fx.raise(Arc::clone(signal));
            self.watch = Watch::Coming;
        }
    }
}
