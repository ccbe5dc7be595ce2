//! Children that need weight while a task of the pool is joining them.
//!
//! The joiner keeps its own weight while it waits, so such a child is *wanted*: it goes before every
//! other held task. If no wanted child fits, and every task that holds weight is waiting for one,
//! directly or through further joins, nothing can end. The last of those joins then panics.

use std::collections::BTreeMap;

use crate::TaskId;
use crate::engine::effects::{Effect, Effects};
use crate::engine::machine::Machine;
use crate::task::{Flag, Header, Place, TaskRef};

/// The search for a deadlock is recursive, and follows no longer chain of joins than this.
const DEEPEST: usize = 256;

/// Who waits for whom. Only a pool with a weight limit keeps this.
#[derive(Default)]
pub(super) struct Waits {
    /// Each task that is being joined, with its joiner if that is a task.
    joined: BTreeMap<TaskId, (TaskRef, Option<TaskId>)>,
    /// Those of `joined` that have lanes, by the id of the lane.
    joined_by_lane: BTreeMap<u64, BTreeMap<TaskId, TaskRef>>,
    /// The tasks that are waiting in a join. A joiner is removed when a task that ends its wait has
    /// ended, and is added again by its next call of `note_join`.
    joiners: BTreeMap<TaskId, Wait>,
    /// The wanted children. The lightest is first, since if that one does not fit, none does.
    wanted: BTreeMap<(u64, TaskId), TaskRef>,
    joins_begun: u64,
}

struct Wait {
    /// The end of any of this many tasks ends the wait. It is more than 1 for a `TaskSet`.
    tasks: usize,
    /// The task that the joiner asked about last, through which it can be woken.
    latest: TaskRef,
    /// The value of `joins_begun` when the wait began, which tells the last join.
    serial: u64,
}

impl Waits {
    #[inline]
    pub(super) fn is_any_wanted(&self) -> bool {
        !self.wanted.is_empty()
    }

    pub(super) fn unwant(&mut self, task: &Header) {
        if self.is_any_wanted() {
            self.wanted.remove(&(task.weight(), task.id));
        }
    }

    /// Whether the task, or a task that waits for a slot in its lane, is still being joined.
    fn is_needed(&self, task: &Header) -> bool {
        if self.joined.contains_key(&task.id) {
            return true;
        }
        let of_lane = task.lane_id().and_then(|lane| self.joined_by_lane.get(&lane));
        // The newest is the likeliest to be waiting for a slot.
        let mut others = of_lane.into_iter().flat_map(|tasks| tasks.values().rev());
        others.any(|other| matches!(other.header.place(), Place::InLane(_)))
    }

    fn add_joined(&mut self, task: &TaskRef, joiner: Option<TaskId>) {
        self.joined.insert(task.header.id, (task.clone(), joiner));
        if let Some(lane) = task.header.lane_id() {
            self.joined_by_lane.entry(lane).or_default().insert(task.header.id, task.clone());
        }
    }

    /// Returns the task's joiner, if that is a task.
    fn remove_joined(&mut self, task: &Header) -> Option<TaskId> {
        let (_, joiner) = self.joined.remove(&task.id)?;
        if let Some(lane) = task.lane_id() {
            let of_lane = self.joined_by_lane.get_mut(&lane).expect("the task is listed by lane");
            of_lane.remove(&task.id);
            if of_lane.is_empty() {
                self.joined_by_lane.remove(&lane);
            }
        }
        joiner
    }

    fn joined_by(&self, joiner: TaskId) -> impl Iterator<Item = &TaskRef> {
        self.joined.values().filter(move |(_, by)| *by == Some(joiner)).map(|(task, _)| task)
    }

    pub(super) fn on_end(&mut self, task: &Header) {
        if self.joined.is_empty() {
            return;
        }
        self.joiners.remove(&task.id);
        let Some(joiner) = self.remove_joined(task) else { return };
        // The joiner may have stopped waiting for this task's set, and now be joining one other
        // task. That wait goes on.
        let ends_wait = |wait: &Wait| wait.tasks > 1 || wait.latest.header.id == task.id;
        if self.joiners.get(&joiner).is_some_and(ends_wait) {
            self.joiners.remove(&joiner);
        }
    }
}

impl Machine {
    /// Records that `joiner` waits for the first of `among` tasks to end, of which `task` is one.
    pub(crate) fn note_join(&mut self, joiner: Option<TaskId>, task: &TaskRef, among: usize) {
        let has_left = matches!(
            task.header.place(),
            Place::Unowned | Place::Dropping(_) | Place::Refused(_) | Place::Ended
        );
        if self.weights.limit.is_none() || has_left {
            return;
        }
        let waits = &mut self.weights.waits;
        waits.add_joined(task, joiner);
        let Some(joiner) = joiner else { return };
        waits.joins_begun += 1;
        let wait = Wait { tasks: among, latest: task.clone(), serial: waits.joins_begun };
        waits.joiners.insert(joiner, wait);
    }

    /// Whether a task that a joiner needs must first wait for weight. If so, it is wanted.
    pub(crate) fn want_if_short_of_weight(&mut self, task: &TaskRef) -> bool {
        let header = &task.header;
        let is_listed = matches!(header.place(), Place::Queued(_) | Place::Waiting(_));
        if !is_listed || self.weights.fits(header.weight()) {
            return false;
        }
        // Only a release wakes the joiner, so a task that was released earlier is held again.
        if header.has(Flag::Released) {
            let entry = self.core.backlog.remove(header, header.place().position());
            self.hold_again(entry);
        }
        self.weights.waits.wanted.insert((header.weight(), header.id), task.clone());
        true
    }

    /// Releases the lightest wanted child if it fits, whether or not it can have a thread: its joiner
    /// will run it if no worker does. Returns whether anything changed.
    pub(super) fn release_joined_child(&mut self, fx: &mut Effects) -> bool {
        let Some(child) = self.weights.waits.wanted.values().next().cloned() else { return false };
        let header = &child.header;
        if !self.weights.waits.is_needed(header) {
            self.weights.waits.unwant(header);
            self.lanes.unsettle(header);
            return true;
        }
        if !self.weights.fits(header.weight()) {
            self.wake_last_joiner_if_deadlocked(fx);
            return false;
        }
        if !header.has(Flag::Held) {
            return false;
        }
        let mut entry = match header.place() {
            Place::Waiting(position) => self.waiters.remove_task(header, position),
            place => self.core.backlog.remove(header, place.position()),
        };
        self.core.accept(&child);
        self.lanes.unsettle(header);
        self.weights.claim(header);
        if let Place::Waiting(_) = header.place() {
            entry.arrival = self.core.backlog.next_arrival();
        }
        self.core.backlog.put_first(entry);
        self.core.start_threads_for_backlog(fx);
        self.wake_joiner_of(&child, fx);
        true
    }

    /// Wakes the last joiner so that it panics. A deadlock can arise with no new join, when the
    /// last task that could give weight back ends without freeing enough.
    fn wake_last_joiner_if_deadlocked(&mut self, fx: &mut Effects) {
        if !self.is_deadlocked_on_weight() {
            return;
        }
        let joiners = &self.weights.waits.joiners;
        let blocked = joiners.iter().filter(|(joiner, _)| self.is_joiner_blocked(**joiner, 0));
        let Some((&last, _)) = blocked.max_by_key(|(_, wait)| wait.serial) else { return };
        if let Some(wait) = self.weights.waits.joiners.remove(&last) {
            fx.push(Effect::WakeJoiner(wait.latest));
        }
    }

    /// Whether `joiner`, which is about to sleep, must panic instead. It then no longer waits.
    pub(crate) fn gives_up_on_weight(&mut self, joiner: TaskId, fx: &mut Effects) -> bool {
        if !self.is_deadlocked_on_weight() || !self.is_joiner_blocked(joiner, 0) {
            return false;
        }
        let waits = &mut self.weights.waits;
        waits.joiners.remove(&joiner);
        for task in waits.joined_by(joiner).cloned().collect::<Vec<_>>() {
            waits.remove_joined(&task.header);
            // This joiner will not run the lane's tasks now, so wake another joiner of that lane.
            task.header.set(Flag::JoinedByWorker, false);
            self.lanes.forget_joiner(&task.header);
            self.lanes.wake_a_joiner(&task.header, fx);
        }
        true
    }

    fn is_deadlocked_on_weight(&self) -> bool {
        let weights = &self.weights;
        let Some(&(lightest, _)) = weights.waits.wanted.keys().next() else { return false };
        if weights.fits(lightest) {
            return false;
        }
        let holders = || self.weight_holders().map(|task| task.id);
        // The first test is cheap, and nearly always fails.
        holders().all(|holder| weights.waits.joiners.contains_key(&holder))
            && holders().all(|holder| self.is_joiner_blocked(holder, 0))
    }

    /// Whether only weight that comes free can end this task's join. `depth` counts the joins that
    /// have led here, since tasks might join each other in a circle.
    fn is_joiner_blocked(&self, joiner: TaskId, depth: usize) -> bool {
        let waits = &self.weights.waits;
        let Some(wait) = waits.joiners.get(&joiner) else { return false };
        if depth > waits.joiners.len().min(DEEPEST) {
            return false;
        }
        let is_blocked = |task: &TaskRef| self.is_blocked(&task.header, depth + 1);
        if wait.tasks == 1 || wait.latest.header.place() == Place::Inline {
            return is_blocked(&wait.latest);
        }
        // A set is blocked only if all its tasks are. It reports them one at a time, and the first
        // test saves a walk through `joined` for each report.
        waits.joined.len() >= wait.tasks
            && waits.joined_by(joiner).all(is_blocked)
            && waits.joined_by(joiner).count() >= wait.tasks
    }

    /// Whether only weight that comes free can end this task.
    fn is_blocked(&self, task: &Header, depth: usize) -> bool {
        match task.place() {
            Place::Running(_) | Place::Inline => self.is_joiner_blocked(task.id, depth),
            _ if task.deadline().is_some() => false,
            Place::Queued(_) | Place::Waiting(_) => !self.weights.fits(task.weight()),
            Place::InLane(_) => {
                let mut ahead = self.lanes.tasks_in_slots(task);
                ahead.all(|ahead| self.is_blocked(&ahead.header, depth))
            }
            _ => false,
        }
    }
}
