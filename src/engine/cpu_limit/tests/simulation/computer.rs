//! The clock, and CPUs that are shared equally among all that computes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::super::NOW;
use super::MS;

/// The period of a quota, and of freezes.
const PERIOD: u64 = 100 * MS;

/// What the OS gives the process.
#[derive(Clone, Copy, Debug)]
pub(super) enum Host {
    Cpus(usize),
    /// The process has `cpus` until it has used `quota` periods of CPU time. It is then stopped
    /// until the period ends.
    Quota {
        quota: f64,
        cpus: usize,
    },
    /// The process is stopped for the last three quarters of each period.
    Freezes {
        cpus: usize,
    },
}

impl Host {
    pub(super) fn limit(self) -> usize {
        match self {
            Host::Cpus(cpus) | Host::Freezes { cpus } => cpus,
            Host::Quota { quota, .. } => quota.ceil() as usize,
        }
    }

    fn cpus(self) -> usize {
        let (Host::Cpus(cpus) | Host::Quota { cpus, .. } | Host::Freezes { cpus }) = self;
        cpus
    }
}

/// What to go on with after a wait or a computation.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Event {
    Submit {
        source: usize,
    },
    Unblock {
        job: usize,
    },
    Finish {
        job: usize,
    },
    /// The pool chooses what `token` means.
    Pool {
        token: usize,
    },
}

type Agenda = BinaryHeap<Reverse<(u64, Event)>>;

pub(super) struct Computer {
    host: Host,
    /// The CPU time that the process has used in this period.
    used: f64,
    /// The CPU time of a thread that had computed from the start. All computations advance at the
    /// same speed, so each ends at a value of this that is known when it begins.
    served: f64,
    /// By the time on the clock.
    waits: Agenda,
    /// By `served`.
    computations: Agenda,
}

pub(super) fn now() -> u64 {
    NOW.get()
}

impl Computer {
    pub(super) fn new(host: Host) -> Computer {
        NOW.set(0);
        Computer { host, used: 0.0, served: 0.0, waits: Agenda::new(), computations: Agenda::new() }
    }

    pub(super) fn served(&self) -> u64 {
        self.served as u64
    }

    pub(super) fn wait(&mut self, time: u64, then: Event) {
        self.waits.push(Reverse((now() + time, then)));
    }

    pub(super) fn compute(&mut self, cpu_time: u64, then: Event) {
        self.computations.push(Reverse((self.served as u64 + cpu_time, then)));
    }

    /// Moves the clock to the next event.
    pub(super) fn advance(&mut self) -> Option<Event> {
        loop {
            let busy = self.computations.len().min(self.host.cpus()) as f64;
            let speed = (busy / self.computations.len() as f64).min(1.0);
            let first = |agenda: &Agenda| agenda.peek().map(|entry| entry.0.0);
            let waited = first(&self.waits).unwrap_or(u64::MAX);
            let computed = first(&self.computations)
                .map_or(u64::MAX, |end| now() + ((end as f64 - self.served) / speed) as u64);
            let next = waited.min(computed).max(now());
            if next == u64::MAX {
                return None;
            }

            let period_end = (now() / PERIOD + 1) * PERIOD;
            let stop = self.stop_time(busy, period_end);
            let ran = next.min(stop).saturating_sub(now()) as f64;
            self.served += ran * speed;
            self.used += ran * busy;
            if next < stop {
                NOW.set(next);
                let agenda =
                    if waited < computed { &mut self.waits } else { &mut self.computations };
                return agenda.pop().map(|Reverse((_, event))| event);
            }
            NOW.set(period_end);
            self.used = 0.0;
        }
    }

    /// When the process stops for the rest of this period, if it keeps `busy` CPUs busy.
    fn stop_time(&self, busy: f64, period_end: u64) -> u64 {
        match self.host {
            Host::Cpus(_) => u64::MAX,
            Host::Quota { .. } if busy == 0.0 => period_end,
            Host::Quota { quota, .. } => {
                period_end.min(now() + ((quota * PERIOD as f64 - self.used) / busy) as u64)
            }
            Host::Freezes { .. } => period_end - PERIOD * 3 / 4,
        }
    }
}
