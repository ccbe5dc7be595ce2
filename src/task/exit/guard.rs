//! The guard: the job in tokio's blocking pool that a runtime's drop waits for.
//!
//! **While an origin has holds that matter, a guard is queued or running.** The guard is a chain
//! of jobs. Each lasts a short time and then queues the next, so that tokio's own calls get the
//! thread in between. When tokio refuses the next job, the runtime is being dropped, and the
//! present job stays until the holds are gone.
//!
//! A submitter counts its hold and then reads `is_guarded`. A guard that means to end clears
//! `is_guarded` and then reads the counts. So one of the two sees the other.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::Origin;
use crate::TaskInfo;
use crate::sys::clock::Moment;
use crate::sys::contain::{drop_contained, log};
use crate::sys::runtime::Offer;
use crate::sys::signal::Signal;
use crate::sys::sync::{IS_MODEL, thread};
use crate::task::Owner;

/// How long a job lasts. It outlasts the holds, so that steady traffic does not pay for new jobs.
const JOB: Duration = real(Duration::from_millis(100));
/// How long a job lasts if it may have tokio's only blocking thread.
const JOB_ON_ONLY_THREAD: Duration = real(Duration::from_millis(1));
/// How long a job lasts between the notice of a drop and the closing of tokio's blocking pool.
const JOB_WHILE_DROPPING: Duration = Duration::from_micros(100);
/// How often a drop looks for tasks to give up on.
const REVIEW: Duration = real(Duration::from_millis(20));
/// How long a drop waits before it warns, and how long it waits for an interrupted task.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);
/// The most tasks that one warning names.
const MOST_NAMED: usize = 20;

/// A wait that ends by itself in production. In a loom model it does not, so that a lost wake-up
/// shows as a deadlock.
const fn real(time: Duration) -> Duration {
    if IS_MODEL { PATIENCE } else { time }
}

/// The pool that belongs to a runtime, and ends with it.
pub(crate) trait OwnPool: Send + Sync {
    /// The drop has begun. The pool must still accept the tasks that the drop waits for.
    fn begin_exit(&self);

    /// The drop will wait for no more tasks.
    fn finish_exit(&self);
}

#[derive(Default)]
pub(super) struct Guard {
    /// The number of the job that is the guard now. Any other job returns at once.
    job: Option<u64>,
    jobs_numbered: u64,
    /// Wakes that job, once it has started.
    signal: Option<Arc<Signal>>,
    /// tokio has been seen to run another job beside a guard.
    has_spare_thread: bool,
    own_pool: Option<Arc<dyn OwnPool>>,
    has_warned_of_chain: bool,
}

impl Guard {
    pub(super) fn wake(&self) {
        if let Some(signal) = &self.signal {
            signal.raise();
        }
    }

    fn next_number(&mut self) -> u64 {
        self.jobs_numbered += 1;
        self.jobs_numbered
    }

    fn job_length(&self, is_dropping: bool) -> Duration {
        if is_dropping {
            JOB_WHILE_DROPPING
        } else if self.has_spare_thread {
            JOB
        } else {
            JOB_ON_ONLY_THREAD
        }
    }
}

/// While the runtime is alive.
impl Origin {
    /// Whether `ensure_guard` has nothing to do.
    pub(crate) fn is_guarded(&self) -> bool {
        self.is_guarded.load(SeqCst)
    }

    /// Makes sure that there is a guard. Returns false if tokio takes no more jobs.
    ///
    /// During a drop this always queues a new job. That moves the guard behind the calls that tokio
    /// has queued so far, which a task may be waiting for.
    pub(crate) fn ensure_guard(self: &Arc<Self>) -> bool {
        if self.is_guarded() {
            return true;
        }
        let mut guard = self.guard.lock();
        self.is_guarded() || self.queue_job(&mut guard)
    }

    /// Makes a new job the guard. Returns false if tokio takes no more jobs.
    fn queue_job(self: &Arc<Self>, guard: &mut Guard) -> bool {
        let number = guard.next_number();
        let origin = Arc::clone(self);
        let offer = self.runtime.queue(move || origin.run_job(number));
        if offer == Offer::Closed {
            return false;
        }
        guard.wake();
        guard.job = Some(number);
        guard.signal = None;
        self.is_guarded.store(offer == Offer::Queued && !self.is_dropping(), SeqCst);
        true
    }

    fn run_job(self: &Arc<Self>, number: u64) {
        let is_paused = self.runtime.is_clock_paused();
        if is_paused {
            self.is_watched.store(true, SeqCst);
        }
        self.linger(number, is_paused);

        let mut guard = self.guard.lock();
        if guard.job != Some(number) {
            return;
        }
        self.is_guarded.store(false, SeqCst);
        if !self.needs_guard(&guard, is_paused) {
            guard.job = None;
            guard.signal = None;
        } else if !self.queue_job(&mut guard) {
            drop(guard);
            self.see_drop_through(Moment::NEVER);
        }
    }

    /// Waits until this job has lasted long enough or been replaced. Under a paused clock it also
    /// stops when the holds are gone, because it keeps the clock from advancing.
    fn linger(self: &Arc<Self>, number: u64, is_paused: bool) {
        let signal = Signal::new();
        let began = Moment::now();
        let mut has_probed = false;
        loop {
            let mut guard = self.guard.lock();
            let end = began + guard.job_length(self.is_dropping());
            let is_in_the_way = is_paused && !self.needs_guard(&guard, true);
            if guard.job != Some(number) || is_in_the_way || end <= Moment::now() {
                return;
            }
            guard.signal = Some(Arc::clone(&signal));
            let must_probe = !guard.has_spare_thread && !has_probed && !self.is_dropping();
            drop(guard);
            if must_probe {
                self.probe_for_spare_thread(number);
                has_probed = true;
            }
            signal.wait(end);
            if IS_MODEL {
                thread::yield_now();
            }
        }
    }

    /// tokio does not say how many blocking threads it may have. But if a second job runs while
    /// the job `number` is still the guard, it has more than one.
    fn probe_for_spare_thread(self: &Arc<Self>, number: u64) {
        let origin = Arc::clone(self);
        self.runtime.queue(move || {
            let mut guard = origin.guard.lock();
            guard.has_spare_thread |= guard.job == Some(number);
        });
    }

    fn needs_guard(&self, guard: &Guard, is_paused: bool) -> bool {
        let holds = self.holds();
        if self.is_dropping() {
            // The destructors of async tasks may yet submit to the runtime's own pool.
            holds.exit || guard.own_pool.is_some()
        } else if is_paused {
            // A guard would hold the clock for tasks that must not. Only a current-thread runtime
            // can be paused, and it still takes a job after its notice of the drop.
            holds.clock
        } else {
            holds.exit || holds.clock
        }
    }
}

/// While the runtime is being dropped.
impl Origin {
    pub(super) fn watch_for_drop(self: &Arc<Self>) {
        let origin = Arc::clone(self);
        // A multi-thread runtime gives notice on a worker, which its drop waits for. A
        // current-thread runtime does so on a thread that `shutdown_background` must not hold up.
        let may_wait = !self.runtime.is_current_thread();
        if !self.runtime.on_shutdown(move || origin.on_drop(may_wait)) {
            self.on_drop(false);
        }
    }

    pub(crate) fn set_own_pool(self: &Arc<Self>, pool: Arc<dyn OwnPool>) {
        self.guard.lock().own_pool = Some(pool);
        if self.is_dropping() {
            self.on_drop(false);
        }
    }

    fn on_drop(self: &Arc<Self>, may_wait: bool) {
        self.begin_drop();
        let mut guard = self.guard.lock();
        guard.wake();
        if !self.needs_guard(&guard, false) || self.queue_job(&mut guard) || guard.job.is_some() {
            return;
        }
        // There was no guard when tokio closed, so no task had a hold. This thread can still wait
        // for the workers of the runtime's own pool to leave. It may have async tasks left to drop
        // that a worker's destructors wait for, so the wait has a limit.
        guard.job = Some(guard.next_number());
        drop(guard);
        self.see_drop_through(if may_wait { Moment::now() + PATIENCE } else { Moment(0) });
    }

    fn begin_drop(&self) {
        // The pool goes first, so that its tasks that are already due can still take holds.
        let told = self.guard.lock().own_pool.clone();
        if let Some(pool) = &told {
            pool.begin_exit();
        }
        let guard = self.guard.lock();
        self.is_dropping.store(true, SeqCst);
        self.is_watched.store(true, SeqCst);
        self.is_guarded.store(false, SeqCst);
        let untold = guard.own_pool.clone().filter(|_| told.is_none());
        drop(guard);
        if let Some(pool) = untold {
            pool.begin_exit();
        }
    }

    /// Waits for the tasks, ends the runtime's own pool, and waits for that pool's workers.
    fn see_drop_through(&self, deadline: Moment) {
        self.begin_drop();
        let signal = Signal::new();
        self.guard.lock().signal = Some(Arc::clone(&signal));
        let mut warn_at = Moment::now() + PATIENCE;
        loop {
            while self.holds().exit && Moment::now() < deadline {
                signal.wait(deadline.min(Moment::now() + REVIEW));
                self.give_up_on_interrupted();
                if self.has_only_paused_holds() {
                    break;
                }
                if warn_at.min(deadline) <= Moment::now() {
                    self.warn_of_awaited();
                    warn_at = Moment::NEVER;
                }
            }
            let mut guard = self.guard.lock();
            let Some(pool) = guard.own_pool.take() else {
                guard.job = None;
                guard.signal = None;
                drop(guard);
                return self.warn_of_paused();
            };
            drop(guard);
            pool.finish_exit();
            drop_contained(pool);
        }
    }

    fn give_up_on_interrupted(&self) {
        self.warn("a runtime's drop no longer waits for tasks that ignore an interrupt", |pool| {
            Some(pool.give_up_on_interrupted(self)).filter(|tasks| !tasks.is_empty())
        });
    }

    fn warn_of_paused(&self) {
        self.warn("a runtime's drop does not wait for the queue of a paused pool", |pool| {
            pool.awaited_tasks(self).filter(|_| pool.paused_holds(self) > 0)
        });
    }

    fn warn_of_awaited(&self) {
        self.warn("a runtime's drop is still waiting for a pool", |pool| pool.awaited_tasks(self));
    }

    /// Logs one event for all the pools for which `tasks_of` has an answer.
    fn warn(&self, message: &str, tasks_of: impl Fn(&dyn Owner) -> Option<Vec<TaskInfo>>) {
        let mut names = Vec::new();
        let mut tasks = Vec::new();
        for pool in self.pools() {
            if let Some(found) = tasks_of(&*pool) {
                names.push(pool.name().to_owned());
                tasks.extend(found);
            }
            drop_contained(pool);
        }
        if !names.is_empty() {
            let count = tasks.len();
            let named: Vec<_> = tasks.iter().take(MOST_NAMED).map(TaskInfo::to_string).collect();
            log!(warn, pools = ?names, count, tasks = %named.join("; "), "{message}");
        }
    }

    /// Warns once for each runtime, since a chain may branch.
    pub(super) fn warn_of_chain(&self, pool: &str, task: &TaskInfo) {
        if !std::mem::replace(&mut self.guard.lock().has_warned_of_chain, true) {
            log!(warn, pool, %task, "a runtime's drop no longer waits for a long chain of tasks");
        }
    }
}
