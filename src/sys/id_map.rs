//! A hash map whose keys are ids that the crate has made, and so need no strong hash.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasherDefault, Hasher};

/// A map with no more room than this never shrinks, so that small bursts do not reallocate.
const KEPT_CAPACITY: usize = 1024;

pub(crate) struct IdMap<V>(HashMap<u64, V, BuildHasherDefault<Spread>>);

impl<V> Default for IdMap<V> {
    fn default() -> IdMap<V> {
        IdMap::new()
    }
}

impl<V> IdMap<V> {
    pub(crate) const fn new() -> IdMap<V> {
        IdMap(HashMap::with_hasher(BuildHasherDefault::new()))
    }

    pub(crate) fn get(&self, id: u64) -> Option<&V> {
        self.0.get(&id)
    }

    pub(crate) fn get_mut(&mut self, id: u64) -> Option<&mut V> {
        self.0.get_mut(&id)
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn insert(&mut self, id: u64, value: V) -> Option<V> {
        self.0.insert(id, value)
    }

    pub(crate) fn entry(&mut self, id: u64) -> Entry<'_, u64, V> {
        self.0.entry(id)
    }

    /// Also frees the memory that a burst has left unused.
    pub(crate) fn remove(&mut self, id: u64) -> Option<V> {
        let value = self.0.remove(&id);
        if self.0.capacity() > KEPT_CAPACITY.max(8 * self.0.len()) {
            self.0.shrink_to((KEPT_CAPACITY / 2).max(2 * self.0.len()));
        }
        value
    }

    /// In no particular order.
    pub(crate) fn values(&self) -> impl Iterator<Item = &V> {
        self.0.values()
    }

    pub(crate) fn values_by_id(&self) -> impl Iterator<Item = &V> {
        let mut entries: Vec<_> = self.0.iter().collect();
        entries.sort_unstable_by_key(|(id, _)| **id);
        entries.into_iter().map(|(_, value)| value)
    }
}

/// Fibonacci hashing, folded so that the low bits depend on the high ones too.
#[derive(Default)]
struct Spread(u64);

impl Hasher for Spread {
    fn write(&mut self, _: &[u8]) {
        unreachable!("every key is a u64");
    }

    fn write_u64(&mut self, id: u64) {
        let product = id.wrapping_mul(0x9E37_79B9_7F4A_7C15);
        self.0 = product ^ (product >> 32);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
