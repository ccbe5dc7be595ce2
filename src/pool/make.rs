//! Making a pool: the presets, and the way to the builder.

use std::time::Duration;

use super::ThreadPool;
use crate::Builder;
use crate::config::{ELASTIC_MAX, THREAD_LIMIT};
use crate::engine::AutoLimit;

/// Making a pool.
impl ThreadPool {
    /// A pool with the limits of tokio's blocking pool: up to 512 threads that leave after 10 s
    /// idle, and an unbounded queue. It has no CPU limit, which [`adaptive`](Self::adaptive) adds.
    pub fn new() -> ThreadPool {
        preset(like_tokio())
    }

    /// [`new`](Self::new), with an automatic [CPU limit](crate::guide::cpu_limit) that follows the CPU
    /// count. Long tasks take turns, and light work does not wait for them. It suits any mix of
    /// work. The limit works only on Linux.
    pub fn adaptive() -> ThreadPool {
        preset(like_tokio().auto_limit(AutoLimit::unshared()))
    }

    /// Up to `threads` threads that stay, started as they are needed, and an unbounded queue.
    ///
    /// # Panics
    ///
    /// If `threads` is 0 or above 2<sup>29</sup> − 1.
    #[track_caller]
    pub fn fixed(threads: usize) -> ThreadPool {
        preset(ThreadPool::builder().max_threads(threads))
    }

    /// One thread, which runs tasks of equal priority in order. The exceptions are that keys take
    /// turns in [lanes](Self::lanes), and that a task which
    /// [joins](crate::JoinHandle::blocking_join) a later task runs it at once.
    pub fn single() -> ThreadPool {
        ThreadPool::fixed(1)
    }

    /// A thread for every task that finds none idle, each leaving after 60 s idle. Nothing queues,
    /// so the pool is full while it is [paused](Self::pause).
    pub fn cached() -> ThreadPool {
        preset(ThreadPool::builder().core_threads(0).max_threads(THREAD_LIMIT).queue_capacity(0))
    }

    /// Starts configuring a pool.
    pub fn builder() -> Builder {
        Builder::default()
    }
}

pub(super) fn like_tokio() -> Builder {
    let builder = ThreadPool::builder().core_threads(0).max_threads(ELASTIC_MAX);
    builder.keep_alive(Duration::from_secs(10))
}

#[track_caller]
fn preset(builder: Builder) -> ThreadPool {
    match builder.build() {
        Ok(pool) => pool,
        Err(error) => panic!("{error}"),
    }
}

impl Default for ThreadPool {
    /// [`ThreadPool::new`].
    fn default() -> ThreadPool {
        ThreadPool::new()
    }
}
