//! Which key of a `Lanes` with shares is due next: start-time fair queuing.
//!
//! The keys of one `Lanes` that have tasks of one priority form a *round*. Each key has a *tag*,
//! which is the weight that it has started, divided by its share. The key with the lowest tag is
//! due. A key whose tasks begin to wait is moved up to the tag of the round's latest start, so that
//! it has no credit for the time before.

use std::collections::BTreeMap;

use super::backlog::ClassId;
use crate::sys::id_map::IdMap;
use crate::task::{Header, LaneSpec, Membership, TaskRef};

/// A weight divided by a share, with 32 bits after the point.
type Tag = u128;

/// Counts a backlog's tasks with shares in order of arrival, from 1.
type Serial = u64;

#[derive(Default)]
pub(super) struct Shares {
    /// By the id of the `Lanes`, and the priority.
    rounds: BTreeMap<(u64, i32), Round>,
    keys: Keys,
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
    priority: i32,
    tag: Tag,
    share: u32,
    tasks: ByClass<Serial>,
}

impl Round {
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

    /// A key that is forgotten would come back with no debt, and keys that come and go could then
    /// starve the others. So new keys start later, by this key's part of what it still owes.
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
        let key = self.keys.find_or_add(id, priority, || {
            round.total_shares += u64::from(share);
            Key { priority, tag: round.for_new_keys, share, tasks: ByClass::default() }
        });
        if key.tasks.is_empty() {
            key.tag = key.tag.max(round.now);
        }
        let class = ClassId::of(&task.header);
        if key.tasks.insert(class, self.last_serial, task.clone()) {
            round.firsts.insert(class, (key.tag, self.last_serial), task.clone());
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
        let allowed = round.firsts.firsts().filter(|(class, _, _)| may_go(*class));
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
        let key = self.keys.find(id, task.priority).expect("the task has a key");
        round.unlist(key);
        key.tasks.remove(ClassId::of(task), serial);
        if has_had_turn {
            let cost = (Tag::from(task.weight().max(1)) << 32) / Tag::from(share);
            round.now = round.now.max(key.tag);
            key.tag = key.tag.saturating_add(cost);
        }
        round.list(key);
    }

    /// Forgets a key that has no task left. A key that goes on is forgotten at this task's priority
    /// if its tag there no longer matters, or a key that uses ever new priorities would leak.
    pub(super) fn on_lane_left(&mut self, task: &Header, was_last_of_key: bool) {
        let Some(member) = task.lane() else { return };
        let LaneSpec { id, group, .. } = member.lane;
        if was_last_of_key {
            // A lane has no slot in use only if none of its tasks is in a backlog.
            for key in self.keys.0.remove(id).unwrap_or_default() {
                self.forget(group, &key);
            }
            return;
        }
        let round = self.rounds.get(&(group, task.priority));
        if round.is_some_and(|round| round.firsts.is_empty()) {
            if let Some(key) = self.keys.remove(id, task.priority) {
                self.forget(group, &key);
            }
        }
    }

    fn forget(&mut self, group: u64, key: &Key) {
        let round = self.rounds.get_mut(&(group, key.priority)).expect("a key has a round");
        round.forget(key);
        if round.total_shares == 0 {
            self.rounds.remove(&(group, key.priority));
        }
    }
}

/// By the id of the lane, and then sorted by priority. A key seldom has more than one.
#[derive(Default)]
struct Keys(IdMap<Vec<Key>>);

impl Keys {
    fn find(&mut self, lane: u64, priority: i32) -> Option<&mut Key> {
        let keys = self.0.get_mut(lane)?;
        let index = keys.binary_search_by_key(&priority, |key| key.priority).ok()?;
        Some(&mut keys[index])
    }

    fn find_or_add(&mut self, lane: u64, priority: i32, new: impl FnOnce() -> Key) -> &mut Key {
        let keys = self.0.entry(lane).or_insert_with(|| Vec::with_capacity(1));
        let found = keys.binary_search_by_key(&priority, |key| key.priority);
        let index = found.unwrap_or_else(|index| {
            keys.insert(index, new());
            index
        });
        &mut keys[index]
    }

    fn remove(&mut self, lane: u64, priority: i32) -> Option<Key> {
        let keys = self.0.get_mut(lane)?;
        let index = keys.binary_search_by_key(&priority, |key| key.priority).ok()?;
        Some(keys.remove(index))
    }
}

/// Tasks in order of `K`, with each class apart so that it can be passed over. There is usually one.
struct ByClass<K>(Vec<(ClassId, BTreeMap<K, TaskRef>)>);

impl<K> Default for ByClass<K> {
    fn default() -> ByClass<K> {
        ByClass(Vec::new())
    }
}

impl<K: Copy + Ord> ByClass<K> {
    /// Returns whether the task is the only one of its class.
    fn insert(&mut self, class: ClassId, order: K, task: TaskRef) -> bool {
        let tasks = self.tasks_of(class);
        tasks.insert(order, task);
        tasks.len() == 1
    }

    fn remove(&mut self, class: ClassId, order: K) {
        self.tasks_of(class).remove(&order);
    }

    fn tasks_of(&mut self, class: ClassId) -> &mut BTreeMap<K, TaskRef> {
        let index = self.0.iter().position(|(other, _)| *other == class).unwrap_or_else(|| {
            self.0.reserve_exact(1);
            self.0.push((class, BTreeMap::new()));
            self.0.len() - 1
        });
        &mut self.0[index].1
    }

    fn firsts(&self) -> impl Iterator<Item = (ClassId, K, &TaskRef)> {
        self.0.iter().filter_map(|(class, tasks)| {
            let (order, task) = tasks.first_key_value()?;
            Some((*class, *order, task))
        })
    }

    fn is_empty(&self) -> bool {
        self.0.iter().all(|(_, tasks)| tasks.is_empty())
    }
}
