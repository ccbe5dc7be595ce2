//! The model's lanes.

use crate::model::{Ending, Job, Model, Policy};

/// The limit and the capacity of each key's lane.
pub const KEYS: [(usize, usize); 3] = [(1, 2), (2, 1), (1, 0)];

#[derive(Default)]
pub struct Lane {
    /// The tasks that are in the pool.
    slots: Vec<usize>,
    pub held: Vec<Job>,
    pub overflow: Vec<Job>,
}

impl Model {
    /// Gives the job back if it has got a slot.
    fn take_slot(&mut self, key: usize, job: Job) -> Option<Job> {
        let slots = &mut self.lanes[key].slots;
        (slots.len() < KEYS[key].0).then(|| slots.push(job.id)).map(|()| job)
    }

    pub fn submit_to_lane(&mut self, key: usize, job: Job, may_wait: bool) {
        if !self.is_open_to(job.id) {
            return;
        }
        match self.take_slot(key, job) {
            Some(job) if may_wait => self.wait_for_room(job),
            Some(job) => self.submit(job, Policy::Abort),
            None => {
                self.lanes[key].overflow.push(job);
                self.hold_overflow(key);
                if !may_wait && self.lanes[key].overflow.pop().is_some() {
                    self.end(job.id, Ending::Saturated);
                }
            }
        }
    }

    pub fn come_due_in_lane(&mut self, key: usize, job: Job) {
        match self.take_slot(key, job) {
            Some(job) => self.enqueue(job),
            None => self.lanes[key].held.push(job),
        }
    }

    fn hold_overflow(&mut self, key: usize) {
        while self.line.is_empty() && self.lanes[key].held.len() < KEYS[key].1 {
            let Some(job) = take_first(&mut self.lanes[key].overflow) else { return };
            self.lanes[key].held.push(job);
            self.accept();
        }
    }

    /// Takes a task out of its lane, if it has one, and passes on its slot.
    pub fn leave_lane(&mut self, id: usize) {
        for key in 0..KEYS.len() {
            let lane = &mut self.lanes[key];
            let behind = lane.held.len() + lane.overflow.len();
            lane.held.retain(|job| job.id != id);
            lane.overflow.retain(|job| job.id != id);
            if lane.held.len() + lane.overflow.len() < behind {
                self.hold_overflow(key);
            } else if lane.slots.contains(&id) {
                lane.slots.retain(|other| *other != id);
                let (is_held, list) = match lane.held.is_empty() {
                    false => (true, &mut lane.held),
                    true => (false, &mut lane.overflow),
                };
                let Some(heir) = take_first(list) else { return };
                lane.slots.push(heir.id);
                self.hold_overflow(key);
                if is_held { self.enqueue(heir) } else { self.wait_for_room(heir) }
            }
        }
    }

    pub fn held(&self) -> impl Iterator<Item = &Job> {
        self.lanes.iter().flat_map(|lane| &lane.held)
    }

    pub fn overflow(&self) -> impl Iterator<Item = &Job> {
        self.lanes.iter().flat_map(|lane| &lane.overflow)
    }
}

fn take_first(jobs: &mut Vec<Job>) -> Option<Job> {
    (!jobs.is_empty()).then(|| jobs.remove(0))
}
