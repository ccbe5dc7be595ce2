//! The clock, and CPUs that are shared equally among all that computes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::super::NOW;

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
    cpus: usize,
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
    pub(super) fn new(cpus: usize) -> Computer {
        NOW.set(0);
        Computer { cpus, served: 0.0, waits: Agenda::new(), computations: Agenda::new() }
    }

    pub(super) fn wait(&mut self, time: u64, then: Event) {
        self.waits.push(Reverse((now() + time, then)));
    }

    pub(super) fn compute(&mut self, cpu_time: u64, then: Event) {
        self.computations.push(Reverse((self.served as u64 + cpu_time, then)));
    }

    /// Moves the clock to the next event.
    pub(super) fn advance(&mut self) -> Option<Event> {
        let speed = (self.cpus as f64 / self.computations.len() as f64).min(1.0);
        let first = |agenda: &Agenda| agenda.peek().map(|entry| entry.0.0);
        let waited = first(&self.waits).unwrap_or(u64::MAX);
        let computed = first(&self.computations)
            .map_or(u64::MAX, |end| now() + ((end as f64 - self.served) / speed) as u64);
        let agenda = if waited < computed { &mut self.waits } else { &mut self.computations };
        let Reverse((_, event)) = agenda.pop()?;
        self.served += (waited.min(computed) - now()) as f64 * speed;
        NOW.set(waited.min(computed));
        Some(event)
    }
}
