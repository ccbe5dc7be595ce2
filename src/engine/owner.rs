//! The operations that a task's handle can ask of the engine.

use super::hooks::AroundTask;
use super::machine::{Entry, Joiner};
use super::{Engine, worker};
use crate::TaskInfo;
use crate::sys::contain::{dispose, drop_contained};
use crate::sys::runtime::{Entered, Runtime};
use crate::task::exit::{Holds, Origin};
use crate::task::{Header, Help, Owner, Stop, TaskRef, Withdrawal, current};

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
        let header = &entry.task.header;
        let would_see_runtime = header.runtime().is_none() && Runtime::current().is_some();
        if !(would_see_runtime && self.run_aside(&entry)) {
            self.run_here(&entry);
        }
        let _holds = header.tie.take(Holds::BOTH);
        self.settle(header);
        Help::Given
    }

    fn note_dropped(&self) {
        self.decide(|m, fx| m.release_holds(1, fx));
    }

    fn name(&self) -> &str {
        &self.shared.name
    }

    fn awaited_tasks(&self, origin: &Origin) -> Option<Vec<TaskInfo>> {
        self.decide(|m, _| m.awaited_tasks(origin))
    }

    fn give_up_on_interrupted(&self, origin: &Origin) -> Vec<TaskInfo> {
        self.decide(|m, _| m.give_up_on_interrupted(origin))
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
        let _entered = Entered::new(task.header.runtime());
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
