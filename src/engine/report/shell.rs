//! The calls that look at a pool.

use std::ops::DerefMut;
use std::time::Duration;

use crate::engine::Engine;
use crate::engine::effects::Effects;
use crate::engine::machine::Machine;
use crate::engine::workers::WorkerState;
use crate::stats::Figures;
use crate::sys::clock::Moment;
use crate::sys::notify::until;
use crate::task::{Kind, Place, current};
use crate::{KindStats, Stats, TaskInfo};

/// Where a pool sends its figures. The `record_` methods run user code, so they are never called
/// under the pool's lock.
pub(crate) trait Metrics: Send + Sync {
    /// Looks for a recorder, and returns `has_recorder`.
    fn find_recorder(&self) -> bool;

    /// Once this is true, it stays so.
    fn has_recorder(&self) -> bool;

    /// Whether to report each kind's times too.
    fn set_by_kind(&self, on: bool);

    fn record_change(&self, before: &Figures, after: &Figures, now: Moment);

    /// `queued` leaves out a wait in a lane, and `in_all` does not.
    fn record_wait(&self, kind: Kind, queued: Duration, in_all: Duration, now: Moment);

    fn record_run(&self, kind: Kind, time: Duration, now: Moment);
}

impl Engine {
    /// Called before each transition, so that a recorder which is installed late counts the first
    /// use of the pool that follows.
    #[inline]
    pub(in crate::engine) fn look_for_recorder(&self, machine: &mut Machine) {
        let Some(metrics) = &self.metrics else { return };
        if !machine.reports.has_recorder() && metrics.find_recorder() {
            machine.begin_metrics();
        }
    }

    /// Unlocks the machine, and tells the recorder what has changed since the last report.
    pub(in crate::engine) fn report_to_metrics(
        &self,
        mut machine: impl DerefMut<Target = Machine>,
        fx: &mut Effects,
    ) {
        let Some(metrics) = &self.metrics else { return };
        let now = machine.core.now;
        let after = machine.figures();
        let before = machine.replace_reported(&after);
        drop(machine);
        if before != after {
            // A recorder is user code, which must not hold up a wake or a timer.
            self.wake_threads(fx);
            metrics.record_change(&before, &after, now);
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        self.decide(|m, _| m.stats())
    }

    pub(crate) fn oldest_wait(&self) -> Duration {
        self.decide(|m, _| m.oldest_wait())
    }

    pub(crate) fn queued_tasks(&self) -> Vec<TaskInfo> {
        self.decide(|m, _| m.queued_tasks())
    }

    pub(crate) fn running_tasks(&self) -> Vec<TaskInfo> {
        self.decide(|m, _| m.core.running_tasks())
    }

    pub(crate) fn profile(&self) -> Vec<KindStats> {
        self.decide(|m, _| m.profile())
    }

    pub(crate) async fn idle(&self) {
        let mut periods_seen = None;
        until(&self.idle, || self.decide(|m, _| m.poll_idle(&mut periods_seen))).await;
    }

    /// Whether the current task, which is one turn of a stream, should give its thread to other work.
    pub(crate) fn should_end_turn(&self) -> bool {
        let Some(place) = current::with_task(|task| task.header.place()) else { return false };
        let Place::Running(worker) = place else { return true };
        self.decide(|m, _| {
            // A turn that has been reported as stuck ends too, so that it stops counting as stuck.
            let state = m.core.workers.state(worker);
            let is_stuck = matches!(state, WorkerState::Running(run) if run.is_stuck);
            let with_worker = m.core.backlog.runnable().min(m.core.available());
            let has_waiting_work = m.core.backlog.len() > with_worker || !m.waiters.is_empty();
            is_stuck || has_waiting_work || m.is_paused()
        })
    }
}
