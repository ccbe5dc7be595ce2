//! When to ask the OS which workers are blocked, and what to do while it cannot say.

use std::time::Duration;

use crate::TaskId;
use crate::sys::clock::Moment;
use crate::sys::thread_state::{Activity, OsThread};

/// The time between readings while tasks are blocking, and what it grows to while none does.
const PERIOD: (Duration, Duration) = (Duration::from_micros(500), Duration::from_millis(4));
/// A limit that nobody can watch could deadlock the pool, so a failure lifts it for this long.
const OUTAGE: Duration = Duration::from_millis(250);

/// A question for the OS: what is this run's thread doing?
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Probe {
    pub(crate) thread: OsThread,
    pub(crate) slot: usize,
    pub(crate) task: TaskId,
}

/// The answer, if the OS gave one.
pub(crate) type Reading = (Probe, Option<Activity>);

#[derive(Default)]
pub(crate) struct Readings {
    /// The questions for the next timer step, and whether a timer thread is away asking them.
    probes: Option<Vec<Probe>>,
    is_in_progress: bool,
    last: Moment,
    /// When a reading last found a task newly blocked, or followed a pause.
    last_news: Moment,
    lifted_until: Option<Moment>,
    /// The threads that the last reading found in an uninterruptible wait, and those of this one.
    waiting: [Vec<OsThread>; 2],
}

impl Readings {
    pub(crate) fn next_due(&self, now: Moment) -> Moment {
        now.max(self.last + (self.last.since(self.last_news) / 16).clamp(PERIOD.0, PERIOD.1))
    }

    pub(crate) fn begin(&mut self, probes: Vec<Probe>, now: Moment) {
        if now.since(self.last) > 4 * PERIOD.1 {
            self.last_news = now;
        }
        (self.probes, self.is_in_progress, self.last) = (Some(probes), true, now);
        self.waiting = [std::mem::take(&mut self.waiting[1]), Vec::new()];
    }

    pub(crate) fn has_probes(&self) -> bool {
        self.probes.is_some()
    }

    pub(crate) fn take_probes(&mut self) -> Option<Vec<Probe>> {
        self.probes.take()
    }

    #[inline]
    pub(crate) fn is_in_progress(&self) -> bool {
        self.is_in_progress
    }

    /// A wait for a lock in the kernel can look like one for a disk, but is usually brief. So it takes
    /// two readings in a row for such a wait to count.
    pub(crate) fn is_blocked(&mut self, thread: OsThread, activity: Activity) -> bool {
        if activity != Activity::Uninterruptible {
            return activity == Activity::Asleep;
        }
        self.waiting[1].push(thread);
        self.waiting[0].contains(&thread)
    }

    pub(crate) fn on_newly_blocked(&mut self) {
        self.last_news = self.last;
    }

    pub(crate) fn on_end(&mut self) {
        self.is_in_progress = false;
    }

    pub(crate) fn on_failure(&mut self, now: Moment) {
        self.lifted_until = Some(now + OUTAGE);
    }

    /// Puts the limit back if its outage is over.
    #[inline]
    pub(crate) fn on_time(&mut self, now: Moment) {
        self.lifted_until.take_if(|until| *until <= now);
    }

    #[inline]
    pub(crate) fn is_limit_lifted(&self) -> bool {
        self.lifted_until.is_some()
    }
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    use super::*;

    #[test]
    fn readings_slow_down_until_one_finds_a_task_newly_blocked() {
        let (mut readings, mut now) = (Readings::default(), Moment(0));
        for _ in 0..99 {
            readings.begin(Vec::new(), now);
            now = readings.next_due(now);
        }
        readings.begin(Vec::new(), now);
        assert_eq!(readings.next_due(now), now + PERIOD.1);
        readings.on_newly_blocked();
        assert_eq!(readings.next_due(now), now + PERIOD.0);
    }

    #[test]
    fn an_uninterruptible_wait_counts_from_its_second_reading_in_a_row() {
        use Activity::*;
        let mut readings = Readings::default();
        let seen =
            [Uninterruptible, Runnable, Uninterruptible, Uninterruptible, Asleep].map(|doing| {
                readings.begin(Vec::new(), Moment(0));
                readings.is_blocked(OsThread(1), doing)
            });
        assert_eq!(seen, [false, false, false, true, true]);
    }
}
