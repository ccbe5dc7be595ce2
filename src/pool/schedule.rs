//! Delayed and periodic tasks.

use std::time::Duration;

use super::task_builder::{into_handle, new_cell};
use super::{TaskBuilder, ThreadPool};
use crate::JoinHandle;
use crate::task::{Job, Once, Repeat, Schedule};

impl ThreadPool {
    /// Runs `f` once `delay` has passed, never earlier. Equal due times run in order of
    /// submission.
    ///
    /// The task is accepted now: queue capacity and the rejection policy do not touch it.
    #[track_caller]
    pub fn schedule<F, T>(&self, delay: Duration, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.task().schedule(delay, f)
    }

    /// Runs `f` after `first`, and then every `period` counted from the previous due time. Runs
    /// never overlap.
    ///
    /// The handle resolves only when the series ends: as cancelled after `abort`, `cancel` or
    /// shutdown, or with a panic, which is also logged. Dropping it leaves the series running.
    ///
    /// # Panics
    ///
    /// If `period` is zero.
    #[track_caller]
    pub fn schedule_at_fixed_rate(
        &self,
        first: Duration,
        period: Duration,
        f: impl FnMut() + Send + 'static,
    ) -> JoinHandle<()> {
        self.task().schedule_at_fixed_rate(first, period, f)
    }

    /// Runs `f` after `first`, and then `delay` after the end of each run. The series ends as a
    /// [fixed-rate](Self::schedule_at_fixed_rate) one does.
    ///
    /// # Panics
    ///
    /// If `delay` is zero.
    #[track_caller]
    pub fn schedule_with_fixed_delay(
        &self,
        first: Duration,
        delay: Duration,
        f: impl FnMut() + Send + 'static,
    ) -> JoinHandle<()> {
        self.task().schedule_with_fixed_delay(first, delay, f)
    }
}

impl TaskBuilder<'_> {
    /// [`ThreadPool::schedule`] with these options.
    pub fn schedule<F, T>(self, delay: Duration, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.plan(delay, Schedule::Delayed, Once(f))
    }

    /// [`ThreadPool::schedule_at_fixed_rate`] with these options.
    ///
    /// # Panics
    ///
    /// If `period` is zero.
    #[track_caller]
    pub fn schedule_at_fixed_rate(
        self,
        first: Duration,
        period: Duration,
        f: impl FnMut() + Send + 'static,
    ) -> JoinHandle<()> {
        assert!(!period.is_zero(), "the period of a fixed-rate task must be above zero");
        let schedule = Schedule::Rate(period, self.missed_ticks);
        self.plan(first, schedule, Repeat(f))
    }

    /// [`ThreadPool::schedule_with_fixed_delay`] with these options.
    ///
    /// # Panics
    ///
    /// If `delay` is zero.
    #[track_caller]
    pub fn schedule_with_fixed_delay(
        self,
        first: Duration,
        delay: Duration,
        f: impl FnMut() + Send + 'static,
    ) -> JoinHandle<()> {
        assert!(!delay.is_zero(), "the delay of a fixed-delay task must be above zero");
        self.plan(first, Schedule::Delay(delay), Repeat(f))
    }

    fn plan<J: Job>(
        mut self,
        delay: Duration,
        schedule: Schedule,
        job: J,
    ) -> JoinHandle<J::Output> {
        self.options.extras().timing.plan(delay, schedule);
        let engine = self.pool.engine();
        let cell = new_cell(engine, self.options, job);
        let answer = engine.schedule(cell.clone());
        into_handle(engine, cell, answer)
    }
}
