//! What each kind of work has cost, for `ThreadPool::profile`.

use std::time::Duration;

use crate::KindStats;
use crate::task::{ByKind, Kind};

#[derive(Clone, Copy, Default)]
struct Times {
    total: Duration,
    longest: Duration,
}

impl Times {
    #[inline]
    fn add(&mut self, time: Duration) {
        *self = Times { total: self.total.saturating_add(time), longest: self.longest.max(time) };
    }
}

#[derive(Clone, Copy, Default)]
struct Costs {
    completed: u64,
    runs: Times,
    waits: Times,
}

#[derive(Default)]
pub(crate) struct Profile(ByKind<Costs>);

impl Profile {
    #[inline]
    pub(crate) fn on_start(&mut self, kind: Kind, waited: Duration) {
        self.0.entry(kind).waits.add(waited);
    }

    #[inline]
    pub(crate) fn on_end(&mut self, kind: Kind, length: Duration) {
        let costs = self.0.entry(kind);
        costs.completed += 1;
        costs.runs.add(length);
    }

    /// `runs` are the runs that `on_end` has not seen, each with its length so far and whether it
    /// has finished. They count towards the run time, or a task that never ends would seem to cost
    /// nothing.
    pub(crate) fn report(
        &self,
        runs: impl Iterator<Item = (Kind, Duration, bool)>,
        queued: impl Iterator<Item = (Kind, usize)>,
    ) -> Vec<KindStats> {
        let mut all = ByKind::<(Costs, usize, usize)>::default();
        self.0.iter().for_each(|(kind, costs)| all.entry(kind).0 = *costs);
        for (kind, length, has_finished) in runs {
            let (costs, running, _) = all.entry(kind);
            costs.runs.add(length);
            costs.completed += u64::from(has_finished);
            *running += usize::from(!has_finished);
        }
        queued.for_each(|(kind, count)| all.entry(kind).2 += count);
        let describe =
            |(kind, &(costs, running, queued)): (Kind, &(Costs, usize, usize))| KindStats {
                name: kind.name(),
                location: kind.location(),
                completed: costs.completed,
                running,
                queued,
                run_time: costs.runs.total,
                longest_run: costs.runs.longest,
                wait_time: costs.waits.total,
                longest_wait: costs.waits.longest,
                number: kind.number(),
            };
        all.iter().map(describe).collect()
    }
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_report_adds_the_runs_in_progress_to_those_that_have_ended() {
        let (kind, ms) = (Kind::of::<u8>(std::panic::Location::caller()), Duration::from_millis);
        let mut profile = Profile::default();
        [3, 1].into_iter().for_each(|wait| profile.on_start(kind, ms(wait)));
        profile.on_end(kind, ms(5));
        let report = profile.report([(kind, ms(7), false)].into_iter(), [(kind, 2)].into_iter());
        let [stats] = &report[..] else { panic!("{report:?}") };
        assert_eq!((stats.name, stats.completed, stats.running, stats.queued), ("u8", 1, 1, 2));
        let times = [stats.run_time, stats.longest_run, stats.wait_time, stats.longest_wait];
        assert_eq!(times, [12, 7, 4, 3].map(ms));
    }
}
