//! Kinds of work: a closure's type, with the line that submitted it.
//!
//! Each kind is made once and kept for the life of the process, so a task needs only a pointer to
//! it. Their number is bounded by the program's text.

use std::any::{TypeId, type_name};
use std::hash::{Hash, Hasher};
use std::panic::Location;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::{fmt, ptr};

type Link = OnceLock<Box<Node>>;

/// A hash table that only grows, so that a look-up takes no lock and writes nothing.
static TABLE: [Link; 1024] = [const { OnceLock::new() }; 1024];

struct Node {
    type_id: TypeId,
    name: &'static str,
    location: &'static Location<'static>,
    index: usize,
    /// For a call of `reserve`: the kind that its last permit was spent on.
    spent_on: Mutex<Option<Kind>>,
    next: Link,
}

#[derive(Clone, Copy)]
pub(crate) struct Kind(&'static Node);

impl Kind {
    #[inline]
    pub(crate) fn of<F: 'static>(location: &'static Location<'static>) -> Kind {
        let mut sum = Sum(u64::from(location.line()) * 31 + u64::from(location.column()));
        TypeId::of::<F>().hash(&mut sum);
        Kind::find(sum.finish() as usize, TypeId::of::<F>(), type_name::<F>(), location)
    }

    fn find(
        hash: usize,
        type_id: TypeId,
        name: &'static str,
        location: &'static Location<'static>,
    ) -> Kind {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let mut link = &TABLE[hash % TABLE.len()];
        loop {
            let node = link.get_or_init(|| {
                let (index, (spent_on, next)) = (COUNT.fetch_add(1, Relaxed), Default::default());
                Box::new(Node { type_id, name, location, index, spent_on, next })
            });
            // The compiler may make several copies of one location.
            let is_here = || ptr::eq(node.location, location) || node.location == location;
            if node.type_id == type_id && is_here() {
                return Kind(node);
            }
            link = &node.next;
        }
    }

    pub(crate) fn name(self) -> &'static str {
        self.0.name
    }

    pub(crate) fn location(self) -> &'static Location<'static> {
        self.0.location
    }

    /// Kinds are numbered from 0, with no gaps.
    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0.index
    }

    /// A permit is granted before its closure is known, so the last one stands in for it.
    pub(crate) fn likely_use(self) -> Kind {
        self.0.spent_on.lock().unwrap_or_else(PoisonError::into_inner).unwrap_or(self)
    }

    pub(crate) fn note_use(self, task: Kind) {
        *self.0.spent_on.lock().unwrap_or_else(PoisonError::into_inner) = Some(task);
    }
}

impl PartialEq for Kind {
    #[inline]
    fn eq(&self, other: &Kind) -> bool {
        ptr::eq(self.0, other.0)
    }
}

impl Eq for Kind {}

impl fmt::Debug for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}", self.name(), self.location())
    }
}

/// A `TypeId` is a hash already, so it need only be added in.
struct Sum(u64);

impl Hasher for Sum {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |sum, byte| sum.rotate_left(5) ^ u64::from(*byte));
    }

    #[inline]
    fn write_u64(&mut self, word: u64) {
        self.0 = self.0.wrapping_add(word);
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}

/// A value for each kind that a pool has met.
pub(crate) struct ByKind<T>(Vec<Option<Box<(Kind, T)>>>);

impl<T> Default for ByKind<T> {
    fn default() -> ByKind<T> {
        ByKind(Vec::new())
    }
}

impl<T> ByKind<T> {
    #[inline]
    pub(crate) fn get(&self, kind: Kind) -> Option<&T> {
        Some(self.at(kind.index())?.1)
    }

    #[inline]
    pub(crate) fn at(&self, index: usize) -> Option<(Kind, &T)> {
        self.0.get(index)?.as_deref().map(|(kind, value)| (*kind, value))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Kind, &T)> {
        self.0.iter().flatten().map(|pair| (pair.0, &pair.1))
    }
}

impl<T: Default> ByKind<T> {
    #[inline]
    pub(crate) fn entry(&mut self, kind: Kind) -> &mut T {
        if self.0.len() <= kind.index() {
            self.0.resize_with(kind.index() + 1, || None);
        }
        &mut self.0[kind.index()].get_or_insert_with(|| Box::new((kind, T::default()))).1
    }
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_kind_is_a_type_and_a_line_even_when_hashes_collide() {
        let here = Location::caller();
        let there = Location::caller();
        let find = |type_id, location| Kind::find(7, type_id, "", location);
        let (a, b) = (TypeId::of::<u8>(), TypeId::of::<i8>());
        assert_eq!(find(a, here), find(a, Box::leak(Box::new(*here))));
        assert!(find(a, here) != find(b, here) && find(a, here) != find(a, there));
    }
}
