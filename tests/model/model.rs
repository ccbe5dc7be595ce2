//! What the contract says that a settled pool looks like, with lists and no concurrency.

use std::collections::{BTreeMap, BTreeSet};

use surgepool::{Config, Growth, State};

use crate::lanes::{KEYS, Lane};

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

#[derive(Clone, Copy, Debug)]
pub struct Job {
    pub id: usize,
    pub priority: i32,
    pub is_timer: bool,
    pub has_lane: bool,
    /// Its key had other tasks in the pool when it came.
    pub follows: bool,
    /// Newcomers of its priority overtake it.
    pub is_behind: bool,
    /// When it joined the line.
    pub arrived: usize,
}

impl Job {
    fn rank(&self) -> i32 {
        2 * self.priority - i32::from(self.is_behind)
    }
}

/// Each task that overtakes brings one of the overtaken forward, so that none starves.
fn push(list: &mut Vec<Job>, job: Job) {
    let is_behind = job.follows && (list.len() > 1 || list.iter().any(|other| other.rank() != 0));
    list.push(Job { is_behind, ..job });
    let first_behind =
        list.iter().position(|other| other.is_behind && other.priority == job.priority);
    if let Some(index) = first_behind.filter(|_| !is_behind) {
        let forward = Job { is_behind: false, ..list.remove(index) };
        list.push(forward);
    }
    list.sort_by_key(|job| -job.rank());
}

/// Everything that is compared after each step.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct View {
    pub state: State,
    pub threads: usize,
    pub running: Vec<usize>,
    pub queued: Vec<usize>,
    pub scheduled: usize,
    pub endings: BTreeMap<usize, Ending>,
    pub permits: usize,
    pub waiters: Vec<usize>,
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

pub struct Model {
    pub config: Config,
    pub policy: Policy,
    pub state: State,
    pub threads: usize,
    pub running: Vec<usize>,
    pub queue: Vec<Job>,
    pub distant: Vec<usize>,
    pub permits: usize,
    /// The line for room, in order. Those in `reservers` want a permit.
    pub line: Vec<Job>,
    pub reservers: BTreeSet<usize>,
    pub lanes: [Lane; KEYS.len()],
    /// A worker has passed its lane on and is calling a waker, so nothing counts on it.
    pub is_one_away: bool,
    /// The tasks that shedding must leave, since it would make holes in their keys.
    pub spared: BTreeSet<usize>,
    arrivals: usize,
    endings: BTreeMap<usize, Ending>,
    counts: Counts,
}

impl Model {
    pub fn new(config: Config) -> Model {
        Model {
            config,
            policy: Policy::Abort,
            state: State::Running,
            threads: 0,
            running: Vec::new(),
            queue: Vec::new(),
            distant: Vec::new(),
            permits: 0,
            line: Vec::new(),
            reservers: BTreeSet::new(),
            lanes: Default::default(),
            is_one_away: false,
            spared: BTreeSet::new(),
            arrivals: 0,
            endings: BTreeMap::new(),
            counts: Counts::default(),
        }
    }

    fn capacity(&self) -> usize {
        self.config.queue_capacity.unwrap_or(1_000_000)
    }

    pub fn has_room(&self) -> bool {
        let on_threads = self.config.max_threads.saturating_sub(self.running.len());
        on_threads + self.capacity() > self.queue.len() + self.permits
    }

    /// Threads with no task, which will take the first queued ones.
    fn free(&self) -> usize {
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
        push(&mut self.queue, job);
    }

    pub fn wait_for_room(&mut self, job: Job) {
        self.arrivals += 1;
        let job = Job { arrived: self.arrivals, ..job };
        let (mut reservers, mut tasks) = self.split_line();
        if self.reservers.contains(&job.id) {
            reservers.push(job)
        } else {
            push(&mut tasks, job)
        }
        self.merge_line(reservers, tasks);
    }

    fn split_line(&self) -> (Vec<Job>, Vec<Job>) {
        self.line.iter().partition(|job| self.reservers.contains(&job.id))
    }

    /// A reserver stands among the tasks of priority 0, before the first that came after it.
    fn merge_line(&mut self, reservers: Vec<Job>, tasks: Vec<Job>) {
        let mut reservers = reservers.into_iter().peekable();
        self.line.clear();
        for task in tasks {
            let is_ahead = |reserver: &Job| (0, task.arrived) > (task.priority, reserver.arrived);
            self.line.extend(std::iter::from_fn(|| reservers.next_if(is_ahead)));
            self.line.push(task);
        }
        self.line.extend(reservers);
    }

    pub fn submit(&mut self, job: Job, policy: Policy) {
        if !self.is_open_to(job.id) {
            return;
        }
        if self.has_room() {
            return self.place(job);
        }
        let evictable =
            self.queue.iter().enumerate().filter(|(_, other)| !other.is_timer && !other.has_lane);
        match (policy, evictable.min_by_key(|(_, other)| other.priority)) {
            (Policy::Abort, _) => self.end(job.id, Ending::Saturated),
            (Policy::CallerRuns, _) => drop(self.endings.insert(job.id, Ending::Returned)),
            (Policy::DiscardOldest, Some((index, victim)))
                if victim.priority <= job.priority
                    && self.line.iter().all(|waiter| waiter.priority < job.priority) =>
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
                    || self.queue.len() >= self.available() + self.capacity()
            }
        };
        if wants_thread && self.threads < self.config.max_threads {
            self.threads += 1;
            self.running.push(job.id);
        } else {
            self.enqueue(job);
        }
    }

    /// An overload that lasts until it has refused all that it can. Returns how many that is.
    pub fn shed_all(&mut self) -> u64 {
        let is_spared = |job: &Job| {
            job.is_timer || self.reservers.contains(&job.id) || self.spared.contains(&job.id)
        };
        let waiting = self.queue.iter().chain(&self.line);
        let shed: Vec<_> = waiting.filter(|job| !is_spared(job)).map(|job| job.id).collect();
        self.queue.retain(is_spared);
        self.line.retain(is_spared);
        shed.iter().for_each(|id| self.end(*id, Ending::Saturated));
        shed.len() as u64
    }

    /// Lets the workers, the waiters and the lifecycle catch up.
    pub fn settle(&mut self) {
        let (reservers, tasks) = self.split_line();
        self.merge_line(reservers, tasks);
        self.spawn_for_queue();
        while self.state == State::Running && self.has_room() && !self.line.is_empty() {
            self.admit_first();
        }
        self.is_one_away = false;
        (0..KEYS.len()).for_each(|key| self.hold_overflow(key));
        while self.free() > 0 && !self.queue.is_empty() {
            self.running.push(self.queue.remove(0).id);
        }
        if self.state != State::Running {
            self.wind_down();
        }
    }

    pub fn admit_first(&mut self) {
        let job = self.line.remove(0);
        if self.reservers.remove(&job.id) { self.permits += 1 } else { self.place(job) }
    }

    fn spawn_for_queue(&mut self) {
        let Config { core_threads, max_threads, growth, .. } = self.config;
        self.threads = self.threads.min(max_threads.max(self.running.len()));
        while self.queue.len() > self.available()
            && self.threads < max_threads
            && (growth == Growth::Eager
                || self.threads < core_threads.max(1)
                || self.queue.len() > self.available() + self.capacity())
        {
            self.threads += 1;
        }
    }

    /// Refuses everyone who is waiting to be accepted.
    pub fn close(&mut self, state: State) {
        self.state = self.state.max(state);
        let overflow = self.lanes.iter_mut().flat_map(|lane| lane.overflow.drain(..));
        let waiting: Vec<_> = overflow.chain(self.line.drain(..)).collect();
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

    pub fn view(&self) -> View {
        let mut running = self.running.clone();
        running.sort();
        View {
            state: self.state,
            threads: self.threads,
            running,
            queued: self.queue.iter().chain(self.held()).map(|job| job.id).collect(),
            scheduled: self.distant.len(),
            endings: self.endings.clone(),
            permits: self.permits,
            waiters: self.reservers.iter().copied().collect(),
            waiting: self.line.len() + self.overflow().count(),
            counts: self.counts,
        }
    }
}
