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
    fn add(&mut self, time: Duration) {
        self.total = self.total.saturating_add(time);
        self.longest = self.longest.max(time);
    }
}

#[derive(Clone, Copy, Default)]
struct Costs {
    completed: u64,
    runs: Times,
    waits: Times,
}

#[derive(Default)]
struct Row {
    costs: Costs,
    running: usize,
    queued: usize,
}

impl Row {
    fn describe(&self, kind: Kind) -> KindStats {
        KindStats {
            name: kind.name(),
            location: kind.location(),
            completed: self.costs.completed,
            running: self.running,
            queued: self.queued,
            run_time: self.costs.runs.total,
            longest_run: self.costs.runs.longest,
            wait_time: self.costs.waits.total,
            longest_wait: self.costs.waits.longest,
            number: kind.number(),
        }
    }
}

#[derive(Default)]
pub(super) struct Profile(ByKind<Costs>);

impl Profile {
    pub(super) fn on_start(&mut self, kind: Kind, waited: Duration) {
        self.0.entry(kind).waits.add(waited);
    }

    pub(super) fn on_end(&mut self, kind: Kind, length: Duration) {
        let costs = self.0.entry(kind);
        costs.completed += 1;
        costs.runs.add(length);
    }

    /// `runs` are the runs in progress, each with its length so far. They count towards the run
    /// time, or a task that never ends would seem to cost nothing.
    pub(super) fn report(
        &self,
        runs: impl Iterator<Item = (Kind, Duration)>,
        queued: impl Iterator<Item = (Kind, usize)>,
    ) -> Vec<KindStats> {
        let mut rows = ByKind::<Row>::default();
        for (kind, costs) in self.0.iter() {
            rows.entry(kind).costs = *costs;
        }
        for (kind, length) in runs {
            let row = rows.entry(kind);
            row.costs.runs.add(length);
            row.running += 1;
        }
        for (kind, count) in queued {
            rows.entry(kind).queued += count;
        }
        rows.iter().map(|(kind, row)| row.describe(kind)).collect()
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
        let report = profile.report([(kind, ms(7))].into_iter(), [(kind, 2)].into_iter());
        let [stats] = &report[..] else { panic!("{report:?}") };
        assert_eq!((stats.name, stats.completed, stats.running, stats.queued), ("u8", 1, 1, 2));
        let times = [stats.run_time, stats.longest_run, stats.wait_time, stats.longest_wait];
        assert_eq!(times, [12, 7, 4, 3].map(ms));
    }
}
