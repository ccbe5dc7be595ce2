//! The table of workers, which keeps its counts in step with their states.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::thread::Thread;

use super::list::Entry;
use crate::engine::machine::rules::history::RunState;
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::sys::sync::thread::JoinHandle;
use crate::sys::thread_state::OsThread;
use crate::task::{Place, TaskRef};

/// A worker whose thread is to be spawned. Slots are reused; serial numbers are not.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Launch {
    pub(crate) slot: usize,
    pub(crate) serial: u64,
}

/// A task that has started, and has not been counted as completed.
pub(crate) struct Run {
    pub(crate) task: TaskRef,
    /// When the task began to wait, as in its `Entry`.
    pub(crate) queued: Moment,
    pub(crate) began: Moment,
    pub(crate) interrupted_at: Option<Moment>,
    /// The run has been reported as taking too long.
    pub(crate) is_stuck: bool,
    /// How the CPU limit counts the run, if the pool has a limit. `None` for an inline run, which
    /// counts as part of its joiner's run.
    pub(crate) run_state: Option<RunState>,
    /// The last sample found the thread in an uninterruptible wait.
    pub(crate) was_uninterruptible: bool,
}

impl Run {
    #[inline]
    pub(crate) fn new(entry: &Entry, began: Moment) -> Run {
        Run {
            task: Arc::clone(&entry.task),
            queued: entry.since,
            began,
            interrupted_at: entry.task.header.is_interrupted().then_some(began),
            is_stuck: false,
            run_state: None,
            was_uninterruptible: false,
        }
    }

    /// When the run began, or for a stream when its current item began. `Moment::NEVER` while a
    /// stream waits for its reader.
    pub(crate) fn since(&self) -> Moment {
        self.began.max(self.task.header.item_began())
    }
}

pub(crate) enum WorkerState {
    /// The worker's thread has not asked for work yet. The worker is busy if it has a first task.
    Starting(Option<Entry>),
    Running(Run),
    /// Free, but running user code that may stall, so neither the growth rule nor the wake protocol
    /// relies on this worker.
    InUserCode,
    /// Like `InUserCode`, for a worker that drops its `WorkerLocal` values before it retires. The
    /// worker still counts against `max_threads`, so that setting limits the number of values too.
    Leaving,
    /// Free and awake, but perhaps still calling the waker of a handle that has resolved. The
    /// growth rule relies on this worker, and the wake protocol does not.
    Returning,
    /// Free and woken. The worker will take the lock before it runs any user code.
    Searching,
    /// Free and polling for work. The worker may have lost its CPU, so the wake protocol does not
    /// rely on it.
    Spinning,
    /// Free, and on the idle stack.
    Idle,
    /// No longer one of the pool's threads, or a vacant slot.
    Gone,
}

/// Why a worker was started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// For a task whose submitter learns how the spawn went.
    FirstTask,
    /// For a task that has waited for capacity.
    Waiter,
    /// For the backlog, with no particular first task.
    Queue,
    Prestart,
}

/// The spawn of a worker's thread. The *starter*, which is the thread that spawns it, and the new
/// thread both report to the machine, in either order.
pub(crate) struct Spawn {
    pub(crate) serial: u64,
    /// The starter has not reported yet.
    pub(crate) pending: bool,
    /// The `WorkerThread` was dropped without running, before the starter reported.
    pub(crate) abandoned: bool,
    /// The thread is known to exist, so the thread and its first task have been counted in the
    /// stats.
    pub(crate) confirmed: bool,
    pub(crate) purpose: Purpose,
    pub(crate) handle: Option<JoinHandle<()>>,
    pub(crate) thread: Option<Thread>,
    pub(crate) os_thread: Option<OsThread>,
}

#[derive(Default)]
pub(crate) struct Workers {
    counts: Counts,
    /// Oldest first.
    idle: VecDeque<(usize, Arc<Signal>)>,
    states: Vec<WorkerState>,
    spawns: Vec<Option<Spawn>>,
    vacant: Vec<usize>,
    serial: u64,
    /// Workers whose thread may yet fail to start, by purpose.
    unconfirmed: [usize; 4],
}

#[derive(Default)]
struct Counts {
    threads: u32,
    busy: u32,
    running: u32,
    searching: u32,
    spinning: u32,
    in_user_code: u32,
    leaving: u32,
}

impl Counts {
    /// Adds `step`, which is 1 or -1, to each count that includes `state`.
    #[inline(always)]
    fn shift(&mut self, state: &WorkerState, step: i32) {
        let shift = |count: &mut u32| *count = count.wrapping_add_signed(step);
        match state {
            WorkerState::Gone => return,
            WorkerState::Running(_) => {
                shift(&mut self.running);
                shift(&mut self.busy);
            }
            WorkerState::Starting(Some(_)) => shift(&mut self.busy),
            WorkerState::InUserCode => shift(&mut self.in_user_code),
            WorkerState::Leaving => shift(&mut self.leaving),
            WorkerState::Spinning => shift(&mut self.spinning),
            WorkerState::Searching => shift(&mut self.searching),
            WorkerState::Starting(None) | WorkerState::Returning | WorkerState::Idle => {}
        }
        shift(&mut self.threads);
    }
}

impl Workers {
    #[inline]
    pub(crate) fn threads(&self) -> usize {
        self.counts.threads as usize
    }

    /// The threads that count towards `core_threads`: all but the `Leaving` workers.
    #[inline]
    pub(crate) fn staying(&self) -> usize {
        (self.counts.threads - self.counts.leaving) as usize
    }

    #[inline]
    pub(crate) fn busy(&self) -> usize {
        self.counts.busy as usize
    }

    #[inline]
    pub(crate) fn running(&self) -> usize {
        self.counts.running as usize
    }

    #[inline]
    pub(crate) fn searching(&self) -> usize {
        self.counts.searching as usize
    }

    #[inline]
    pub(crate) fn spinning(&self) -> usize {
        self.counts.spinning as usize
    }

    /// Slots, vacant ones included.
    pub(crate) fn slots(&self) -> usize {
        self.states.len()
    }

    #[inline]
    pub(crate) fn has_idle(&self) -> bool {
        !self.idle.is_empty()
    }

    /// The workers whose threads have not exited, including those that are `Gone`.
    pub(crate) fn occupied(&self) -> usize {
        self.states.len() - self.vacant.len()
    }

    /// No worker is starting, working or still leaving.
    pub(crate) fn all_exited(&self) -> bool {
        self.vacant.len() == self.states.len()
    }

    pub(crate) fn add(&mut self, first: Option<Entry>, purpose: Purpose) -> Launch {
        self.unconfirmed[purpose as usize] += 1;
        self.serial += 1;
        let serial = self.serial;
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.states.push(WorkerState::Gone);
            self.spawns.push(None);
            self.states.len() - 1
        });
        if let Some(entry) = &first {
            entry.task.header.set_place(Place::Starting(slot));
        }
        self.spawns[slot] = Some(Spawn {
            serial,
            pending: true,
            abandoned: false,
            confirmed: false,
            purpose,
            handle: None,
            thread: None,
            os_thread: None,
        });
        self.assign(slot, WorkerState::Starting(first));
        Launch { slot, serial }
    }

    /// Frees the slot of a worker that is `Gone`.
    pub(crate) fn vacate(&mut self, slot: usize) -> Spawn {
        self.vacant.push(slot);
        let spawn = self.spawns[slot].take().expect("a slot is vacated once");
        self.unconfirmed[spawn.purpose as usize] -= usize::from(!spawn.confirmed);
        spawn
    }

    /// Records that the thread in `slot` exists. Returns false if that was known already.
    pub(crate) fn confirm(&mut self, slot: usize) -> bool {
        let spawn = self.spawn_in(slot);
        let (is_news, purpose) = (!spawn.confirmed, spawn.purpose);
        spawn.confirmed = true;
        self.unconfirmed[purpose as usize] -= usize::from(is_news);
        is_news
    }

    pub(crate) fn confirmed(&self) -> usize {
        self.threads() - self.unconfirmed.iter().sum::<usize>()
    }

    /// Free workers that no task may rely on: those in user code such as a
    /// waker, a destructor or a prestart's factory.
    #[inline]
    pub(crate) fn unavailable(&self) -> usize {
        (self.counts.in_user_code + self.counts.leaving) as usize
            + self.unconfirmed[Purpose::Prestart as usize]
    }

    /// Lets the growth rule rely on the workers in user code again. Called when `ThreadPool::idle`
    /// resolves: the worker that woke that future is about to return, so a task submitted now
    /// should not start another thread.
    pub(crate) fn expect_wakers_to_return(&mut self) {
        if self.counts.in_user_code == 0 {
            return;
        }
        for slot in 0..self.states.len() {
            if let WorkerState::InUserCode = self.states[slot] {
                self.assign(slot, WorkerState::Returning);
            }
        }
    }

    /// `None` if that worker has exited, or failed to start.
    pub(crate) fn spawn(&mut self, launch: Launch) -> Option<&mut Spawn> {
        self.spawns[launch.slot].as_mut().filter(|spawn| spawn.serial == launch.serial)
    }

    pub(crate) fn spawn_in(&mut self, slot: usize) -> &mut Spawn {
        self.spawns[slot].as_mut().expect("a worker is in the slot")
    }

    #[inline]
    pub(crate) fn state(&self, slot: usize) -> &WorkerState {
        &self.states[slot]
    }

    pub(crate) fn os_thread(&self, slot: usize) -> Option<OsThread> {
        self.spawns[slot].as_ref()?.os_thread
    }

    pub(crate) fn thread(&self, slot: usize) -> Option<&Thread> {
        self.spawns[slot].as_ref()?.thread.as_ref()
    }

    pub(crate) fn run_mut(&mut self, slot: usize) -> Option<&mut Run> {
        match &mut self.states[slot] {
            WorkerState::Running(run) => Some(run),
            _ => None,
        }
    }

    pub(crate) fn states(&self) -> impl Iterator<Item = &WorkerState> {
        self.states.iter()
    }

    pub(crate) fn runs(&self) -> impl Iterator<Item = &Run> {
        self.states.iter().filter_map(|state| match state {
            WorkerState::Running(run) => Some(run),
            _ => None,
        })
    }

    pub(crate) fn runs_mut(&mut self) -> impl Iterator<Item = &mut Run> {
        self.states.iter_mut().filter_map(|state| match state {
            WorkerState::Running(run) => Some(run),
            _ => None,
        })
    }

    /// Returns the old state. `Idle` is entered and left through the methods below.
    #[inline(always)]
    pub(crate) fn assign(&mut self, slot: usize, state: WorkerState) -> WorkerState {
        self.counts.shift(&state, 1);
        let old = mem::replace(&mut self.states[slot], state);
        self.counts.shift(&old, -1);
        old
    }

    /// A warm worker goes to the bottom of the stack, so that it is woken last.
    #[inline]
    pub(crate) fn push_idle(&mut self, slot: usize, signal: Arc<Signal>, is_warm: bool) {
        self.assign(slot, WorkerState::Idle);
        if is_warm {
            self.idle.push_front((slot, signal));
        } else {
            self.idle.push_back((slot, signal));
        }
    }

    #[inline]
    pub(crate) fn wake_newest(&mut self) -> Option<Arc<Signal>> {
        let (slot, signal) = self.idle.pop_back()?;
        self.assign(slot, WorkerState::Searching);
        Some(signal)
    }

    pub(crate) fn dismiss_oldest(&mut self) -> Option<Arc<Signal>> {
        let (slot, signal) = self.idle.pop_front()?;
        self.assign(slot, WorkerState::Gone);
        Some(signal)
    }

    pub(crate) fn leave_idle(&mut self, slot: usize) -> Arc<Signal> {
        let index = self.idle.iter().position(|(other, _)| *other == slot);
        let listed = index.and_then(|index| self.idle.remove(index));
        self.assign(slot, WorkerState::Returning);
        listed.expect("an idle worker is listed").1
    }

    pub(crate) fn idle_signals(&self) -> impl Iterator<Item = Arc<Signal>> {
        self.idle.iter().map(|(_, signal)| Arc::clone(signal))
    }
}
