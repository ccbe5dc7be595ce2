//! Per-key limits: the public type, and the table that gives each key in use a number.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{BuildHasher, Hash, RandomState};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use super::{TaskBuilder, ThreadPool};
use crate::sys::sync::Mutex;
use crate::task::{LaneSpec, Membership, SharedKey};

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
        let keys = Arc::new(Keys { hasher: RandomState::new(), shards: Default::default() });
        Lanes { pool: self.clone(), limit, queue_capacity, keys }
    }
}

/// Limits the tasks of each key, from [`ThreadPool::lanes`].
///
/// With a limit of 1, a key's tasks run one at a time and in order. With a key for each tenant,
/// tenants take turns. `Lanes<()>` caps one kind of work. Clones share their lanes and keep the pool
/// alive, and a key with no tasks takes no memory. The [guide](crate::guide::lanes) has the rules.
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
}

impl<K: Hash + Eq + Clone + Send + Sync + 'static> Lanes<K> {
    /// Starts a task in the lane of `key`. It takes its place when it is submitted, which for
    /// [`run`](TaskBuilder::run) is the first poll.
    ///
    /// If the lane or the pool is full, `run` waits, and the other methods are refused as
    /// `Saturated` whatever the rejection policy.
    #[track_caller]
    pub fn task(&self, key: K) -> TaskBuilder<'_> {
        let key = self.keys.find_or_add(key);
        let lane = LaneSpec { id: key.at.1, limit: self.limit, capacity: self.queue_capacity };
        let mut builder = self.pool.task();
        builder.options.extras().lane = Some(Membership::new(lane, Some(key)));
        builder
    }
}

impl<K> Clone for Lanes<K> {
    fn clone(&self) -> Lanes<K> {
        Lanes { pool: self.pool.clone(), keys: Arc::clone(&self.keys), ..*self }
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

/// A key's hash, and its lane's id.
type Address = (u64, u64);

/// Not a `HashMap`, which would run a key's `Hash` and `Eq` under the lock.
type Shard<K> = Mutex<BTreeMap<Address, Weak<Key<K>>>>;

struct Keys<K> {
    hasher: RandomState,
    /// Submitters add keys while workers remove them, and would contend for a single lock.
    shards: [Arc<Shard<K>>; 32],
}

/// Shared by the tasks of one key. The last of them removes it from the table.
struct Key<K> {
    value: K,
    at: Address,
    shard: Arc<Shard<K>>,
}

impl<K: Hash + Eq> Keys<K> {
    /// Tries the keys with the same hash, oldest first. One that is added meanwhile has a higher id
    /// than all that have been tried, so it is not missed.
    fn find_or_add(&self, value: K) -> Arc<Key<K>> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let (hash, mut untried) = (self.hasher.hash_one(&value), 0);
        let shard = &self.shards[hash as usize % self.shards.len()];
        loop {
            let mut in_use = shard.lock();
            let mut same_hash = in_use.range((hash, untried)..=(hash, u64::MAX));
            let Some(other) = same_hash.find_map(|(_, key)| key.upgrade()) else {
                let at = (hash, NEXT_ID.fetch_add(1, Relaxed));
                let key = Arc::new(Key { value, at, shard: Arc::clone(shard) });
                in_use.insert(at, Arc::downgrade(&key));
                return key;
            };
            drop(in_use);
            if other.value == value {
                return other;
            }
            untried = other.at.1 + 1;
        }
    }
}

impl<K: Send + Sync> SharedKey for Key<K> {
    fn release(self: Arc<Self>) -> bool {
        Arc::into_inner(self).is_none()
    }
}

impl<K> Drop for Key<K> {
    fn drop(&mut self) {
        self.shard.lock().remove(&self.at);
    }
}
