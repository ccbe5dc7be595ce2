//! Runs a program on a target.

use std::panic::resume_unwind;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;

use tokio::runtime::{Builder, Handle, Runtime};

use crate::ledger::{Entry, Outcome};
use crate::program::*;
use crate::support::{Count, Log, OnDrop, PATIENCE, Peak, spin_for, until};
use crate::target::{STACK_SIZE, Spawner, Submitted, Target};

/// The waits inside a program have no timeouts, so this one deadline catches every hang.
pub fn run(program: &Program, target: Target) -> Outcome {
    let world = Arc::new(World {
        program: program.clone(),
        target,
        spawner: Spawner::new(target, program.setup),
        entries: program.tasks.iter().map(|_| Entry::default()).collect(),
        locks: Default::default(),
        kept: Mutex::default(),
        start_order: Log::new(),
        peak: Peak::default(),
        runtime: OnceLock::new(),
    });
    let ((done, result), driven) = (mpsc::channel(), world.clone());
    thread::spawn(move || done.send(driven.drive()));
    let result = result.recv_timeout(PATIENCE).map_err(|error| match error {
        RecvTimeoutError::Timeout => "hung",
        RecvTimeoutError::Disconnected => "panicked",
    });
    Outcome {
        failure: result.as_ref().err().copied(),
        records: world.entries.iter().map(|entry| entry.record().clone()).collect(),
        start_order: world.start_order.get(),
        peak: world.peak.get(),
        outlived_runtime: result.unwrap_or_default(),
    }
}

fn runtime(setup: Setup) -> Runtime {
    let mut builder = match setup.flavour {
        Flavour::CurrentThread => Builder::new_current_thread(),
        Flavour::MultiThread => Builder::new_multi_thread(),
    };
    if let Some(threads) = setup.max_blocking_threads {
        builder.max_blocking_threads(threads);
    }
    builder.worker_threads(2).thread_stack_size(STACK_SIZE).enable_time().build().unwrap()
}

/// Everything that one run's tasks share.
struct World {
    program: Program,
    target: Target,
    spawner: Spawner,
    entries: Vec<Entry>,
    locks: [Mutex<()>; LOCKS],
    /// The handles whose results have yet to be read.
    kept: Mutex<Vec<(Id, Submitted)>>,
    start_order: Log<Id>,
    peak: Peak,
    runtime: OnceLock<tokio::runtime::Id>,
}

impl World {
    /// Returns the tasks that outlived the runtime.
    fn drive(self: Arc<Self>) -> Vec<Id> {
        let setup = self.program.setup;
        let (runtime, main) = (runtime(setup), self.clone().main());
        let (handle, destroyed) = (runtime.handle().clone(), Count::new());
        self.runtime.set(handle.id()).unwrap();
        for id in self.program.late(Late::FromDestructor) {
            let (world, destroyed) = (self.clone(), destroyed.clone());
            let guard = OnDrop::new(move || _ = (world.submit(id), destroyed.add()));
            runtime.spawn(async move {
                let _guard = guard;
                std::future::pending::<()>().await;
            });
        }
        match setup.is_main_spawned {
            true => runtime.block_on(runtime.spawn(main)).unwrap(),
            false => runtime.block_on(main),
        }
        match setup.ending {
            Ending::AwaitAll => {
                runtime.block_on(self.await_all());
                drop(runtime);
            }
            Ending::Drop => drop(runtime),
            Ending::ShutdownTimeout(timeout) => runtime.shutdown_timeout(timeout),
            Ending::ShutdownBackground => runtime.shutdown_background(),
        }
        let is_pending = |id: &Id| self.entries[*id].record().is_pending();
        let outlived = (0..self.entries.len()).filter(is_pending).collect();
        for id in self.program.late(Late::AfterRuntime) {
            let _entered = handle.enter();
            self.submit(id);
        }
        // A shutdown that does not wait may return before the async tasks are dropped.
        until(|| destroyed.get() == self.program.late(Late::FromDestructor).count());
        futures::executor::block_on(self.await_all());
        self.spawner.finish();
        outlived
    }

    async fn main(self: Arc<Self>) {
        for id in self.program.top_level() {
            if let Some(handle) = self.submit(id) {
                self.join(id, handle).await;
            }
        }
    }

    async fn await_all(&self) {
        self.join_kept().await;
        // A child's id is above its parent's, so the parent has ended by the child's turn.
        for entry in &self.entries {
            if entry.record().is_submitted {
                entry.ended.wait();
            }
        }
        self.join_kept().await;
    }

    async fn join_kept(&self) {
        let kept = std::mem::take(&mut *self.kept.lock().unwrap());
        for (id, handle) in kept {
            self.join(id, handle).await;
        }
    }

    async fn join(&self, id: Id, handle: Submitted) {
        let joined = handle.result.await;
        self.entries[id].record().joined = Some(joined);
    }

    /// Returns the handle if the caller must join it now.
    fn submit(self: &Arc<Self>, id: Id) -> Option<Submitted> {
        let (task, entry) = (&self.program.tasks[id], &self.entries[id]);
        let kinds: [fn(Capture) -> Submitted; KINDS] =
            [as_kind::<0>, as_kind::<1>, as_kind::<2>, as_kind::<3>];
        entry.record().is_submitted = true;
        let handle = kinds[task.kind](Capture { world: self.clone(), id });
        match task.handle {
            HandleUse::Join => return Some(handle),
            HandleUse::Drop => return None,
            HandleUse::Keep => {}
            HandleUse::Abort => (handle.abort)(),
            // A pool of one's own drops the closure inside `abort`, so the lock must be free.
            HandleUse::AbortLocked if self.target.is_own_pool() => (handle.abort)(),
            HandleUse::AbortLocked => {
                let _held = entry.drop_lock.lock().unwrap();
                (handle.abort)();
            }
            HandleUse::AbortOutside => thread::scope(|scope| _ = scope.spawn(&handle.abort)),
            HandleUse::AbortRunning => {
                entry.left_queue.wait();
                (handle.abort)();
            }
        }
        self.kept.lock().unwrap().push((id, handle));
        None
    }

    fn step(self: &Arc<Self>, step: Step) {
        match step {
            Step::Compute(length) => spin_for(length),
            Step::Sleep(length) => thread::sleep(length),
            Step::ComputeLocked(lock, length) => {
                let _held = self.locks[lock].lock().unwrap();
                spin_for(length);
            }
            Step::SleepLocked(lock, length) => {
                let _held = self.locks[lock].lock().unwrap();
                thread::sleep(length);
            }
            Step::WaitFor(earlier) => _ = self.entries[earlier].ended.wait(),
            Step::Submit(child) => {
                if let Some(handle) = self.submit(child) {
                    Handle::current().block_on(self.join(child, handle));
                }
            }
        }
    }
}

/// Each value of `KIND` gives the closure a type of its own.
fn as_kind<const KIND: usize>(capture: Capture) -> Submitted {
    let world = capture.world.clone();
    if world.program.tasks[capture.id].extras.is_large {
        as_large_kind::<KIND>(capture)
    } else {
        world.spawner.spawn(move || capture.run())
    }
}

fn as_large_kind<const KIND: usize>(capture: Capture) -> Submitted {
    let bytes = [capture.id as u8; LARGE];
    let world = capture.world.clone();
    world.spawner.spawn(move || {
        assert!(bytes.iter().all(|byte| *byte == capture.id as u8));
        capture.run()
    })
}

/// What a task's closure owns. It records its own drop.
struct Capture {
    world: Arc<World>,
    id: Id,
}

impl Capture {
    fn run(self) -> Id {
        let (world, id) = (&self.world, self.id);
        let (task, entry) = (&world.program.tasks[id], &world.entries[id]);
        entry.record().starts += 1;
        world.start_order.push(id);
        _ = entry.left_queue.set(());
        let steps = || task.steps.iter().for_each(|step| world.step(*step));
        // Late tasks run during shutdown, when tokio's limit on threads does not hold.
        if task.extras.late.is_some() && world.target == Target::Tokio {
            steps()
        } else {
            world.peak.during(steps)
        }
        entry.record().finishes += 1;
        if task.panics {
            // This skips the panic hook, which would flood the output.
            resume_unwind(Box::new(id));
        }
        id
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        let entry = &self.world.entries[self.id];
        drop(entry.drop_lock.lock().unwrap());
        if self.world.program.tasks[self.id].extras.spawns_in_drop {
            let own =
                Handle::try_current().ok().filter(|h| Some(&h.id()) == self.world.runtime.get());
            let spawned = own.map(|runtime| runtime.spawn(async {}));
            entry.record().spawned_in_drop = spawned.is_some();
        }
        entry.record().drops += 1;
        _ = (entry.left_queue.set(()), entry.ended.set(()));
    }
}
