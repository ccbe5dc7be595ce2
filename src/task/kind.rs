//! Kinds of work. A task's *kind* is its closure's type together with the source line that
//! submitted it. The CPU limit and the profile keep their figures by kind.
//!
//! Each kind is created once and kept for the life of the process, so a task needs only a pointer
//! to its kind. The program's source code bounds the number of kinds.

use std::any::{TypeId, type_name};
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::panic::Location;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::{fmt, ptr};

type Link = OnceLock<Box<Node>>;

/// A hash table that only grows, so that a look-up takes no lock and writes nothing. Each bucket is
/// a binary tree, in which the hash's further bits choose the way.
static TABLE: [Link; 1024] = [const { OnceLock::new() }; 1024];

struct Node {
    /// `None` for a named kind.
    type_id: Option<TypeId>,
    name: &'static str,
    location: &'static Location<'static>,
    index: usize,
    number: OnceLock<Number>,
    /// If this kind is a call of `reserve`: the kind of the task that its last permit was spent on.
    spent_on: Mutex<Option<Kind>>,
    children: [Link; 2],
}

impl Node {
    fn new(
        type_id: Option<TypeId>,
        name: &'static str,
        location: &'static Location<'static>,
        same_as: Option<Kind>,
    ) -> Box<Node> {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let index = match same_as {
            Some(kind) => kind.index(),
            None => COUNT.fetch_add(1, Relaxed),
        };
        Box::new(Node {
            type_id,
            name,
            location,
            index,
            number: OnceLock::new(),
            spent_on: Mutex::new(None),
            children: Default::default(),
        })
    }
}

/// Counts from 1 among the kinds that have one name and location. It shows as ` #2`, or as nothing
/// for the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Number(usize);

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 > 1 { write!(f, " #{}", self.0) } else { Ok(()) }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Kind(&'static Node);

impl Kind {
    pub(crate) fn of<F: 'static>(location: &'static Location<'static>) -> Kind {
        let mut sum = Sum(u64::from(location.line()) * 31 + u64::from(location.column()));
        TypeId::of::<F>().hash(&mut sum);
        Kind::of_type(sum.finish() as usize, TypeId::of::<F>(), type_name::<F>(), location)
    }

    fn of_type(
        hash: usize,
        id: TypeId,
        name: &'static str,
        location: &'static Location<'static>,
    ) -> Kind {
        // The compiler may make several copies of one location.
        let is_here = |node: &Node| ptr::eq(node.location, location) || node.location == location;
        let is_match = |node: &Node| node.type_id == Some(id) && is_here(node);
        Kind::find(hash, is_match, || Node::new(Some(id), name, location, None))
    }

    /// The kind with this name. It is equal to every other kind of that name, but keeps its own
    /// location.
    pub(crate) fn named(name: &'static str, location: &'static Location<'static>) -> Kind {
        let mut sum = Sum(0);
        sum.write(name.as_bytes());
        let hash = sum.finish() as usize;
        let is_named = |node: &Node| node.type_id.is_none() && node.name == name;
        let first = || Kind::find(hash, is_named, || Node::new(None, name, location, None));
        Kind::find(
            hash,
            |node| is_named(node) && node.location == location,
            || Node::new(None, name, location, Some(first())),
        )
    }

    /// Finds the node that `is_match`, or adds a `new` one where the search ends.
    fn find(hash: usize, is_match: impl Fn(&Node) -> bool, new: impl Fn() -> Box<Node>) -> Kind {
        let mut link = &TABLE[hash % TABLE.len()];
        let mut way = hash / TABLE.len();
        loop {
            if link.get().is_none() {
                // Another thread may fill the link first, which only wastes an index.
                drop(link.set(new()));
            }
            let node = link.get().expect("the link has been set");
            if is_match(node) {
                return Kind(node);
            }
            link = &node.children[way % 2];
            way /= 2;
        }
    }

    pub(crate) fn name(self) -> &'static str {
        self.0.name
    }

    pub(crate) fn location(self) -> &'static Location<'static> {
        self.0.location
    }

    /// Text that no other kind has: a named kind's name, or else the type's name and the location.
    #[cfg(feature = "metrics")]
    pub(crate) fn label(self) -> String {
        match self.0.type_id {
            None => self.name().to_owned(),
            Some(_) => format!("{self:?}{}", self.number()),
        }
    }

    /// Two closures of one function have the same type name, and a helper may submit both from one
    /// line. Their numbers tell them apart.
    pub(crate) fn number(self) -> Number {
        static COUNTS: Mutex<BTreeMap<(&str, &Location<'_>), usize>> = Mutex::new(BTreeMap::new());
        *self.0.number.get_or_init(|| {
            let mut counts = COUNTS.lock().unwrap_or_else(PoisonError::into_inner);
            let count = counts.entry((self.name(), self.location())).or_default();
            *count += 1;
            Number(*count)
        })
    }

    /// Kinds are numbered from 0.
    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0.index
    }

    /// The kind that a permit from this call of `reserve` counts as. A permit is granted before its
    /// closure is known, so the guess is the kind that the previous permit was spent on.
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
        self.index() == other.index()
    }
}

impl Eq for Kind {}

impl Ord for Kind {
    fn cmp(&self, other: &Kind) -> Ordering {
        self.index().cmp(&other.index())
    }
}

impl PartialOrd for Kind {
    fn partial_cmp(&self, other: &Kind) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Debug for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}", self.name(), self.location())
    }
}

/// A hasher that only adds words, which is enough because a `TypeId` is a hash already.
struct Sum(u64);

impl Hasher for Sum {
    /// FNV-1a, since names often differ in only a few bits.
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        for byte in bytes {
            self.0 = (self.0 ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
        }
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

/// A map from kinds to values, indexed by the kind's number.
pub(crate) struct ByKind<T>(Vec<Option<Box<(Kind, T)>>>);

impl<T> Default for ByKind<T> {
    fn default() -> ByKind<T> {
        ByKind(Vec::new())
    }
}

impl<T> ByKind<T> {
    pub(crate) fn get(&self, kind: Kind) -> Option<&T> {
        let (_, value) = self.0.get(kind.index())?.as_deref()?;
        Some(value)
    }

    pub(crate) fn entry_with(&mut self, kind: Kind, new: impl FnOnce() -> T) -> &mut T {
        if self.get(kind).is_none() {
            self.insert(kind, new);
        }
        &mut self.0[kind.index()].as_mut().expect("the kind has a value").1
    }

    fn insert(&mut self, kind: Kind, new: impl FnOnce() -> T) {
        self.0.resize_with(self.0.len().max(kind.index() + 1), || None);
        self.0[kind.index()] = Some(Box::new((kind, new())));
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Kind, &T)> {
        self.0.iter().flatten().map(|pair| (pair.0, &pair.1))
    }
}

impl<T: Default> ByKind<T> {
    pub(crate) fn entry(&mut self, kind: Kind) -> &mut T {
        self.entry_with(kind, T::default)
    }
}

#[cfg(all(test, not(surgepool_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_kind_is_a_type_and_a_line_even_when_hashes_collide() {
        let here = Location::caller();
        let there = Location::caller();
        let find = |type_id, location| Kind::of_type(7, type_id, "", location);
        let (a, b) = (TypeId::of::<u8>(), TypeId::of::<i8>());
        assert_eq!(find(a, here), find(a, Box::leak(Box::new(*here))));
        assert!(find(a, here) != find(b, here) && find(a, here) != find(a, there));
    }
}
