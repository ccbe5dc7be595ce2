//! The engine as its tasks' handles see it.

use super::Engine;
use super::hooks::AroundTask;
use super::machine::Entry;
use crate::task::{Entered, Header, Owner, Stop, TaskRef, Withdrawal};

impl Owner for Engine {
    fn withdraw(&self, task: &Header, how: Stop) -> Withdrawal {
        self.decide(|m, fx| m.withdraw(task, how, fx))
    }

    fn settle(&self, task: &Header) {
        self.decide(|m, fx| m.settle(task, fx));
    }

    fn run_inline(&self, header: &Header) -> bool {
        let started = self.decide(|m, fx| m.start_inline(header, fx));
        let Some(Entry { task, since }) = started else { return false };
        let _entered = Entered::new(header.runtime.as_ref());
        let _hold = self.hold_clock(&task);
        task.run(&mut AroundTask::new(self, since));
        self.settle(header);
        true
    }

    fn keep_timeout(&self, task: &TaskRef, on: bool) {
        self.decide(|m, fx| match on {
            true => m.keep_timeout(task, fx),
            false => m.forget_timeout(&task.header, fx),
        });
    }
}
