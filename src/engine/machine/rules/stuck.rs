//! Which runs have taken too long, for `on_stuck_task`.

use std::time::Duration;

use crate::sys::clock::Moment;

pub(crate) struct StuckWatch {
    after: Option<Duration>,
    /// The runs in progress that have been reported.
    stuck: usize,
}

impl StuckWatch {
    pub(crate) fn new(after: Option<Duration>) -> StuckWatch {
        StuckWatch { after, stuck: 0 }
    }

    /// When a run that began at `started` becomes stuck. `None` if the pool does not watch.
    #[inline]
    pub(crate) fn deadline(&self, started: Moment) -> Option<Moment> {
        self.after.map(|after| started + after)
    }

    /// Whether a run that has not been reported yet is now stuck. If so, this counts the run, and
    /// the caller must report it.
    pub(crate) fn look(&mut self, started: Moment, now: Moment) -> bool {
        let is_stuck = self.deadline(started).is_some_and(|deadline| deadline <= now);
        self.stuck += usize::from(is_stuck);
        is_stuck
    }

    #[inline]
    pub(crate) fn on_end(&mut self, was_reported: bool) {
        self.stuck -= usize::from(was_reported);
    }

    pub(crate) fn count(&self) -> usize {
        self.stuck
    }
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_run_counts_as_stuck_from_its_threshold_to_its_end() {
        let mut watch = StuckWatch::new(Some(Duration::from_nanos(10)));
        assert!(!watch.look(Moment(5), Moment(14)) && watch.look(Moment(5), Moment(15)));
        watch.on_end(false);
        assert_eq!(watch.count(), 1);
        watch.on_end(true);
        assert_eq!(watch.count(), 0);
        assert!(!StuckWatch::new(None).look(Moment(0), Moment::NEVER));
    }
}
