//! Lifting the limit while the OS cannot be asked about threads.
//!
//! A limit without samples could deadlock the pool. But lifting it starts every throttled task, which
//! cannot be undone, so the limit stays through a brief failure.

use std::time::Duration;

use crate::sys::clock::Moment;

/// How long samples must fail for the limit to be lifted, and how long it then stays lifted.
const OUTAGE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Outage {
    failures: Failures,
    lifted_until: Option<Moment>,
}

/// The rounds that have failed since the last one that worked.
#[derive(Clone, Copy, Default)]
enum Failures {
    #[default]
    None,
    Brief {
        first: Moment,
        last: Moment,
    },
    /// The failures have lifted the limit, so each further one lifts it again at once.
    Lasting,
}

impl Outage {
    pub(super) fn lifted_until(&self) -> Option<Moment> {
        self.lifted_until
    }

    pub(super) fn end_if_over(&mut self, now: Moment) {
        if self.lifted_until.is_some_and(|until| until <= now) {
            self.lifted_until = None;
        }
    }

    pub(super) fn lift(&mut self, now: Moment) {
        self.lifted_until = Some(now + OUTAGE);
    }

    pub(super) fn on_success(&mut self) {
        self.failures = Failures::None;
    }

    pub(super) fn on_failure(&mut self, now: Moment) {
        self.failures = match self.failures {
            Failures::Lasting => Failures::Lasting,
            // A failure that comes `OUTAGE` or more after the last one begins a new series.
            Failures::Brief { first, last } if now < last + OUTAGE => {
                if now < first + OUTAGE {
                    Failures::Brief { first, last: now }
                } else {
                    Failures::Lasting
                }
            }
            _ => Failures::Brief { first: now, last: now },
        };
        if let Failures::Lasting = self.failures {
            self.lift(now);
        }
    }
}
