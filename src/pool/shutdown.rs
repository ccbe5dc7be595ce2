//! Shutting a pool down and waiting for its end.

use std::time::Duration;

use super::ThreadPool;
use crate::engine::Alarm;
use crate::sys::clock::Moment;
use crate::sys::signal::Signal;
use crate::{State, Task, TaskInfo};

/// How [`ThreadPool::shutdown_gracefully`] went.
#[derive(Debug)]
pub struct ShutdownReport {
    /// Whether the pool terminated in time.
    pub terminated: bool,
    /// The tasks that had not started when the `drain` period ended. Each task's handle stays
    /// pending until the task is run or dropped. Dropping it cancels it.
    pub unrun: Vec<Task>,
    /// The tasks that had still not returned when the `stop` period ended. A runtime's drop does not
    /// wait for them.
    pub stuck: Vec<TaskInfo>,
}

impl ThreadPool {
    /// Refuses new tasks and lets the accepted ones finish. Returns at once.
    pub fn shutdown(&self) {
        self.engine().shutdown();
    }

    /// Refuses new tasks, interrupts the running ones and ends every periodic task. Returns at once
    /// with the tasks that had not started: queued tasks in run order, then delayed tasks by due
    /// time.
    ///
    /// A task whose own thread is already starting counts as running.
    pub fn shutdown_now(&self) -> Vec<Task> {
        self.engine().shutdown_now()
    }

    /// Shuts down and waits up to `drain`; then calls [`shutdown_now`](Self::shutdown_now) and
    /// waits up to `stop`. Tasks that are still running then no longer hold up a runtime's drop.
    ///
    /// # Cancel safety
    ///
    /// Once polled, the pool stays shut down. Dropping the future during the second wait drops the
    /// unrun tasks, which cancels their handles.
    pub async fn shutdown_gracefully(&self, drain: Duration, stop: Duration) -> ShutdownReport {
        self.shutdown();
        if self.await_termination(drain).await {
            return ShutdownReport { terminated: true, unrun: Vec::new(), stuck: Vec::new() };
        }
        let unrun = self.shutdown_now();
        let terminated = self.await_termination(stop).await;
        ShutdownReport { terminated, unrun, stuck: self.engine().give_up_on_unfinished() }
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

    /// Whether the pool has been shut down, and so refuses new tasks. While its runtime is being
    /// dropped, a runtime's pool is shut down but [still accepts follow-ups](crate::guide::shutdown).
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
