//! What the contract says that a settled pool looks like, with lists and no concurrency.

use std::collections::{BTreeMap, BTreeSet};

use surgepool::{Config, Growth, State};

use crate::lanes::{KEYS, Lane};
use crate::order::{merge_classes, push, regroup};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    Abort,
    CallerRuns,
    Discard,
    DiscardOldest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Returned,
    Cancelled,
    Saturated,
    Shutdown,
    Discarded,
    Expired,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Job {
    pub id: usize,
    pub kind: usize,
    pub priority: i32,
    pub is_timer: bool,
    pub has_lane: bool,
    /// It came from `enqueue`, so it is not shed once it is accepted.
    pub is_promised: bool,
    /// Its key had other tasks in the pool when it came.
    pub follows: bool,
    /// Newcomers of its priority overtake it.
    pub is_behind: bool,
    /// It is let in only once the limit lets its kind start, so it is not throttled.
    pub has_passed: bool,
    /// When it joined the backlog or the waiters.
    pub arrived: usize,
}

/// Everything that is compared after each step.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct View {
    pub state: State,
    pub is_paused: bool,
    pub threads: usize,
    pub running: Vec<usize>,
    pub queued: Vec<usize>,
    pub scheduled: usize,
    pub endings: BTreeMap<usize, Ending>,
    pub permits: Vec<usize>,
    pub reservers: Vec<usize>,
    pub enqueuers: Vec<usize>,
    pub waiting: usize,
    pub counts: Counts,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub accepted: u64,
    pub completed: u64,
    pub cancelled: u64,
    pub rejected: u64,
    pub discarded: u64,
    pub expired: u64,
}

#[derive(Clone)]
pub struct Model {
    pub config: Config,
    pub policy: Policy,
    pub state: State,
    pub is_paused: bool,
    pub threads: usize,
    pub running: Vec<usize>,
    pub queue: Vec<Job>,
    pub distant: Vec<usize>,
    /// The calls of `reserve` whose permits are unspent.
    pub permits: BTreeSet<usize>,
    /// The tasks and `reserve` calls that wait for capacity, in order.
    pub waiters: Vec<Job>,
    /// The waiters that want a permit.
    pub reservers: BTreeSet<usize>,
    pub lanes: [Lane; KEYS.len()],
    /// A worker has passed its lane on and is calling a waker, so nothing counts on it.
    pub is_one_away: bool,
    /// The tasks that shedding must leave, since it would make holes in their keys.
    pub spared: BTreeSet<usize>,
    /// The kind of each task and permit.
    pub kinds: BTreeMap<usize, usize>,
    /// What the last `shutdown_now` returned.
    pub handed_back: Vec<usize>,
    /// The CPU limit could have led the last step to another state.
    pub depends_on_timing: bool,
    arrivals: usize,
    endings: BTreeMap<usize, Ending>,
    pub counts: Counts,
}

impl Model {
    pub fn new(config: Config) -> Model {
        Model {
            config,
            policy: Policy::Abort,
            state: State::Running,
            is_paused: false,
            threads: 0,
            running: Vec::new(),
            queue: Vec::new(),
            distant: Vec::new(),
            permits: BTreeSet::new(),
            waiters: Vec::new(),
            reservers: BTreeSet::new(),
            lanes: Default::default(),
            is_one_away: false,
            spared: BTreeSet::new(),
            kinds: BTreeMap::new(),
            handed_back: Vec::new(),
            depends_on_timing: false,
            arrivals: 0,
            endings: BTreeMap::new(),
            counts: Counts::default(),
        }
    }

    pub fn queue_capacity(&self) -> usize {
        self.config.queue_capacity.unwrap_or(1_000_000)
    }

    pub fn has_capacity(&self) -> bool {
        let on_threads = self.config.max_threads.saturating_sub(self.running.len());
        let on_threads = if self.is_paused { 0 } else { on_threads };
        on_threads + self.queue_capacity() > self.queue.len() + self.permits.len()
    }

    /// Threads with no task, which will take the first queued ones.
    pub fn free(&self) -> usize {
        self.threads.min(self.config.max_threads).saturating_sub(self.running.len())
    }

    fn available(&self) -> usize {
        self.free().saturating_sub(usize::from(self.is_one_away))
    }

    pub fn end(&mut self, id: usize, ending: Ending) {
        *match ending {
            Ending::Returned => &mut self.counts.completed,
            Ending::Cancelled => &mut self.counts.cancelled,
            Ending::Saturated | Ending::Shutdown => &mut self.counts.rejected,
            Ending::Discarded => &mut self.counts.discarded,
            Ending::Expired => &mut self.counts.expired,
        } += 1;
        self.endings.insert(id, ending);
        self.leave_lane(id, ending == Ending::Returned);
    }

    /// False, with the task refused, after shutdown.
    pub fn is_open_to(&mut self, id: usize) -> bool {
        if self.state != State::Running {
            self.end(id, Ending::Shutdown);
        }
        self.state == State::Running
    }

    pub fn accept(&mut self) {
        self.counts.accepted += 1;
    }

    pub fn enqueue(&mut self, job: Job) {
        self.arrivals += 1;
        let by_kind = self.has_limit();
        push(&mut self.queue, Job { arrived: self.arrivals, ..job }, by_kind);
    }

    pub fn wait_for_capacity(&mut self, job: Job) {
        self.arrivals += 1;
        let job = Job { arrived: self.arrivals, ..job };
        let (mut reservers, mut tasks) = self.split_waiters();
        if self.reservers.contains(&job.id) {
            reservers.push(job)
        } else {
            push(&mut tasks, job, self.has_limit())
        }
        self.merge_waiters(reservers, tasks);
    }

    fn split_waiters(&self) -> (Vec<Job>, Vec<Job>) {
        self.waiters.iter().partition(|job| self.reservers.contains(&job.id))
    }

    /// A reserver stands among the tasks of priority 0, before the first that came after it.
    fn merge_waiters(&mut self, reservers: Vec<Job>, mut tasks: Vec<Job>) {
        merge_classes(&mut tasks, self.has_limit());
        let mut reservers = reservers.into_iter().peekable();
        self.waiters.clear();
        for task in tasks {
            let is_ahead = |reserver: &Job| (0, task.arrived) > (task.priority, reserver.arrived);
            self.waiters.extend(std::iter::from_fn(|| reservers.next_if(is_ahead)));
            self.waiters.push(task);
        }
        self.waiters.extend(reservers);
    }

    pub fn submit(&mut self, job: Job, policy: Policy) {
        if !self.is_open_to(job.id) {
            return;
        }
        if self.has_capacity() {
            return self.place(job);
        }
        let evictable =
            self.queue.iter().enumerate().filter(|(_, other)| !other.is_timer && !other.has_lane);
        match (policy, evictable.min_by_key(|(_, other)| other.priority)) {
            (Policy::Abort, _) => self.end(job.id, Ending::Saturated),
            (Policy::CallerRuns, _) if self.is_paused => self.end(job.id, Ending::Saturated),
            (Policy::CallerRuns, _) => drop(self.endings.insert(job.id, Ending::Returned)),
            (Policy::DiscardOldest, Some((index, victim)))
                if victim.priority <= job.priority
                    && self.waiters.iter().all(|waiter| waiter.priority < job.priority) =>
            {
                let victim = self.queue.remove(index);
                self.end(victim.id, Ending::Discarded);
                self.accept();
                self.enqueue(job);
            }
            _ => self.end(job.id, Ending::Discarded),
        }
    }

    pub fn place(&mut self, job: Job) {
        self.accept();
        let has_idle = self.available() > self.queue.len();
        let wants_thread = match self.config.growth {
            Growth::Eager => !has_idle,
            Growth::QueueFirst => {
                self.threads < self.config.core_threads.max(1)
                    || self.queue.len() >= self.available() + self.queue_capacity()
            }
        };
        if wants_thread && !self.is_paused && self.threads < self.config.max_threads {
            self.note_growth(job);
            self.threads += 1;
            if !self.has_limit() || self.config.growth == Growth::QueueFirst {
                return self.running.push(job.id);
            }
        }
        self.enqueue(job);
    }

    pub fn configure(&mut self, config: Config) {
        let ((reservers, mut tasks), had_limit) = (self.split_waiters(), self.has_limit());
        self.config = config;
        if self.has_limit() != had_limit {
            regroup(&mut self.queue, !had_limit);
            regroup(&mut tasks, !had_limit);
            self.merge_waiters(reservers, tasks);
        }
    }

    /// An overload that lasts until it has refused all that it can.
    pub fn shed_all(&mut self) {
        let is_spared = |job: &Job| {
            job.is_timer || self.reservers.contains(&job.id) || self.spared.contains(&job.id)
        };
        let waiting = self.queue.iter().filter(|job| !job.is_promised).chain(&self.waiters);
        let shed: Vec<_> = waiting.filter(|job| !is_spared(job)).map(|job| job.id).collect();
        self.queue.retain(|job| job.is_promised || is_spared(job));
        self.waiters.retain(is_spared);
        shed.iter().for_each(|id| self.end(*id, Ending::Saturated));
    }

    /// Lets the workers, the waiters and the lifecycle catch up.
    pub fn settle(&mut self) {
        let (reservers, tasks) = self.split_waiters();
        self.merge_waiters(reservers, tasks);
        let by_kind = self.has_limit();
        merge_classes(&mut self.queue, by_kind);
        let before = self.clone();
        self.spawn_for_queue();
        while self.state == State::Running && self.has_capacity() && !self.waiters.is_empty() {
            self.admit_first();
        }
        self.is_one_away = false;
        (0..KEYS.len()).for_each(|key| self.hold_overflow(key));
        while !self.is_paused && self.free() > 0 && !self.queue.is_empty() {
            self.running.push(self.queue.remove(0).id);
        }
        self.note_dispatch(&before);
        if self.state != State::Running {
            self.wind_down();
        }
    }

    pub fn admit_first(&mut self) {
        let job = self.waiters.remove(0);
        if self.reservers.remove(&job.id) {
            self.permits.insert(job.id);
        } else {
            // A throttled waiter passes later, when a worker that is away now has come back.
            let has_passed = self.must_pass_queue() && !self.is_one_away;
            self.place(Job { has_passed, ..job });
        }
    }

    fn spawn_for_queue(&mut self) {
        let Config { core_threads, max_threads, growth, .. } = self.config;
        self.threads = self.threads.min(max_threads.max(self.running.len()));
        while self.queue.len() > self.available()
            && !self.is_paused
            && self.threads < max_threads
            && (growth == Growth::Eager
                || self.threads < core_threads.max(1)
                || self.queue.len() > self.available() + self.queue_capacity())
        {
            self.note_growth_for_backlog();
            self.threads += 1;
        }
    }

    /// Refuses everyone who is waiting to be accepted.
    pub fn close(&mut self, state: State) {
        self.state = self.state.max(state);
        self.is_paused = false;
        let overflow = self.lanes.iter_mut().flat_map(|lane| lane.overflow.drain(..));
        let waiting: Vec<_> = overflow.chain(self.waiters.drain(..)).collect();
        for job in waiting {
            if !self.reservers.remove(&job.id) {
                self.end(job.id, Ending::Shutdown);
            }
        }
    }

    fn wind_down(&mut self) {
        self.close(self.state);
        if self.queue.is_empty() && self.held().count() + self.distant.len() == 0 {
            self.threads = self.running.len();
            if self.threads == 0 {
                self.state = State::Terminated;
            }
        }
    }

    /// The calls of `enqueue` that have no answer yet.
    pub fn enqueuers(&self) -> Vec<usize> {
        let waiting = self.waiters.iter().chain(self.overflow());
        let mut ids: Vec<_> = waiting.filter(|job| job.is_promised).map(|job| job.id).collect();
        ids.sort();
        ids
    }

    pub fn view(&self) -> View {
        let mut running = self.running.clone();
        running.sort();
        View {
            state: self.state,
            is_paused: self.is_paused,
            threads: self.threads,
            running,
            queued: self.queue.iter().chain(self.held()).map(|job| job.id).collect(),
            scheduled: self.distant.len(),
            endings: self.endings.clone(),
            permits: self.permits.iter().copied().collect(),
            reservers: self.reservers.iter().copied().collect(),
            enqueuers: self.enqueuers(),
            waiting: self.waiters.len() + self.overflow().count(),
            counts: self.counts,
        }
    }
}
