//! The engine as its tasks' handles see it.

use super::Engine;
use super::hooks::AroundTask;
use super::machine::{Effects, Machine};
use crate::clock::Moment;
use crate::task::{ClockHold, Entered, Header, Owner, Stop, TaskRef, Withdrawal};

impl Owner for Engine {
    fn withdraw(&self, task: &Header, how: Stop) -> Withdrawal {
        self.decide(|m: &mut Machine, fx: &mut Effects| m.withdraw(task, how, fx))
    }

    fn settle(&self, task: &Header) {
        self.decide(|m: &mut Machine, fx: &mut Effects| m.settle(task, &Moment::now, fx));
    }

    fn run_inline(&self, header: &Header) -> bool {
        let start = |m: &mut Machine, fx: &mut Effects| m.start_inline(header, &Moment::now, fx);
        let Some(task) = self.decide(start) else { return false };
        let _entered: Entered<'_> = Entered::new(header.runtime.as_ref());
        let _hold: Option<ClockHold> = self.hold_clock(&task);
        task.run(&mut AroundTask::new(self));
        self.settle(header);
        true
    }

    fn keep_timeout(&self, task: &TaskRef, on: bool) {
        self.decide(|m: &mut Machine, fx: &mut Effects| match on {
            true => m.keep_timeout(task, fx),
            false => m.forget_timeout(&task.header, fx),
        });
    }
}
