//! What a drained pool must still wait for.

use crate::sys::sync::thread::JoinHandle;

/// What a drained pool must still wait for before it terminates.
#[derive(Default)]
pub(crate) struct Termination {
    /// Spawns, shutdown calls, hooks and drops of unrun tasks that are in progress.
    pub(crate) holds: usize,
    /// Exited threads that nobody is joining yet.
    pub(crate) exited: Vec<JoinHandle<()>>,
    pub(crate) reaping: bool,
    pub(crate) begun: bool,
}
