//! Finding the task that has waited longest.
//!
//! No list of tasks is in order of waiting time: a task may have waited in a lane first, or have
//! been overtaken. So the pool sorts the tasks that wait into a *census*. A task that is accepted
//! later is younger than those, so the census gives the answer until its last task has gone. Each
//! task is therefore counted at most once, and a pool that is never asked counts none.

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
    /// When each task began to wait, with the oldest last. A task that has gone has no id, and is
    /// never last.
    by_age: Vec<(Moment, Option<TaskId>)>,
    /// Each task's index in `by_age`, in order of id. Most tasks leave oldest first, so this is
    /// empty until one does not.
    by_id: Vec<(TaskId, usize)>,
}

impl Census {
    /// Counts these tasks. Those of the last census must all have gone.
    fn take<'a>(&mut self, entries: impl Iterator<Item = &'a Entry>) {
        for Entry { task, since, .. } in entries {
            self.by_age.push((task.header.waiting_since(*since), Some(task.header.id)));
        }
        self.by_age.sort_unstable_by_key(|(since, _)| *since);
        self.by_age.reverse();
    }

    /// For a task that starts, or will not run.
    #[inline]
    pub(super) fn forget(&mut self, task: &Header) {
        let Some(&(_, oldest)) = self.by_age.last() else { return };
        if oldest == Some(task.id) {
            self.forget_oldest();
        } else {
            self.forget_younger(task.id);
        }
    }

    fn forget_oldest(&mut self) {
        self.by_age.pop();
        while let Some((_, None)) = self.by_age.last() {
            self.by_age.pop();
        }
        if self.by_age.is_empty() {
            self.by_age.shrink_to(KEPT);
            self.by_id.clear();
            self.by_id.shrink_to(KEPT);
        }
    }

    /// The task may have come after the census, or have left it before, if it is periodic.
    fn forget_younger(&mut self, id: TaskId) {
        if self.by_id.is_empty() {
            let tasks = self.by_age.iter().enumerate();
            self.by_id.extend(tasks.filter_map(|(index, &(_, id))| Some((id?, index))));
            self.by_id.sort_unstable();
        }
        let Ok(found) = self.by_id.binary_search_by_key(&id, |(id, _)| *id) else { return };
        let (_, index) = self.by_id[found];
        if let Some((_, id)) = self.by_age.get_mut(index) {
            *id = None;
        }
    }

    fn oldest(&self) -> Option<Moment> {
        self.by_age.last().map(|(since, _)| *since)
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
