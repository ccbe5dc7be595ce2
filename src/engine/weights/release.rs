//! Which held task is released, and when.
//!
//! The *next* held task is the first whose kind the CPU limit would let start. If it does not fit,
//! no other is released, so small tasks cannot starve a large one.

use crate::engine::effects::Effects;
use crate::engine::machine::Machine;
use crate::engine::queue::{Backlog, Choice, Class, ClassId};
use crate::task::Flag;

impl Machine {
    /// The next held task of the backlog or of the waiters.
    pub(super) fn next_held(&self, tasks: &Backlog) -> Option<Choice> {
        tasks.choose(|class| class.is_held && self.cpu_limit.may_start(class.kind))
    }

    #[inline]
    pub(crate) fn may_have_task_to_release(&self) -> bool {
        self.core.backlog.has_choice_of_class() || self.weights.waits.is_any_wanted()
    }

    /// Releases the next held task, if it fits and a thread can be had. Returns whether to try again.
    pub(crate) fn release_next(&mut self, fx: &mut Effects) -> bool {
        if self.weights.waits.is_any_wanted() {
            return self.release_joined_child(fx);
        }
        if !self.core.can_get_thread(0) {
            return false;
        }
        // Open tasks that are runnable have their threads, and do not compete for this one. An open
        // task that still lacks a grant does, and goes first if it came first.
        let backlog = &self.core.backlog;
        let has_throttled = |class: ClassId| {
            backlog.is_limited() && backlog.class(class.kind).is_some_and(Class::has_ungranted)
        };
        let may_go = |class: ClassId| {
            (class.is_held || has_throttled(class)) && self.cpu_limit.may_start(class.kind)
        };
        let Some(choice) = backlog.choose(may_go) else { return false };
        if choice.class.is_held && !self.weights.fits_beside_claims(choice.weight) {
            return false;
        }
        // The task must not stand behind an open task that came later. A worker would compare that
        // one with the next held task, and might give the held task this one's thread.
        let goes_first = has_throttled(choice.class) || backlog.has_open_after(choice);
        self.bring_out(choice, goes_first, fx)
    }

    /// Called for a worker that is ready for a task. Puts the task whose turn it is first among the
    /// open tasks, even if later ones have claimed every thread or the weight.
    pub(crate) fn release_for_worker(&mut self, fx: &mut Effects) {
        let core = &self.core;
        if core.backlog.is_paused() || core.workers.threads() > core.config.max_threads {
            return;
        }
        let may_go = |class: ClassId| {
            if class.is_held {
                return !self.weights.waits.is_any_wanted() && self.cpu_limit.may_start(class.kind);
            }
            let has_grant = core.backlog.class(class.kind).is_some_and(Class::has_grant);
            has_grant || self.cpu_limit.may_start(class.kind)
        };
        let Some(choice) = core.backlog.choose(may_go) else { return };
        if !choice.class.is_held || self.weights.fits(choice.weight) {
            self.bring_out(choice, true, fx);
        }
    }

    /// Moves the chosen task to where a worker will find it. Returns false if it is there already.
    fn bring_out(&mut self, choice: Choice, goes_first: bool, fx: &mut Effects) -> bool {
        let backlog = &mut self.core.backlog;
        if !choice.class.is_held && backlog.is_one_class(choice.turn, choice.class) {
            return false;
        }
        let entry = backlog.take(choice);
        if entry.task.header.has(Flag::Held) {
            self.weights.claim(&entry.task.header);
        }
        if goes_first {
            backlog.put_first(entry);
        } else {
            backlog.put_last(entry);
        }
        self.core.start_threads_for_backlog(fx);
        true
    }
}
