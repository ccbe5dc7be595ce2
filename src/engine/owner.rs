//! The operations that a task's handle can ask of the engine.

use tokio::runtime::Handle;

use super::hooks::AroundTask;
use super::machine::{Entry, Joiner};
use super::{Engine, worker};
use crate::sys::contain::{dispose, drop_contained};
use crate::task::{Entered, Header, Help, Owner, Stop, TaskRef, Withdrawal, current};

impl Owner for Engine {
    fn withdraw(&self, task: &Header, how: Stop) -> Withdrawal {
        self.decide(|m, fx| m.withdraw(task, how, fx))
    }

    fn settle(&self, task: &Header) {
        self.decide(|m, fx| m.settle(task, fx));
    }

    fn run_inline(&self, header: &Header, waits_for_no_other: bool) -> Help {
        let (thread, is_in_task) = (std::thread::current(), current::is_in_task());
        let joiner = Joiner { thread, is_in_task, waits_for_no_other };
        let entry = match self.decide(|m, fx| m.start_inline(header, &joiner, fx)) {
            Ok(entry) => entry,
            Err(help) => return help,
        };
        let (header, _hold) = (&entry.task.header, self.hold_clock(&entry.task));
        let would_borrow_runtime =
            header.runtime.is_none() && self.lender.is_none() && Handle::try_current().is_ok();
        if !(would_borrow_runtime && self.run_aside(&entry)) {
            self.run_here(&entry);
        }
        self.settle(header);
        Help::Given
    }

    fn note_dropped(&self) {
        self.decide(|m, fx| m.release_holds(1, fx));
    }

    fn lender(&self) -> Option<Handle> {
        self.lent_by()
    }

    fn keep_timeout(&self, task: &TaskRef, on: bool) {
        self.decide(|m, fx| match on {
            true => m.keep_timeout(task, fx),
            false => m.forget_timeout(&task.header, fx),
        });
    }
}

impl Engine {
    fn run_here(&self, Entry { task, since, .. }: &Entry) {
        let _entered = Entered::new(task.header.runtime.as_ref());
        task.run(&mut AroundTask::new(self, *since));
    }

    /// Runs a task on a new thread while the joiner's thread waits. A task that was submitted
    /// outside any runtime must not see the joiner's runtime, and tokio has no way to leave a
    /// runtime's context temporarily. Returns false if the thread cannot be spawned.
    #[cold]
    fn run_aside(&self, entry: &Entry) -> bool {
        let (engine, entry) = (self.arc(), entry.clone());
        let body = move || {
            worker::as_worker(&engine, || engine.run_here(&entry));
            drop_contained((entry, engine));
        };
        let spawned = self.thread_builder(format!("inline:{}", self.shared.name)).spawn(body);
        spawned.map(|thread| thread.join().unwrap_or_else(dispose)).is_ok()
    }
}
