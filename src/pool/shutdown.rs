//! Shutting a pool down and waiting for its end.

use std::time::Duration;

use super::ThreadPool;
use crate::engine::{Alarm, Engine};
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::{State, Task, TaskInfo};

/// How [`ThreadPool::shutdown_gracefully`] went.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ShutdownReport {
    /// Whether the pool terminated in time.
    pub terminated: bool,
    /// The accepted tasks that the shutdown cancelled before they started. A periodic task is never
    /// listed here.
    pub unrun: Vec<TaskInfo>,
    /// The tasks that were still running when the `drain` period ended.
    pub interrupted: Vec<TaskInfo>,
    /// The tasks that had still not returned when the `stop` period ended. A runtime's drop does not
    /// wait for them.
    pub stuck: Vec<TaskInfo>,
    /// How many submissions, and callers that were waiting for capacity, were refused meanwhile.
    pub refused: u64,
}

impl ShutdownReport {
    /// Whether the pool terminated, and the shutdown cut nothing short and refused nothing.
    pub fn is_clean(&self) -> bool {
        self.terminated
            && self.unrun.is_empty()
            && self.interrupted.is_empty()
            && self.stuck.is_empty()
            && self.refused == 0
    }
}

/// Ends a call's part in the drain, even if its future is dropped.
struct Draining<'a>(&'a Engine);

impl Drop for Draining<'_> {
    fn drop(&mut self) {
        self.0.end_drain();
    }
}

/// Shutting down.
impl ThreadPool {
    /// Refuses new tasks and lets the accepted ones finish, even if the pool was
    /// [paused](Self::pause). Returns at once: await [`terminated`](Self::terminated) for the end.
    ///
    /// Callers that are still waiting for capacity are refused. By default, periodic tasks
    /// [end](crate::Builder::run_periodic_after_shutdown), and delayed tasks [still
    /// run](crate::Builder::run_delayed_after_shutdown) when they are due.
    pub fn shutdown(&self) {
        self.engine().shutdown();
    }

    /// Shuts down, and waits up to `drain` for the accepted tasks to finish. Then it cancels those
    /// that have not started, interrupts the rest, and waits up to `stop`.
    ///
    /// During the drain the pool still accepts tasks from its own running tasks, so that a job of
    /// several steps finishes. A delayed task that is not due within the drain is cancelled at once.
    /// The [guide](crate::guide::shutdown) has an example.
    ///
    /// On a [paused](Self::pause) pool, this first cancels the queued and delayed tasks, except for
    /// the children of running tasks and a writer's accepted bytes. Then it resumes the pool. So
    /// pause first to finish only what has begun, and find the rest in [`ShutdownReport::unrun`].
    ///
    /// # Cancel safety
    ///
    /// Once polled, the pool stays shut down. If the future is dropped during the drain, the pool
    /// finishes the tasks that it has and accepts no more. The report is lost.
    pub async fn shutdown_gracefully(&self, drain: Duration, stop: Duration) -> ShutdownReport {
        let engine = self.engine();
        engine.begin_drain(Moment::now() + drain);
        let _draining = Draining(engine);
        let mut terminated = self.await_termination(drain).await;
        if !terminated {
            engine.stop_after_drain();
            terminated = self.await_termination(stop).await;
        }
        let stuck = engine.give_up_on_unfinished();
        ShutdownReport { terminated, stuck, ..engine.drain_report() }
    }

    /// Refuses new tasks, interrupts the running ones and ends every periodic task. Returns at once
    /// with the tasks that had not started: first as [`queued_tasks`](Self::queued_tasks) lists
    /// them, then the delayed tasks by due time.
    ///
    /// A task whose own thread is already starting counts as running.
    pub fn shutdown_now(&self) -> Vec<Task> {
        self.engine().shutdown_now()
    }

    /// Waits until the pool has terminated, on any executor. This does not shut the pool down.
    ///
    /// By then every worker has exited, thread-local destructors included, and `on_terminated`
    /// has run.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub async fn terminated(&self) {
        self.engine().terminated().await;
    }

    /// [`terminated`](Self::terminated) with a limit in real time. Returns false if `timeout`
    /// passes first.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub async fn await_termination(&self, timeout: Duration) -> bool {
        let deadline = Moment::now() + timeout;
        Alarm::new(self.engine(), deadline).limit(self.terminated()).await.is_some()
    }

    /// [`await_termination`](Self::await_termination), blocking this thread. In async code it
    /// does not panic, but stalls the executor.
    pub fn blocking_await_termination(&self, timeout: Duration) -> bool {
        Signal::new().block_on(self.terminated(), Moment::now() + timeout).is_some()
    }

    /// Where the pool is in its life.
    pub fn state(&self) -> State {
        self.engine().state()
    }

    /// Whether the pool has been shut down, and so refuses new tasks. During a graceful
    /// drain or its runtime's drop, it [still accepts follow-ups](crate::guide::shutdown).
    pub fn is_shutdown(&self) -> bool {
        self.state() != State::Running
    }

    /// Whether the pool is shut down but has not yet terminated.
    pub fn is_terminating(&self) -> bool {
        matches!(self.state(), State::Shutdown | State::Stop | State::Tidying)
    }

    /// Whether the pool has terminated.
    pub fn is_terminated(&self) -> bool {
        self.state() == State::Terminated
    }
}
