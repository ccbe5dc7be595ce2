//! The table of workers, which keeps its counts in step with their states.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::thread::Thread;

use crossbeam_utils::CachePadded;
use slab::Slab;

use super::spawn::Spawn;
use super::{Launch, Purpose, Run, WorkerState};
use crate::engine::queue::Entry;
use crate::sys::signal::Signal;
use crate::task::{Header, Place, TaskRef, WorkerId};

struct Worker {
    state: WorkerState,
    spawn: Spawn,
}

#[derive(Default)]
pub(crate) struct Workers {
    counts: Counts,
    /// Padded, because each worker's thread writes its own entry for every task.
    table: Slab<CachePadded<Worker>>,
    /// The idle stack. The worker at the back is woken first.
    idle: VecDeque<(WorkerId, Arc<Signal>)>,
    /// The workers that are `InWaker`.
    in_waker: Vec<WorkerId>,
    /// The tasks that workers are running inline in a join, with the threads that joined them.
    inline: Vec<(Run, Thread)>,
    last_serial: u64,
    /// The workers whose thread may yet fail to start, and how many of them are prestarts.
    unconfirmed: usize,
    unconfirmed_prestarts: usize,
    /// The starters that have not reported. The worker may have come and gone already.
    pub(super) starters: usize,
}

/// How many workers are in each state that a rule asks about.
#[derive(Default)]
struct Counts {
    assigned: u32,
    running: u32,
    in_user_code: u32,
    dropping_locals: u32,
    searching: u32,
    spinning: u32,
    retired: u32,
}

impl Counts {
    fn of(&mut self, state: &WorkerState) -> Option<&mut u32> {
        match state {
            WorkerState::Assigned(_) => Some(&mut self.assigned),
            WorkerState::Running(_) => Some(&mut self.running),
            WorkerState::InUserCode => Some(&mut self.in_user_code),
            WorkerState::DroppingLocals => Some(&mut self.dropping_locals),
            WorkerState::Searching => Some(&mut self.searching),
            WorkerState::Spinning => Some(&mut self.spinning),
            WorkerState::Retired => Some(&mut self.retired),
            WorkerState::Starting
            | WorkerState::InWaker(_)
            | WorkerState::Returning
            | WorkerState::Idle => None,
        }
    }
}

/// Counts.
impl Workers {
    pub(crate) fn threads(&self) -> usize {
        self.table.len() - self.counts.retired as usize
    }

    /// The threads that count towards `core_threads`: all but those that are about to retire.
    pub(super) fn staying(&self) -> usize {
        self.threads() - self.counts.dropping_locals as usize
    }

    /// The threads, and the retired workers that have not reported their exit.
    pub(crate) fn unexited(&self) -> usize {
        self.table.len()
    }

    /// The threads that are known to exist.
    pub(super) fn confirmed(&self) -> usize {
        self.threads() - self.unconfirmed
    }

    pub(crate) fn busy(&self) -> usize {
        (self.counts.assigned + self.counts.running) as usize
    }

    pub(crate) fn running(&self) -> usize {
        self.counts.running as usize
    }

    pub(crate) fn searching(&self) -> usize {
        self.counts.searching as usize
    }

    pub(super) fn spinning(&self) -> usize {
        self.counts.spinning as usize
    }

    pub(crate) fn in_waker(&self) -> usize {
        self.in_waker.len()
    }

    /// The free workers that no task may rely on, because they wait for user code: a waker, a
    /// destructor or a prestart's factory.
    pub(crate) fn unavailable(&self) -> usize {
        let in_user_code = (self.counts.in_user_code + self.counts.dropping_locals) as usize;
        in_user_code + self.in_waker.len() + self.unconfirmed_prestarts
    }

    pub(crate) fn has_idle(&self) -> bool {
        !self.idle.is_empty()
    }
}

/// Coming and going.
impl Workers {
    /// Adds a worker, which counts as a thread from now on. The caller must have its thread spawned.
    pub(crate) fn add(&mut self, first: Option<Entry>, purpose: Purpose) -> Launch {
        self.starters += 1;
        self.unconfirmed += 1;
        self.unconfirmed_prestarts += usize::from(purpose == Purpose::Prestart);
        self.last_serial += 1;
        let spawn = Spawn::new(self.last_serial, purpose);
        let worker =
            self.table.insert(CachePadded::new(Worker { state: WorkerState::Starting, spawn }));
        if let Some(entry) = first {
            self.assign_task(worker, entry);
        }
        Launch { worker, serial: self.last_serial }
    }

    /// `None` if that worker has exited, or failed to start.
    pub(super) fn spawn_of(&mut self, launch: Launch) -> Option<&mut Spawn> {
        let spawn = &mut self.table.get_mut(launch.worker)?.spawn;
        (spawn.serial == launch.serial).then_some(spawn)
    }

    /// Records that the worker's thread exists. Returns false if that was known already.
    pub(super) fn confirm(&mut self, worker: WorkerId) -> bool {
        let spawn = &mut self.table[worker].spawn;
        if spawn.is_confirmed {
            return false;
        }
        spawn.is_confirmed = true;
        self.unconfirmed -= 1;
        self.unconfirmed_prestarts -= usize::from(spawn.purpose == Purpose::Prestart);
        true
    }

    /// Takes a retired worker out of the table.
    pub(super) fn remove(&mut self, worker: WorkerId) -> Spawn {
        let spawn = self.table.remove(worker).into_inner().spawn;
        self.counts.retired -= 1;
        if !spawn.is_confirmed {
            self.unconfirmed -= 1;
            self.unconfirmed_prestarts -= usize::from(spawn.purpose == Purpose::Prestart);
        }
        spawn
    }
}

/// Changes of state.
impl Workers {
    /// Returns the old state. A worker becomes `Idle` only through `make_idle`.
    #[inline(always)]
    pub(crate) fn set_state(&mut self, worker: WorkerId, state: WorkerState) -> WorkerState {
        match self.state(worker) {
            WorkerState::Idle => drop(self.unlist_idle(worker)),
            WorkerState::InWaker(_) => self.in_waker.retain(|other| *other != worker),
            _ => {}
        }
        if let WorkerState::InWaker(_) = state {
            self.in_waker.push(worker);
        }
        self.replace_state(worker, state)
    }

    #[inline(always)]
    fn replace_state(&mut self, worker: WorkerId, state: WorkerState) -> WorkerState {
        if let Some(count) = self.counts.of(&state) {
            *count += 1;
        }
        let old = mem::replace(&mut self.table[worker].state, state);
        if let Some(count) = self.counts.of(&old) {
            *count -= 1;
        }
        old
    }

    /// Gives an available worker a task. Returns the signal to raise, if the worker is asleep.
    pub(crate) fn assign_task(&mut self, worker: WorkerId, entry: Entry) -> Option<Arc<Signal>> {
        let is_idle = matches!(self.state(worker), WorkerState::Idle);
        let signal = is_idle.then(|| self.unlist_idle(worker));
        entry.task.header.set_place(Place::Assigned(worker));
        self.replace_state(worker, WorkerState::Assigned(entry));
        signal
    }

    /// If the worker has an assigned task, takes it away and leaves the worker free.
    pub(crate) fn take_assigned_task(&mut self, worker: WorkerId) -> Option<Entry> {
        if !self.has_assigned_task(worker) {
            return None;
        }
        match self.replace_state(worker, WorkerState::Starting) {
            WorkerState::Assigned(entry) => Some(entry),
            _ => unreachable!("the worker has an assigned task"),
        }
    }

    /// A worker that is to be `woken_last` goes to the bottom of the stack.
    pub(super) fn make_idle(&mut self, worker: WorkerId, signal: Arc<Signal>, woken_last: bool) {
        self.set_state(worker, WorkerState::Idle);
        if woken_last {
            self.idle.push_front((worker, signal));
        } else {
            self.idle.push_back((worker, signal));
        }
    }

    /// Waking the newest lets the others reach their keep-alive.
    pub(super) fn wake_newest(&mut self) -> Option<Arc<Signal>> {
        let (worker, signal) = self.idle.pop_back()?;
        self.replace_state(worker, WorkerState::Searching);
        Some(signal)
    }

    pub(super) fn retire_oldest(&mut self) -> Option<Arc<Signal>> {
        let (worker, signal) = self.idle.pop_front()?;
        self.replace_state(worker, WorkerState::Retired);
        Some(signal)
    }

    fn unlist_idle(&mut self, worker: WorkerId) -> Arc<Signal> {
        let index = self.idle.iter().position(|(other, _)| *other == worker);
        let listed = index.and_then(|index| self.idle.remove(index));
        let (_, signal) = listed.expect("an idle worker is listed");
        signal
    }

    /// Relies again on the workers whose wakers have done their job, since the results are taken.
    pub(crate) fn notice_returning(&mut self) {
        self.in_waker.retain(|worker| {
            let state = &mut self.table[*worker].state;
            let is_taken = matches!(state, WorkerState::InWaker(task) if task.header.is_taken());
            if is_taken {
                *state = WorkerState::Returning;
            }
            !is_taken
        });
    }

    /// Relies again on every worker that may be in a waker. Called when `ThreadPool::idle` resolves:
    /// a task that is submitted next should not start another thread.
    pub(crate) fn expect_all_to_return(&mut self) {
        if self.unavailable() == 0 {
            return;
        }
        let mut in_wakers = Vec::new();
        for (worker, state) in self.states() {
            if let WorkerState::InWaker(_) | WorkerState::InUserCode = state {
                in_wakers.push(worker);
            }
        }
        for worker in in_wakers {
            self.set_state(worker, WorkerState::Returning);
        }
    }

    pub(crate) fn add_inline_run(&mut self, run: Run, thread: Thread) {
        run.task.header.set_place(Place::Inline);
        self.inline.push((run, thread));
    }

    pub(crate) fn take_inline_run(&mut self, task: &Header) -> Run {
        let (run, _) = self.inline.swap_remove(self.inline_index(task));
        run
    }

    fn inline_index(&self, task: &Header) -> usize {
        let index = self.inline.iter().rposition(|(run, _)| run.task.header.id == task.id);
        index.expect("an inline task is listed")
    }
}

/// Looking at workers and their tasks.
impl Workers {
    pub(crate) fn state(&self, worker: WorkerId) -> &WorkerState {
        &self.table[worker].state
    }

    pub(crate) fn states(&self) -> impl Iterator<Item = (WorkerId, &WorkerState)> {
        self.table.iter().map(|(id, worker)| (id, &worker.state))
    }

    pub(crate) fn has_assigned_task(&self, worker: WorkerId) -> bool {
        matches!(self.state(worker), WorkerState::Assigned(_))
    }

    pub(crate) fn assigned_tasks(&self) -> impl Iterator<Item = &TaskRef> {
        self.states().filter_map(|(_, state)| match state {
            WorkerState::Assigned(entry) => Some(&entry.task),
            _ => None,
        })
    }

    pub(crate) fn idle_signals(&self) -> impl Iterator<Item = Arc<Signal>> {
        self.idle.iter().map(|(_, signal)| Arc::clone(signal))
    }

    /// The thread that has this task, once that thread has started.
    pub(crate) fn thread_of(&self, task: &Header) -> Option<&Thread> {
        match task.place() {
            Place::Assigned(worker) | Place::Running(worker) => {
                self.table[worker].spawn.thread.as_ref()
            }
            Place::Inline => Some(&self.inline[self.inline_index(task)].1),
            _ => None,
        }
    }

    /// `None` if the worker is not running a task, or has exited.
    pub(crate) fn run_on(&mut self, worker: WorkerId) -> Option<&mut Run> {
        match &mut self.table.get_mut(worker)?.state {
            WorkerState::Running(run) => Some(run),
            _ => None,
        }
    }

    pub(crate) fn run_of(&mut self, task: &Header) -> Option<&mut Run> {
        match task.place() {
            Place::Running(worker) => self.run_on(worker),
            Place::Inline => {
                let index = self.inline_index(task);
                Some(&mut self.inline[index].0)
            }
            _ => None,
        }
    }

    /// The runs that workers took from the pool, which leaves out the inline runs.
    pub(crate) fn worker_runs(&self) -> impl Iterator<Item = (WorkerId, &Run)> {
        self.states().filter_map(|(worker, state)| match state {
            WorkerState::Running(run) => Some((worker, run)),
            _ => None,
        })
    }

    pub(crate) fn inline_runs(&self) -> impl ExactSizeIterator<Item = &Run> {
        self.inline.iter().map(|(run, _)| run)
    }

    pub(crate) fn runs(&self) -> impl Iterator<Item = &Run> {
        self.worker_runs().map(|(_, run)| run).chain(self.inline_runs())
    }

    /// The tasks that a worker has, whether or not they have begun.
    pub(crate) fn tasks(&self) -> impl Iterator<Item = &TaskRef> {
        self.runs().map(|run| &run.task).chain(self.assigned_tasks())
    }
}
