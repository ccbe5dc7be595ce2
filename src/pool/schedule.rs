//! Delayed and periodic tasks.

use std::time::Duration;

use super::task_builder::{into_handle, new_cell, once_cell};
use super::{TaskBuilder, ThreadPool};
use crate::JoinHandle;
use crate::engine::Engine;
use crate::task::{Options, Repeat, Schedule, TypedRef};

/// Scheduling delayed and periodic tasks.
impl ThreadPool {
    /// Runs `f` once `delay` has passed, never earlier. Tasks with equal due times join the queue
    /// in order of submission, and then wait as any task does.
    ///
    /// The task is accepted now: queue capacity and the rejection policy do not apply to it.
    /// [Dropping a runtime](crate::guide::shutdown) waits for it only if it is due by then.
    #[track_caller]
    pub fn schedule<F, T>(&self, delay: Duration, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.task().schedule(delay, f)
    }

    /// Runs `f` after `first`, and then every `period` counted from the previous due time. Runs
    /// never overlap. The ticks that are missed while the pool is [paused](Self::pause) become one
    /// run.
    ///
    /// The handle resolves only when the periodic task ends: as cancelled after `abort`, `cancel`
    /// or shutdown, or with a panic, which is also logged. Dropping the handle leaves the task
    /// running. [Dropping a runtime](crate::guide::shutdown) waits only for a run that is due or in
    /// progress.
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

    /// Runs `f` after `first`, and then `delay` after the end of each run. The task ends in the
    /// same ways as a [fixed-rate](Self::schedule_at_fixed_rate) task.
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

/// Scheduling the task.
impl<'a> TaskBuilder<'a> {
    /// [`ThreadPool::schedule`] with these options.
    ///
    /// A scheduled task holds its [weight](Self::weight) only while it runs. One that is [too
    /// heavy](crate::RejectReason::TooHeavy) is refused at once, through its handle. The same goes
    /// for a periodic task.
    pub fn schedule<F, T>(self, delay: Duration, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let (engine, options) = self.plan(delay, Schedule::Delayed);
        schedule(engine, once_cell(engine, options, f))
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
        let rate = Schedule::Rate(period, self.missed_ticks);
        let (engine, options) = self.plan(first, rate);
        schedule(engine, new_cell(engine, options, Repeat(Box::new(f))))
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
        let (engine, options) = self.plan(first, Schedule::Delay(delay));
        schedule(engine, new_cell(engine, options, Repeat(Box::new(f))))
    }

    fn plan(mut self, delay: Duration, schedule: Schedule) -> (&'a Engine, Options) {
        let extras = self.options.extras();
        extras.timing.plan(delay, schedule);
        if extras.timing.is_periodic() {
            // The task would keep its caller's span open for ever.
            extras.span.get_or_insert_with(tracing::Span::none);
        }
        (self.pool.engine(), self.options)
    }
}

fn schedule<F: 'static, T: 'static>(engine: &Engine, cell: TypedRef<F, T>) -> JoinHandle<T> {
    let answer = engine.schedule(cell.clone());
    into_handle(engine, cell, answer)
}
