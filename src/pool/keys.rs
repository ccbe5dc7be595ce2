//! A concurrent table that gives each lane key in use a numeric id, so that the engine never
//! handles a user's key type.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use crate::sys::sync::Mutex;

/// A key's hash, and its lane's id.
type Address = (u64, u64);

/// One part of the table. A `HashMap` would call the key's `Hash` and `Eq`, which are user code,
/// under the lock.
type Shard<K> = Mutex<BTreeMap<Address, Weak<Key<K>>>>;

pub(super) struct Keys<K> {
    /// Tells these keys from those of any other table.
    pub(super) group: u64,
    hasher: RandomState,
    /// Submitters add keys while workers remove them, so the table is sharded to reduce contention.
    shards: [Arc<Shard<K>>; 32],
}

/// A key in use, shared by its tasks. Dropping the last reference removes it from the table.
pub(super) struct Key<K> {
    value: K,
    at: Address,
    shard: Arc<Shard<K>>,
}

impl<K> Key<K> {
    pub(super) fn id(&self) -> u64 {
        self.at.1
    }
}

impl<K: Hash + Eq> Keys<K> {
    pub(super) fn new() -> Keys<K> {
        static NEXT_GROUP: AtomicU64 = AtomicU64::new(0);
        let group = NEXT_GROUP.fetch_add(1, Relaxed);
        Keys { group, hasher: RandomState::new(), shards: Default::default() }
    }

    /// Returns the entry that equals `value`, adding it if there is none.
    ///
    /// Entries with the same hash are compared oldest first, with the lock released for each
    /// comparison. An entry that another thread adds meanwhile has a higher id than all those
    /// already compared, so it is not missed.
    pub(super) fn find_or_add(&self, value: K) -> Arc<Key<K>> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let hash = self.hasher.hash_one(&value);
        let mut untried = 0;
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
            untried = other.id() + 1;
        }
    }
}

impl<K> Drop for Key<K> {
    fn drop(&mut self) {
        self.shard.lock().remove(&self.at);
    }
}
