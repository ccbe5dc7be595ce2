//! Finding the task that has waited longest.
//!
//! No list of tasks is in order of waiting time: a task may have waited in a lane first, or have
//! been overtaken. So the pool sorts the tasks that wait into a *census*. A task that is accepted
//! later is younger than those, so the census gives the answer until its last task has gone. Each
//! task is therefore counted at most once, and a pool that is never asked counts none.

use std::cmp::Reverse;

use crate::TaskId;
use crate::engine::machine::{Core, Machine};
use crate::engine::queue::Entry;
use crate::engine::workers::WorkerState;
use crate::sys::clock::Moment;
use crate::task::{Flag, Header, Place};

/// The room that a census keeps for the next. With metrics, a pool may take one for every task.
const KEPT: usize = 64;

#[derive(Default)]
pub(super) struct Census {
    /// When each task began to wait, with the oldest last. Some of these tasks may have gone.
    by_age: Vec<(Moment, TaskId)>,
    /// The same tasks in order of id, and whether each still waits.
    by_id: Vec<(TaskId, bool)>,
    waiting: usize,
}

impl Census {
    /// Counts these tasks. Those of the last census must all have gone.
    fn take<'a>(&mut self, entries: impl Iterator<Item = &'a Entry>) {
        for Entry { task, since, .. } in entries {
            self.by_age.push((task.header.waiting_since(*since), task.header.id));
            self.by_id.push((task.header.id, true));
            self.waiting += 1;
        }
        self.by_age.sort_unstable_by_key(|task| Reverse(*task));
        self.by_id.sort_unstable();
    }

    /// The task's index in `by_id`, if it is there and still waits.
    fn find(&self, id: TaskId) -> Option<usize> {
        self.by_id.binary_search(&(id, true)).ok()
    }

    /// For a task that starts, or will not run.
    #[inline]
    pub(super) fn forget(&mut self, task: &Header) {
        if self.waiting == 0 {
            return;
        }
        let Some(index) = self.find(task.id) else { return };
        self.by_id[index] = (task.id, false);
        self.waiting -= 1;
        if self.waiting == 0 {
            self.by_age.clear();
            self.by_age.shrink_to(KEPT);
            self.by_id.clear();
            self.by_id.shrink_to(KEPT);
        }
    }

    fn oldest(&mut self) -> Option<Moment> {
        loop {
            let &(since, id) = self.by_age.last()?;
            if self.find(id).is_some() {
                return Some(since);
            }
            self.by_age.pop();
        }
    }
}

impl Machine {
    /// When the oldest accepted task that has not started began to wait.
    pub(super) fn oldest_waiting_since(&mut self) -> Option<Moment> {
        if let Some(since) = self.reports.census.oldest() {
            return Some(since);
        }
        let queued = self.core.backlog.entries().chain(self.lanes.accepted_entries());
        self.reports.census.take(queued.chain(assigned_entries(&self.core)));
        self.reports.census.oldest()
    }
}

/// The accepted tasks whose workers have not begun them, as when `on_thread_start` is slow.
fn assigned_entries(core: &Core) -> impl Iterator<Item = &Entry> {
    let workers = &core.workers;
    // With none assigned, this looks at no worker.
    let tasks = workers.assigned_tasks().take(workers.busy() - workers.running());
    tasks.filter(|task| task.header.has(Flag::Accepted)).filter_map(|task| {
        let Place::Assigned(worker) = task.header.place() else { return None };
        let WorkerState::Assigned(entry) = workers.state(worker) else { return None };
        Some(entry)
    })
}
