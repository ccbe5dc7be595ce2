//! How workers wait while tasks come fast.
//!
//! Waking a thread costs microseconds, which is more than a short task does. So while the pool is
//! finishing tasks at a high rate, two of its free workers stay near:
//!
//! - The *spinner* watches for work for as long as a wake would take, and after that only while no
//!   other thread wants its CPU. It may not get the CPU back for a whole time slice, so **no rule counts on it**.
//! - The *standby* is an idle worker that sleeps for only `NAP` at a time. **It stands in for a
//!   wake** while another worker is awake: that one will most likely take the next
//!   task first, and if it blocks or loses its CPU, the standby does.
//!
//! When the rate falls, both go back to sleeping until they are woken.

use std::time::Duration;

use crate::sys::clock::Moment;
use crate::sys::sync::IS_MODEL;

pub(crate) const NAP: Duration = Duration::from_micros(100);
/// The shortest time over which the rate is taken.
pub(crate) const WINDOW: Duration = Duration::from_micros(50);
/// Runs in a `NAP` from which a spin costs less than the wake that it saves. A model has no time,
/// so there every rate is enough, for the standby too.
pub(crate) const SPIN_RATE: u64 = 4;
/// Runs in a `NAP`, for each worker that is on a CPU, from which tasks are too short to be worth a
/// wake each.
pub(crate) const STANDBY_RATE: u64 = if IS_MODEL { 0 } else { 25 };
/// After a spinner has lost its CPU, nobody spins for this many times as long as it was away.
pub(crate) const BACK_OFF: u32 = 4;

#[derive(Default)]
pub(crate) struct Pace {
    /// When the current window began, and how many runs had been completed by then.
    pub(crate) window: (Moment, u64),
    /// Runs in a `NAP`, over the last window.
    pub(crate) rate: u64,
    /// Runs completed when the standby last went to sleep.
    pub(crate) completed_at_nap: u64,
    pub(crate) no_spin_until: Moment,
}
