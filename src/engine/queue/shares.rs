//! Which key of a `Lanes` with shares is due next: start-time fair queuing.
//!
//! The keys of one `Lanes` that have tasks of one priority form a *round*. Each key has a *tag*,
//! which is the weight that it has started, divided by its share. The key with the lowest tag is
//! due. A key whose tasks begin to wait is moved up to the tag of the round's latest start, so that
//! it has no credit for the time before.

use std::collections::BTreeMap;
use std::{iter, mem};

use super::backlog::ClassId;
use crate::task::{Header, LaneSpec, Membership, TaskRef};

/// A weight divided by a share, with 32 bits after the point.
type Tag = u128;

/// Identifies a class in a form that can be sorted.
type ClassNumber = usize;

fn class_number(task: &Header, is_by_kind: bool) -> ClassNumber {
    let class = ClassId::of(task);
    let kind = if is_by_kind { class.kind.index() } else { 0 };
    2 * kind + usize::from(class.is_held)
}

/// Counts a backlog's tasks with shares in order of arrival, from 1.
type Serial = u64;

#[derive(Default)]
pub(super) struct Shares {
    /// By the id of the `Lanes`, and the priority.
    rounds: BTreeMap<(u64, i32), Round>,
    /// By the id of the lane, and the priority.
    keys: BTreeMap<(u64, i32), Key>,
    /// Whether the pool has a CPU limit, which makes each kind a class.
    is_by_kind: bool,
    last_serial: Serial,
    len: usize,
}

#[derive(Default)]
struct Round {
    /// Each key's first task of each class.
    firsts: ByClass<(Tag, Serial)>,
    /// The highest tag at which a task has started.
    now: Tag,
    /// The lowest tag that a new key gets. See `Round::forget`.
    for_new_keys: Tag,
    total_shares: u64,
}

/// One key at one priority.
struct Key {
    tag: Tag,
    share: u32,
    tasks: ByClass<Serial>,
}

impl Round {
    /// Adds the key's first tasks to `firsts`. Call `unlist` before changing its tag or its tasks.
    fn list(&mut self, key: &Key) {
        for (class, serial, task) in key.tasks.firsts() {
            self.firsts.insert(class, (key.tag, serial), task.clone());
        }
    }

    fn unlist(&mut self, key: &Key) {
        for (class, serial, _) in key.tasks.firsts() {
            self.firsts.remove(class, (key.tag, serial));
        }
    }

    /// Takes a key out of the round. Its *debt* is how far its tag is ahead of a new key's. It
    /// would come back with none, and keys that come and go could then starve the others. So the
    /// tag for new keys rises by the debt, times this key's fraction of all the shares.
    fn forget(&mut self, key: &Key) {
        let start = self.now.max(self.for_new_keys);
        let debt = key.tag.saturating_sub(start);
        self.for_new_keys = start + debt / Tag::from(self.total_shares) * Tag::from(key.share);
        self.total_shares -= u64::from(key.share);
    }
}

impl Shares {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// For any task that joins the backlog.
    #[inline]
    pub(super) fn add(&mut self, task: &TaskRef) {
        if let Some(member) = task.header.lane().filter(|member| member.lane.share > 0) {
            self.add_member(task, member);
        }
    }

    fn add_member(&mut self, task: &TaskRef, member: &Membership) {
        self.len += 1;
        self.last_serial += 1;
        member.set_serial(Some(self.last_serial));

        let LaneSpec { id, group, share, .. } = member.lane;
        let priority = task.header.priority;
        let round = self.rounds.entry((group, priority)).or_default();
        let key = self.keys.entry((id, priority)).or_insert_with(|| {
            round.total_shares += u64::from(share);
            Key { tag: round.for_new_keys, share, tasks: ByClass::default() }
        });
        if key.tasks.is_empty() {
            key.tag = key.tag.max(round.now);
        }
        let class = class_number(&task.header, self.is_by_kind);
        if !key.tasks.has_class(class) {
            round.firsts.insert(class, (key.tag, self.last_serial), task.clone());
        }
        key.tasks.insert(class, self.last_serial, task.clone());
    }

    /// Switches between one class for all tasks and a class for each kind.
    pub(super) fn set_by_kind(&mut self, is_by_kind: bool) {
        self.is_by_kind = is_by_kind;
        for (&(_, priority), key) in &mut self.keys {
            let Some((_, _, any)) = key.tasks.firsts().next() else { continue };
            let group = any.header.lane().expect("a task with a share has a lane").lane.group;
            let round = self.rounds.get_mut(&(group, priority)).expect("a key has a round");
            round.unlist(key);
            for ((_, serial), task) in mem::take(&mut key.tasks.0) {
                key.tasks.insert(class_number(&task.header, is_by_kind), serial, task);
            }
            round.list(key);
        }
    }

    /// The task that is due in the round of `first`, among those whose classes `may_go`. `None` if
    /// `first` is in no round.
    pub(super) fn due_instead_of(
        &self,
        first: &Header,
        may_go: impl Fn(ClassId) -> bool,
    ) -> Option<&Header> {
        let member = first.lane().filter(|member| member.serial().is_some())?;
        let round = &self.rounds[&(member.lane.group, first.priority)];
        let allowed =
            round.firsts.firsts().filter(|(_, _, task)| may_go(ClassId::of(&task.header)));
        let (_, _, due) = allowed.min_by_key(|(_, order, _)| *order)?;
        Some(&due.header)
    }

    /// For any task that leaves the backlog without having had its turn.
    #[inline]
    pub(super) fn remove(&mut self, task: &Header) {
        if !self.is_empty() {
            self.take_out(task, false);
        }
    }

    /// For any task that leaves the backlog because its turn has come.
    pub(super) fn charge(&mut self, task: &Header) {
        self.take_out(task, true);
    }

    fn take_out(&mut self, task: &Header, has_had_turn: bool) {
        let Some(member) = task.lane() else { return };
        let Some(serial) = member.serial() else { return };
        member.set_serial(None);
        self.len -= 1;

        let LaneSpec { id, group, share, .. } = member.lane;
        let round = self.rounds.get_mut(&(group, task.priority)).expect("the task has a round");
        let key = self.keys.get_mut(&(id, task.priority)).expect("the task has a key");
        round.unlist(key);
        key.tasks.remove(class_number(task, self.is_by_kind), serial);
        if has_had_turn {
            let cost = (Tag::from(task.weight().max(1)) << 32) / Tag::from(share);
            round.now = round.now.max(key.tag);
            key.tag = key.tag.saturating_add(cost);
        }
        round.list(key);
    }

    /// Forgets a key that has no task left. A key that has more tasks is forgotten at this task's
    /// priority if no key is waiting there. Otherwise a key that kept using new priorities would
    /// leak memory.
    pub(super) fn on_lane_left(&mut self, task: &Header, was_last_of_key: bool) {
        let Some(member) = task.lane() else { return };
        let LaneSpec { id, group, .. } = member.lane;
        if was_last_of_key {
            // A lane has no slot in use only if none of its tasks is in a backlog.
            let of_lane = (id, i32::MIN)..=(id, i32::MAX);
            while let Some((&(_, priority), _)) = self.keys.range(of_lane.clone()).next() {
                self.forget(id, group, priority);
            }
            return;
        }
        let round = self.rounds.get(&(group, task.priority));
        if round.is_some_and(|round| round.firsts.is_empty()) {
            self.forget(id, group, task.priority);
        }
    }

    fn forget(&mut self, lane: u64, group: u64, priority: i32) {
        let Some(key) = self.keys.remove(&(lane, priority)) else { return };
        let round = self.rounds.get_mut(&(group, priority)).expect("a key has a round");
        round.forget(&key);
        if round.total_shares == 0 {
            self.rounds.remove(&(group, priority));
        }
    }
}

/// Tasks in order of `K`, with each class apart so that it can be passed over. There is usually one.
#[derive(Default)]
struct ByClass<K>(BTreeMap<(ClassNumber, K), TaskRef>);

/// `K::default()` must be the lowest `K`.
impl<K: Copy + Default + Ord> ByClass<K> {
    fn insert(&mut self, class: ClassNumber, order: K, task: TaskRef) {
        self.0.insert((class, order), task);
    }

    fn remove(&mut self, class: ClassNumber, order: K) {
        self.0.remove(&(class, order));
    }

    /// The first task of the first class that is not below `class`.
    fn first_from(&self, class: ClassNumber) -> Option<(ClassNumber, K, &TaskRef)> {
        let (&(class, order), task) = self.0.range((class, K::default())..).next()?;
        Some((class, order, task))
    }

    fn has_class(&self, class: ClassNumber) -> bool {
        self.first_from(class).is_some_and(|(found, _, _)| found == class)
    }

    fn firsts(&self) -> impl Iterator<Item = (ClassNumber, K, &TaskRef)> {
        iter::successors(self.first_from(0), |(class, _, _)| self.first_from(class + 1))
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
