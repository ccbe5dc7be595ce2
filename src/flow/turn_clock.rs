//! Decides when a turn of a stream, reader or writer should give its thread back. It also records
//! progress, so that a long turn that is producing items is not reported as stuck.

use std::ops::ControlFlow;
use std::time::Duration;

use crate::engine::Engine;
use crate::sys::clock::Moment;
use crate::task::current;

/// After this many items, a turn ends if other work is waiting.
const TURN_ITEMS: usize = 128;
/// After this long, a turn ends if other work is waiting.
const TURN_TIME: Duration = Duration::from_micros(500);

pub(super) struct TurnClock<'a> {
    engine: &'a Engine,
    /// The number of items since the engine was last asked whether to end the turn. After
    /// `TURN_ITEMS` it wraps round to 1.
    taken: usize,
    /// When the engine was last asked, or else when the turn began.
    began: Moment,
}

impl TurnClock<'_> {
    pub(super) fn new(engine: &Engine) -> TurnClock<'_> {
        TurnClock { engine, taken: 0, began: Moment::now() }
    }

    /// Counts the next item, or returns `Break` if the turn should end instead.
    #[inline]
    pub(super) fn begin_item(&mut self) -> ControlFlow<()> {
        if self.is_used_up() {
            if self.engine.should_end_turn() {
                return ControlFlow::Break(());
            }
            self.taken = 0;
            self.began = Moment::now();
            note_item(self.began);
        }
        self.taken = self.taken % TURN_ITEMS + 1;
        if self.engine.shared.traits.watches_for_stuck {
            note_item(Moment::now());
        }
        ControlFlow::Continue(())
    }

    /// Whether the turn has had its items or its time, so that the engine should be asked.
    #[inline]
    fn is_used_up(&self) -> bool {
        let others_wait = self.taken > 0 && self.engine.may_have_backlog();
        if others_wait && self.taken == TURN_ITEMS {
            return true;
        }
        // Reading the clock costs more than a cheap item. So unless other tasks are waiting, read
        // it only when `taken` is a power of two.
        if !others_wait && !self.taken.is_power_of_two() {
            return false;
        }
        Moment::now() >= self.began + TURN_TIME
    }
}

/// Records when the current task began its current item, from which `on_stuck_task` and
/// `running_for` count. `Moment::NEVER` means that the task is waiting for its reader.
pub(super) fn note_item(began: Moment) {
    current::with_task(|task| task.header.set_item_began(began));
}
