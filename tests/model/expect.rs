//! What each operation does to the model.

use surgepool::State;

use crate::model::{Ending, Job, Model, Policy};
use crate::ops::{Op, Step};

impl Model {
    /// The settled model after a step.
    pub fn after(&self, step: Step) -> Model {
        let mut next = self.clone();
        next.apply(step);
        if matches!(step.op, Op::Finish(_)) && !self.has_slot(step.id) {
            next.note_kept_start();
        }
        next.settle();
        next
    }

    fn apply(&mut self, Step { op, id, kind }: Step) {
        self.kinds.entry(id).or_insert(kind);
        let has_passed = op.needs_capacity() && self.must_pass_queue();
        let job = |priority| Job { id, kind, priority, has_passed, ..Job::default() };
        let lane_job = |priority| Job { has_lane: true, ..job(priority) };
        let promised = |job| Job { is_promised: true, ..job };
        match op {
            Op::Submit(priority) => self.submit(job(priority), self.policy),
            Op::TrySubmit(priority) => self.submit(job(priority), Policy::Abort),
            Op::SubmitOverdue => {
                let (threads, may_expire) = (self.threads, self.may_expire_throttled(job(0)));
                self.place(job(0));
                self.depends_on_timing |= may_expire && self.threads > threads;
                self.running.retain(|other| *other != id);
                self.queue.clear();
                self.end(id, Ending::Expired);
            }
            Op::ScheduleNow(priority) => {
                if self.is_open_to(id) {
                    self.accept();
                    self.enqueue(Job { is_timer: true, ..job(priority) });
                }
            }
            Op::ScheduleDistant => {
                if self.is_open_to(id) {
                    self.accept();
                    self.distant.push(id);
                }
            }
            Op::Finish(_) => {
                self.running.retain(|other| *other != id);
                self.is_one_away = self.has_slot(id);
                self.end(id, Ending::Returned);
            }
            Op::Cancel(_) => {
                if !self.running.contains(&id) {
                    self.queue.retain(|job| job.id != id);
                    self.distant.retain(|other| *other != id);
                    self.end(id, Ending::Cancelled);
                }
            }
            Op::Reserve => {
                self.reservers.insert(id);
                self.wait_for_capacity(job(0));
            }
            Op::DropReserver(_) => {
                self.reservers.remove(&id);
                self.waiters.retain(|job| job.id != id);
            }
            Op::Run(priority) => self.wait_for_capacity(job(priority)),
            Op::Enqueue(priority) => self.wait_for_capacity(promised(job(priority))),
            Op::DropRun(_) | Op::DropEnqueuer(_) => {
                self.waiters.retain(|job| job.id != id);
                self.leave_lane(id, false);
            }
            Op::SubmitToLane(key, priority) => self.submit_to_lane(key, lane_job(priority), false),
            Op::RunInLane(key, priority) => self.submit_to_lane(key, lane_job(priority), true),
            Op::EnqueueInLane(key, priority) => {
                self.submit_to_lane(key, promised(lane_job(priority)), true);
            }
            Op::ScheduleInLane(key) => {
                if self.is_open_to(id) {
                    self.accept();
                    self.come_due_in_lane(key, Job { is_timer: true, ..lane_job(0) });
                }
            }
            Op::SpendPermit => {
                self.permits.remove(&id);
                if self.is_open_to(id) {
                    self.note_spent_permit(job(0));
                    self.place(job(0));
                }
            }
            Op::DropPermit => drop(self.permits.remove(&id)),
            Op::Overload => self.shed_all(),
            Op::Configure(config) => self.configure(config),
            Op::SetPolicy(policy) => self.policy = policy,
            Op::Prestart => {
                let is_below_core = self.threads < self.config.core_threads;
                self.threads += usize::from(self.state == State::Running && is_below_core);
            }
            Op::Pause => self.is_paused = self.state == State::Running,
            Op::Resume => self.is_paused = false,
            Op::Shutdown => self.close(State::Shutdown),
            Op::ShutdownNow => {
                self.close(State::Stop);
                let held = self.lanes.iter_mut().flat_map(|lane| lane.held.drain(..));
                let queued = self.queue.drain(..).chain(held).map(|job| job.id);
                self.handed_back = queued.chain(self.distant.drain(..)).collect();
                self.handed_back.clone().into_iter().for_each(|id| self.end(id, Ending::Cancelled));
            }
        }
    }
}
