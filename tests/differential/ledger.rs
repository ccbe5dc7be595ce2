//! What happened to each task in one run of a program.

use std::sync::{Mutex, MutexGuard, OnceLock};

use crate::program::Id;

/// What a task's handle gave.
#[derive(Clone, Debug, PartialEq)]
pub enum Joined {
    /// A task returns its own id, or panics with it.
    Value(Id),
    Panic(Id),
    Cancelled,
    OtherError(String),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Record {
    pub is_submitted: bool,
    pub starts: usize,
    /// How often the task got through its last step.
    pub finishes: usize,
    /// How often its captures were dropped.
    pub drops: usize,
    /// Whether its capture spawned an async task, on the right runtime, when it was dropped.
    pub spawned_in_drop: bool,
    pub joined: Option<Joined>,
}

impl Record {
    pub fn is_pending(&self) -> bool {
        self.is_submitted && self.drops == 0
    }
}

/// Each task has its own lock, so that keeping records does not make computing tasks block.
#[derive(Default)]
pub struct Entry {
    record: Mutex<Record>,
    /// Set when the task starts, or is dropped without starting.
    pub left_queue: OnceLock<()>,
    /// Set when the task's captures are dropped.
    pub ended: OnceLock<()>,
    /// Taken when the task's captures are dropped.
    pub drop_lock: Mutex<()>,
}

impl Entry {
    pub fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap()
    }
}

pub struct Outcome {
    /// Why the program did not reach its end, if it did not.
    pub failure: Option<&'static str>,
    pub records: Vec<Record>,
    pub start_order: Vec<Id>,
    /// The most tasks that ran at once.
    pub peak: usize,
    /// The tasks that had not ended when the call that ended the runtime returned.
    pub outlived_runtime: Vec<Id>,
}
