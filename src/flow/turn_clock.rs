//! Decides when a turn of a stream, reader or writer should give its thread back. It also records
//! progress, so that a long turn that is producing items is not reported as stuck.

use std::time::Duration;

use crate::engine::Engine;
use crate::sys::clock::Moment;
use crate::task::current;

/// After this many items, or this long, a turn ends if other work is waiting.
const TURN: (usize, Duration) = (128, Duration::from_micros(500));

pub(super) struct TurnClock<'a> {
    engine: &'a Engine,
    /// The number of items since the engine was last asked whether to end the turn. After `TURN.0`
    /// it wraps round to 1.
    taken: usize,
    /// When the engine was last asked, or else when the turn began.
    began: Moment,
}

impl TurnClock<'_> {
    pub(super) fn new(engine: &Engine) -> TurnClock<'_> {
        TurnClock { engine, taken: 0, began: Moment::now() }
    }

    /// Called before each item. Returns false if the turn should end instead.
    #[inline]
    pub(super) fn may_continue(&mut self) -> bool {
        // Reading the clock costs more than a cheap item. So unless other tasks are waiting, read
        // it only when `taken` is a power of two.
        let others_wait = self.taken > 0 && self.engine.may_have_backlog();
        if (others_wait && self.taken == TURN.0)
            || ((others_wait || self.taken.is_power_of_two())
                && Moment::now() >= self.began + TURN.1)
        {
            if self.engine.should_end_turn() {
                return false;
            }
            (self.taken, self.began) = (0, Moment::now());
            note_item(self.began);
        }
        self.taken = self.taken % TURN.0 + 1;
        if self.engine.shared.traits.watches_for_stuck {
            note_item(Moment::now());
        }
        true
    }
}

/// Records when the current task began its current item, from which `on_stuck_task` and
/// `running_for` count. `Moment::NEVER` means that the task is waiting for its reader.
pub(super) fn note_item(began: Moment) {
    current::with_task(|task| task.header.set_item_began(began));
}
