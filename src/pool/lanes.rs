//! Lanes: a concurrency limit for each key.

use std::fmt;
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use super::keys::Keys;
use super::{TaskBuilder, ThreadPool};
use crate::task::{LaneSpec, Membership};

/// Limiting the tasks of each key, with lanes.
impl ThreadPool {
    /// Gives each key a lane: at most `limit` of its tasks are in the pool, queued or running, and
    /// up to `queue_capacity` more wait behind them in order of arrival. See [`Lanes`].
    ///
    /// # Panics
    ///
    /// If `limit` is 0.
    #[track_caller]
    pub fn lanes<K>(&self, limit: usize, queue_capacity: usize) -> Lanes<K>
    where
        K: Hash + Eq + Clone + Send + Sync + 'static,
    {
        assert!(limit > 0, "the limit of a lane must be above zero");
        let keys = Arc::new(Keys::new());
        Lanes { pool: self.clone(), limit, queue_capacity, keys, share: None }
    }
}

/// Limits the tasks of each key, from [`ThreadPool::lanes`].
///
/// With a limit of 1, a key's tasks run one at a time and in order. With a key for each tenant,
/// tenants take turns. `Lanes<()>` has a single lane, which caps one kind of work. Clones share
/// their lanes and keep the pool alive, and a key with no tasks takes no memory. The
/// [guide](crate::guide::sharing#lanes) has the rules.
///
/// Every key has the same limit. To favour some keys, use [`with_shares`](Self::with_shares).
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), surgepool::JoinError> {
/// let pool = surgepool::ThreadPool::new();
/// let accounts = pool.lanes(1, 16);
/// let first = accounts.task("ada").submit(|| println!("deposit"));
/// accounts.task("ada").run(|| println!("withdraw")).await?;
/// assert!(first.is_finished());
/// # Ok(()) }
/// ```
pub struct Lanes<K> {
    pool: ThreadPool,
    limit: usize,
    queue_capacity: usize,
    keys: Arc<Keys<K>>,
    share: Option<Arc<ShareOf<K>>>,
}

type ShareOf<K> = dyn Fn(&K) -> u32 + Send + Sync;

impl<K> Lanes<K> {
    /// Gives each key a share. Keys that have tasks waiting then start [weight](TaskBuilder::weight)
    /// in proportion to their shares, within one priority and as far as each lane's limit allows.
    ///
    /// Make the lanes' limit larger than the pool's `max_threads`, such as twice as large. Shares
    /// choose among the tasks in the pool's queue, and a key whose tasks are all running or waiting
    /// in its lane has none there.
    ///
    /// A share of 0 counts as 1, and so does a task with no weight. A key earns no credit while it
    /// is idle. `share` is called in each [`task`](Self::task). The [guide](crate::guide::sharing)
    /// has the rules.
    ///
    /// ```
    /// let pool = surgepool::ThreadPool::fixed(4);
    /// let tenants = pool.lanes(8, 1_000).with_shares(|tenant| match *tenant {
    ///     "acme" => 2,
    ///     _ => 1,
    /// });
    /// tenants.task("acme").weight(4_096).submit(|| println!("parse 4 KiB")).blocking_join()?;
    /// # Ok::<(), surgepool::JoinError>(())
    /// ```
    #[must_use = "this returns the lanes with their shares"]
    pub fn with_shares(self, share: impl Fn(&K) -> u32 + Send + Sync + 'static) -> Lanes<K> {
        Lanes { share: Some(Arc::new(share)), ..self }
    }
}

impl<K: Hash + Eq + Clone + Send + Sync + 'static> Lanes<K> {
    /// Starts building a task in the lane of `key`. The task takes its place in the lane when it is
    /// submitted, which for [`run`](TaskBuilder::run) and [`enqueue`](TaskBuilder::enqueue) is the
    /// first poll.
    ///
    /// If the lane or the pool is full, `run` and `enqueue` wait. `submit`, `try_submit` and
    /// `execute` are refused as `Saturated`, whatever the rejection policy. A scheduled task enters
    /// its lane when it is due, even if that is full. While the pool is
    /// [overloaded](crate::Builder::target_delay), `run` and `enqueue` too refuse a task whose key
    /// has a backlog.
    ///
    /// # Panics
    ///
    /// If the function that was given to [`with_shares`](Self::with_shares) does.
    #[track_caller]
    pub fn task(&self, key: K) -> TaskBuilder<'_> {
        let share = self.share.as_ref().map_or(0, |share| share(&key).max(1));
        let key = self.keys.find_or_add(key);
        let lane = LaneSpec {
            id: key.id(),
            limit: self.limit,
            capacity: self.queue_capacity,
            group: self.keys.group,
            share,
        };
        let mut builder = self.pool.task();
        builder.options.extras().lane = Some(Membership::new(lane, Some(key)));
        builder
    }
}

impl<K> Clone for Lanes<K> {
    fn clone(&self) -> Lanes<K> {
        Lanes {
            pool: self.pool.clone(),
            keys: Arc::clone(&self.keys),
            share: self.share.clone(),
            ..*self
        }
    }
}

impl<K> UnwindSafe for Lanes<K> {}
impl<K> RefUnwindSafe for Lanes<K> {}

impl<K> fmt::Debug for Lanes<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lanes")
            .field("pool", &self.pool.name())
            .field("limit", &self.limit)
            .field("queue_capacity", &self.queue_capacity)
            .finish_non_exhaustive()
    }
}
