//! The model's CPU limit, and the steps whose outcome it leaves to timing.
//!
//! Every task blocks, so the limit only delays a start until a sample has shown that. A test cannot
//! tell or choose whether the sample has been taken, because the pool samples only while the limit
//! is reached. So the model starts every task at once, and sets `depends_on_timing` where a delay
//! would lead to another settled state. Those steps are skipped.

use surgepool::Growth;

use crate::model::{Job, Model};

impl Model {
    pub fn has_limit(&self) -> bool {
        self.config.cpu_limit.is_some()
    }

    /// Whether a newcomer fits only if the limit lets it start at once.
    pub fn must_pass_queue(&self) -> bool {
        let queued = self.queue.len().saturating_sub(self.free());
        self.has_limit()
            && self.has_capacity()
            && queued + self.permits.len() >= self.queue_capacity()
    }

    /// Whether the backlog and the permits exceed the queue, so that something has had to pass it.
    fn is_queue_overbooked(&self) -> bool {
        self.queue.len() + self.permits.len() > self.queue_capacity()
    }

    /// Whether this kind could be throttled, if no task has been sampled and `ahead` start first.
    fn may_throttle(&self, kind: usize, ahead: &[Job]) -> bool {
        let counted = self.running.iter().chain(&self.permits).map(|id| self.kinds[id]);
        let counted: Vec<_> = counted.chain(ahead.iter().map(|job| job.kind)).collect();
        self.config.cpu_limit.is_some_and(|limit| counted.len() >= limit) && counted.contains(&kind)
    }

    /// For a newcomer that the growth rule gives a thread. A throttled task joins the backlog
    /// instead. There it takes a free worker if there is one, and does not go ahead of the queue.
    pub fn note_growth(&mut self, job: Job) {
        let goes_ahead = self.config.growth == Growth::QueueFirst && !self.queue.is_empty();
        let has_worker = self.free() > self.queue.len();
        self.depends_on_timing |= !job.has_passed
            && (goes_ahead || has_worker)
            && self.may_throttle(job.kind, &self.queue);
    }

    /// For a permit's task. If that is throttled, a waiter of another kind may take its thread.
    pub fn note_spent_permit(&mut self, job: Job) {
        let has_thread = self.running.len() < self.config.max_threads;
        let has_rival = self.waiters.iter().any(|rival| rival.kind != job.kind);
        self.depends_on_timing |=
            has_thread && has_rival && self.may_throttle(job.kind, &self.queue);
    }

    /// For a thread that is started only because a free worker is calling a waker. That worker is
    /// back by the time that a throttled task may start.
    pub fn note_growth_for_backlog(&mut self) {
        let is_throttled = |(n, job): (usize, &Job)| self.may_throttle(job.kind, &self.queue[..n]);
        let fills_queue = self.config.growth == Growth::QueueFirst
            && self.threads >= self.config.core_threads.max(1);
        let room = if fills_queue { self.queue_capacity() } else { 0 };
        let would_fit = self.free() + room >= self.queue.len();
        self.depends_on_timing |= would_fit && self.queue.iter().enumerate().any(is_throttled);
    }

    /// For a worker that is calling a waker. The start that its run has freed is kept for it, unless
    /// a round of samples comes before it is back.
    pub fn note_kept_start(&mut self) {
        if !self.has_limit() {
            return;
        }
        let mut kept = self.clone();
        kept.settle();
        let mut given_away = self.clone();
        given_away.is_one_away = true;
        given_away.settle();
        self.depends_on_timing |= kept.view() != given_away.view();
    }

    /// For the first waiter, when it goes ahead of a lane's next task. It does so only if it is of
    /// that task's kind or could start. For a reserver, that must hold of every waiter.
    pub fn note_admission_ahead_of(&mut self, heir: Job) {
        let count = if self.reservers.contains(&self.waiters[0].id) { usize::MAX } else { 1 };
        let may_stay = |job: &Job| job.kind != heir.kind && self.may_throttle(job.kind, &[]);
        self.depends_on_timing |= self.waiters.iter().take(count).any(may_stay);
    }

    /// Whether a task that is overdue on arrival could expire before the pool starts its thread.
    pub fn may_expire_throttled(&self, job: Job) -> bool {
        !job.has_passed && self.may_throttle(job.kind, &[])
    }

    /// For the starts and permits that settling has given to the backlog and waiters of `before`.
    pub fn note_dispatch(&mut self, before: &Model) {
        let candidates: Vec<_> = before.queue.iter().chain(&before.waiters).copied().collect();
        let has_moved =
            |job: &Job| self.running.contains(&job.id) || self.permits.contains(&job.id);
        let (moved, left): (Vec<_>, Vec<_>) = candidates.iter().copied().partition(has_moved);
        let may_delay = |(n, job): (usize, &Job)| {
            let others = [&moved[..n], &moved[n + 1..]].concat();
            before.may_throttle(job.kind, &others)
        };
        let delayed: Vec<_> =
            moved.iter().enumerate().filter(|pair| may_delay(*pair)).map(|(_, job)| job).collect();
        // Another kind may take the thread of a throttled task. The backlog keeps its order only
        // if a task that may run has had to wait for a thread, which itself depends on samples.
        let has_rival = |job: &&Job| candidates.iter().any(|rival| rival.kind != job.kind);
        self.depends_on_timing |= !left.is_empty() && delayed.iter().any(has_rival);
        // The backlog's starts are reserved first, and count against a waiter that would overtake
        // them. That waiter is throttled, or is not admitted if it has to pass a full queue.
        let is_waiter = |job: &Job| before.waiters.iter().any(|waiter| waiter.id == job.id);
        let overtaken: Vec<_> = left.iter().filter(|job| !is_waiter(job)).copied().collect();
        let may_lose = |job: &Job| {
            (self.is_queue_overbooked() || overtaken.iter().any(|other| other.kind != job.kind))
                && before.may_throttle(job.kind, &overtaken)
        };
        self.depends_on_timing |= !overtaken.is_empty()
            && moved
                .iter()
                .any(|job| is_waiter(job) && self.running.contains(&job.id) && may_lose(job));
        // Under `QueueFirst` a waiter may pass into the place that a permit holds in the queue. A
        // waiter of another kind gets there first if this one is throttled.
        let may_miss_place = |job: &Job| {
            is_waiter(job)
                && before.may_throttle(job.kind, &moved)
                && before.waiters.iter().any(|rival| rival.kind != job.kind)
        };
        self.depends_on_timing |= self.is_queue_overbooked()
            && !self.permits.is_empty()
            && self.queue.iter().any(may_miss_place);
        // Until a new kind has been sampled, later kinds in the backlog wait behind its throttled
        // tasks. A waiter that passes the full queue does not, and may take their thread.
        let holds_back = |job: &Job| {
            let is_next = |next: &Job| next.kind == job.kind && next.id != job.id;
            before.queue.iter().any(is_next) && before.may_throttle(job.kind, &moved)
        };
        let may_be_held = |(n, job): (usize, &Job)| {
            !is_waiter(job)
                && moved[..n].iter().any(|ahead| ahead.kind != job.kind && holds_back(ahead))
        };
        self.depends_on_timing |=
            !before.waiters.is_empty() && moved.iter().enumerate().any(may_be_held);
        // A throttled task lengthens the backlog, which decides whether a busy key's task that is
        // admitted meanwhile can be overtaken.
        self.depends_on_timing |= !delayed.is_empty()
            && (moved.len() > 1 || moved.iter().any(is_waiter))
            && self.queue.iter().any(|job| job.follows && is_waiter(job));
    }
}
