//! A program as plain data.

use std::fmt;
use std::time::Duration;

/// How many closure types a program may use.
pub const KINDS: usize = 4;
/// How many mutexes its tasks share.
pub const LOCKS: usize = 2;
/// The same share of a stack here as 64 KiB is of a default one.
pub const LARGE: usize = 16 << 10;

/// An index into `Program::tasks`.
pub type Id = usize;

#[derive(Clone)]
pub struct Program {
    pub setup: Setup,
    /// The main future submits the `top_level` tasks, in this order.
    pub tasks: Vec<Task>,
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub flavour: Flavour,
    /// `None` leaves tokio's default.
    pub max_blocking_threads: Option<usize>,
    /// Whether the main future is an async task, rather than the argument of `block_on`.
    pub is_main_spawned: bool,
    pub ending: Ending,
}

#[derive(Clone, Copy, Debug)]
pub enum Flavour {
    CurrentThread,
    MultiThread,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// Waits for every task, detached or not, and then drops the runtime.
    AwaitAll,
    Drop,
    ShutdownTimeout(Duration),
    ShutdownBackground,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Task {
    pub parent: Option<Id>,
    pub kind: usize,
    pub steps: Vec<Step>,
    /// Whether the task panics after its last step.
    pub panics: bool,
    pub handle: HandleUse,
    pub extras: Extras,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Extras {
    /// Whether the closure owns `LARGE` more bytes.
    pub is_large: bool,
    /// Whether its capture spawns an async task when it is dropped.
    pub spawns_in_drop: bool,
    /// Set if neither the main future nor a parent submits the task.
    pub late: Option<Late>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Late {
    /// An async task's destructor submits it as the runtime ends.
    FromDestructor,
    AfterRuntime,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Compute(Duration),
    Sleep(Duration),
    ComputeLocked(usize, Duration),
    SleepLocked(usize, Duration),
    /// Blocks until that task's closure has run or been dropped.
    WaitFor(Id),
    Submit(Id),
}

/// What the submitter does with a task's handle.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HandleUse {
    /// Reads the result at the end of the program.
    Keep,
    Drop,
    /// Waits for the result before it goes on.
    Join,
    /// Aborts at once, which races with the task's start.
    Abort,
    /// Aborts at once, holding a lock that the task's capture takes when it is dropped.
    AbortLocked,
    /// Aborts at once, from a thread that is in no runtime.
    AbortOutside,
    /// Aborts once the task has started, which is too late to cancel it.
    AbortRunning,
}

impl Task {
    pub fn is_top_level(&self) -> bool {
        self.parent.is_none() && self.extras.late.is_none()
    }

    pub fn is_aborted_at_once(&self) -> bool {
        matches!(self.handle, HandleUse::Abort | HandleUse::AbortLocked | HandleUse::AbortOutside)
    }
}

impl Setup {
    pub fn threads(&self) -> usize {
        self.max_blocking_threads.unwrap_or(512)
    }
}

impl Program {
    pub fn top_level(&self) -> impl Iterator<Item = Id> {
        (0..self.tasks.len()).filter(|id| self.tasks[*id].is_top_level())
    }

    pub fn late(&self, late: Late) -> impl Iterator<Item = Id> {
        (0..self.tasks.len()).filter(move |id| self.tasks[*id].extras.late == Some(late))
    }
}

/// Equal neighbours share a line, so that hundreds of waiters stay readable.
impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:?}", self.setup)?;
        let mut first = 0;
        for equal in self.tasks.chunk_by(PartialEq::eq) {
            match equal.len() {
                1 => writeln!(f, "{first}: {:?}", equal[0])?,
                count => writeln!(f, "{first}..{}: {:?}", first + count, equal[0])?,
            }
            first += equal.len();
        }
        Ok(())
    }
}
