//! Which task of a backlog goes next, when some are held or have shares.
//!
//! The next *turn* belongs to the first task, by priority and arrival. If that task's key has a
//! share, the turn goes to whichever key of the same `Lanes` is due (see `shares`), and the two
//! tasks change places. So shares take no turn from any other task.

use super::backlog::{Backlog, ClassId};
use super::classes::Class;
use super::list::{Entry, Order};
use super::priorities::{ByPriority, Rank, rank};
use crate::task::Header;

/// The task that goes next, from `Backlog::choose`. It is valid until the backlog changes.
#[derive(Clone, Copy)]
pub(crate) struct Choice {
    /// The class and the order of the first task, whose turn it is.
    pub(crate) turn: ClassId,
    pub(crate) order: Order,
    /// The class and the weight of the task that is to have the turn.
    pub(crate) class: ClassId,
    pub(crate) weight: u64,
    /// Where that task is in its class, unless it is the first task itself.
    elsewhere: Option<(Rank, u64)>,
}

impl Choice {
    pub(crate) fn priority(&self) -> i32 {
        self.order.0.0
    }
}

impl Backlog {
    /// The next task, among those whose classes `may_go`.
    pub(crate) fn choose(&self, may_go: impl Fn(ClassId) -> bool) -> Option<Choice> {
        let is_allowed = |first: &&Entry| may_go(ClassId::of(&first.task.header));
        let open = self.open.iter().map(Class::first).find(is_allowed);
        let held = self.held.iter().map(Class::first).find(is_allowed);
        let entry = open.into_iter().chain(held).min_by_key(|entry| entry.order())?;

        let first = &entry.task.header;
        let chosen = self.shares.due_instead_of(first, may_go).unwrap_or(first);
        Some(Choice {
            turn: ClassId::of(first),
            order: entry.order(),
            class: ClassId::of(chosen),
            weight: chosen.weight(),
            elsewhere: (chosen.id != first.id).then(|| (rank(chosen), chosen.place().position())),
        })
    }

    /// Takes the chosen task, and counts it against its key's share.
    pub(crate) fn take(&mut self, choice: Choice) -> Entry {
        let mut entry = self.change(choice.turn, ByPriority::pop).expect("the class has a task");
        if let Some((rank, position)) = choice.elsewhere {
            let arrival = entry.arrival;
            entry = self.exchange(entry, choice.class, rank, position);
            entry.arrival = arrival;
        }
        self.shares.charge(&entry.task.header);
        entry
    }

    /// Takes the task that is at this position, and gives `first` a later turn in return.
    fn exchange(&mut self, mut first: Entry, class: ClassId, rank: Rank, position: u64) -> Entry {
        if self.is_one_class(ClassId::of(&first.task.header), class) {
            return self.change(class, |tasks| tasks.replace(rank, position, first));
        }
        // A task cannot join the middle of another list, so it goes to the back of its own.
        let chosen = self.change(class, |tasks| tasks.remove(rank, position));
        first.arrival = self.next_arrival();
        self.put_last(first);
        chosen
    }

    /// Whether the chosen task's open class has a task of the same priority that came later.
    pub(crate) fn has_open_after(&self, choice: Choice) -> bool {
        let Some(class) = self.class(choice.class.kind) else { return false };
        let (priority, arrival) = choice.order;
        class.entries().map(Entry::order).any(|other| other.0 == priority && other.1 > arrival)
    }

    pub(crate) fn is_one_class(&self, one: ClassId, other: ClassId) -> bool {
        one.is_held == other.is_held && (one.kind == other.kind || !self.is_limited())
    }

    /// Whether the next task may have to be moved before a worker can find it: some tasks are held,
    /// or shares may give one class's turn to another.
    #[inline]
    pub(crate) fn has_choice_of_class(&self) -> bool {
        self.held.len() > 0 || (self.is_limited() && !self.shares.is_empty())
    }

    /// A task with a share has given up its slot in its lane.
    pub(crate) fn on_lane_left(&mut self, task: &Header, was_last_of_key: bool) {
        self.shares.on_lane_left(task, was_last_of_key);
    }
}
