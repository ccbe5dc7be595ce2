//! The model's lanes.

use crate::model::{Ending, Job, Model, Policy};

/// The limit and the capacity of each key's lane.
pub const KEYS: [(usize, usize); 3] = [(1, 2), (2, 1), (1, 0)];

#[derive(Clone, Default)]
pub struct Lane {
    /// The tasks that are in the pool.
    slots: Vec<usize>,
    pub held: Vec<Job>,
    pub overflow: Vec<Job>,
    last_held: usize,
}

impl Lane {
    fn hold(&mut self, job: Job) {
        self.last_held = job.id;
        self.held.push(job);
    }
}

impl Model {
    /// Gives the job back if it has got a slot.
    fn take_slot(&mut self, key: usize, job: Job) -> Option<Job> {
        let slots = &mut self.lanes[key].slots;
        if slots.len() == KEYS[key].0 {
            return None;
        }
        self.spared.extend(&*slots);
        slots.push(job.id);
        Some(Job { follows: slots.len() > 1, ..job })
    }

    /// A quiet key's task may overtake busy keys' in a pool that they keep full.
    fn may_take_backlogs_capacity(&self, job: Job) -> bool {
        let first = self.waiters.iter().find(|first| !self.reservers.contains(&first.id));
        self.held().count() > 0
            && !job.follows
            && !self.has_capacity()
            && first.is_none_or(|first| first.follows || first.priority < job.priority)
            && self.queue.iter().any(|other| other.is_behind && other.priority == job.priority)
    }

    pub fn submit_to_lane(&mut self, key: usize, job: Job, may_wait: bool) {
        if !self.is_open_to(job.id) {
            return;
        }
        match self.take_slot(key, job) {
            Some(job) if self.may_take_backlogs_capacity(job) => self.place(job),
            Some(job) if may_wait => self.wait_for_capacity(job),
            Some(job) => self.submit(job, Policy::Abort),
            None => {
                self.lanes[key].overflow.push(job);
                self.hold_overflow(key);
                if !may_wait && self.lanes[key].overflow.pop().is_some() {
                    return self.end(job.id, Ending::Saturated);
                }
                self.spared.extend(&self.lanes[key].slots);
            }
        }
    }

    pub fn come_due_in_lane(&mut self, key: usize, job: Job) {
        match self.take_slot(key, job) {
            Some(job) => self.enqueue(job),
            None => {
                self.spared.extend(&self.lanes[key].slots);
                self.lanes[key].hold(job)
            }
        }
    }

    pub fn hold_overflow(&mut self, key: usize) {
        while self.waiters.is_empty() && self.lanes[key].held.len() < KEYS[key].1 {
            let lane = &mut self.lanes[key];
            let is_in_order = |job: &Job| lane.held.is_empty() || job.id > lane.last_held;
            if !lane.overflow.first().is_some_and(is_in_order) {
                return;
            }
            let job = lane.overflow.remove(0);
            lane.hold(job);
            self.accept();
        }
    }

    pub fn has_slot(&self, id: usize) -> bool {
        self.lanes.iter().any(|lane| lane.slots.contains(&id))
    }

    /// Takes a task out of its lane, if it has one, and passes on its slot.
    pub fn leave_lane(&mut self, id: usize, has_run: bool) {
        for lane in &mut self.lanes {
            lane.held.retain(|job| job.id != id);
            lane.overflow.retain(|job| job.id != id);
        }
        let is_few = self.held().count() <= 2;
        let Some(lane) = self.lanes.iter_mut().find(|lane| lane.slots.contains(&id)) else {
            return;
        };
        lane.slots.retain(|other| *other != id);
        let first = |jobs: &[Job]| jobs.first().map_or(usize::MAX, |job| job.id);
        let is_held = first(&lane.held) < first(&lane.overflow);
        let list = if is_held { &mut lane.held } else { &mut lane.overflow };
        if !list.is_empty() {
            let heir = Job { follows: true, ..list.remove(0) };
            lane.slots.push(heir.id);
            self.spared.extend(&lane.slots);
            let goes_first = |first: &Job| match self.reservers.contains(&first.id) {
                true => heir.priority <= 0 && self.permits.is_empty(),
                false => !first.follows && first.priority >= heir.priority,
            };
            if is_held && has_run && !is_few && self.waiters.first().is_some_and(goes_first) {
                self.note_admission_ahead_of(heir);
                // The worker that is about to call a waker is still counted on.
                let is_away = std::mem::take(&mut self.is_one_away);
                self.admit_first();
                self.is_one_away = is_away;
            }
            if is_held { self.enqueue(heir) } else { self.wait_for_capacity(heir) }
        }
    }

    pub fn held(&self) -> impl Iterator<Item = &Job> {
        self.lanes.iter().flat_map(|lane| &lane.held)
    }

    pub fn overflow(&self) -> impl Iterator<Item = &Job> {
        self.lanes.iter().flat_map(|lane| &lane.overflow)
    }
}
