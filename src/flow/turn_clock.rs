//! How long a flow keeps its thread, and how it shows that it is not stuck.

use std::time::Duration;

use crate::engine::Engine;
use crate::sys::clock::Moment;
use crate::task::current;

/// After this many items, or this long, a turn ends if other work is waiting.
const TURN: (usize, Duration) = (128, Duration::from_micros(500));

pub(super) struct TurnClock<'a> {
    engine: &'a Engine,
    /// The items since the pool was last asked, counted round to `TURN.0`, and when that was.
    taken: usize,
    began: Moment,
}

impl TurnClock<'_> {
    pub(super) fn new(engine: &Engine) -> TurnClock<'_> {
        TurnClock { engine, taken: 0, began: Moment::now() }
    }

    /// Asked before each item. False if the turn should end instead.
    #[inline]
    pub(super) fn may_go_on(&mut self) -> bool {
        // Reading the clock costs more than a cheap item, so a flow on its own seldom does.
        let is_wanted = self.taken > 0 && self.engine.may_have_backlog();
        if (is_wanted && self.taken == TURN.0)
            || ((is_wanted || self.taken.is_power_of_two()) && Moment::now() >= self.began + TURN.1)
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

/// Tells the pool when the current task began its next item.
pub(super) fn note_item(began: Moment) {
    current::with_task(|task| task.header.set_item_began(began));
}
