//! Emptying the inbox, and telling it what it may take.

use super::{Effects, Machine};
use crate::State;
use crate::engine::machine::stores::{Inbox, KEEP_SLOTS};

impl Machine {
    #[inline]
    pub(crate) fn collect(&mut self, inbox: &mut Inbox, fx: &mut Effects) {
        if inbox.is_empty() {
            return;
        }
        let waiters = std::mem::take(&mut inbox.waiters);
        let others_accepted = inbox.others.len() - waiters;
        let accepted = inbox.plain.len() + others_accepted;
        self.counters.accepted += accepted as u64;
        // Their submitters have reported these to the metrics already.
        self.published.accepted += accepted as u64;
        self.published.queued += accepted;
        self.published.waiting += waiters;
        self.queue.append(&mut inbox.plain);
        for (index, entry) in inbox.others.drain(..).enumerate() {
            self.keep_timeout(&entry.task, fx);
            if index >= others_accepted {
                self.line.push(entry);
            } else if let Some(entry) = self.collect_by_lane(entry) {
                self.queue.push(entry);
            }
        }
        inbox.others.shrink_to(KEEP_SLOTS);
        // Quick steps may have made room since these found the pool full.
        if waiters > 0 {
            self.admit_from_line(fx);
        }
    }

    /// Gives the inbox its answers. Returns whether anyone is waiting for a worker or for room.
    #[inline]
    pub(crate) fn lend(&self, inbox: &mut Inbox) -> bool {
        let is_open =
            self.state == State::Running && !self.wants_wake(1) && !self.is_delay_unwatched();
        inbox.credit = if is_open { self.room_before_growth().min(self.room()) } else { 0 };
        inbox.takes_waiters = is_open && self.admits_quietly();
        if self.is_cpu_limit_unwatched() {
            inbox.credit = inbox.credit.min(self.available().saturating_sub(self.queue.len()));
            inbox.takes_waiters = false;
        }
        inbox.takes_lanes = !self.fixed.reports_waits && !self.fixed.holds_clock;
        inbox.timer_awake_by = self.timer.awake_by();
        inbox.stamps = self.stamps();
        inbox.position = self.queue.next_position();
        !(self.queue.is_empty() && self.line.is_empty())
    }
}
