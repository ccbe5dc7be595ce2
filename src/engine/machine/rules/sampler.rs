//! When to ask the OS which workers are blocked.

use std::time::Duration;

use crate::TaskId;
use crate::sys::clock::Moment;
use crate::sys::thread_state::{Activity, OsThread};

/// The time between rounds of samples while they let throttled tasks start, and while they do not.
const PERIOD: (Duration, Duration) = (Duration::from_micros(500), Duration::from_millis(4));

/// A run whose thread is to be sampled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Target {
    pub(crate) thread: OsThread,
    pub(crate) slot: usize,
    pub(crate) task: TaskId,
}

/// What the thread was doing, if the OS could say.
pub(crate) type Sample = (Target, Option<Activity>);

#[derive(Default)]
pub(crate) struct Sampler {
    /// The threads for the timer's next step to sample.
    pub(crate) targets: Option<Vec<Target>>,
    /// A round has begun, and its samples have not been recorded yet.
    pub(crate) is_in_progress: bool,
    /// For each `RunState`, the slot from which the next round continues.
    pub(crate) next_slots: [usize; 3],
    last_round: Moment,
    /// The last round that let a task start.
    last_useful: Moment,
}

impl Sampler {
    /// Rounds become rarer the longer that they have been of no use to a waiting task. The first
    /// after a pause leaves time for threads to start.
    pub(crate) fn next_due(&self, now: Moment) -> Moment {
        let period = self.last_round.since(self.last_useful) / 16;
        (self.last_round + period.min(PERIOD.1)).max(now + PERIOD.0)
    }

    pub(crate) fn begin(&mut self, targets: Vec<Target>, now: Moment) {
        (self.targets, self.is_in_progress, self.last_round) = (Some(targets), true, now);
    }

    pub(crate) fn on_useful_round(&mut self) {
        self.last_useful = self.last_round;
    }
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    use super::*;

    #[test]
    fn rounds_slow_down_until_one_lets_a_task_start() {
        let (mut sampler, mut now) = (Sampler::default(), Moment(0));
        for _ in 0..99 {
            sampler.begin(Vec::new(), now);
            now = sampler.next_due(now);
        }
        sampler.begin(Vec::new(), now);
        assert_eq!(sampler.next_due(now), now + PERIOD.1);
        sampler.on_useful_round();
        assert_eq!(sampler.next_due(now), now + PERIOD.0);
    }
}
