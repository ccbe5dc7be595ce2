//! The real pool, with the handles and gates through which a case drives and observes it.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, Once};
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use std::{fs, mem, thread};

use surgepool::*;

use crate::caller::Caller;
use crate::lanes::KEYS;
use crate::model::{Counts, Ending, Model, Policy, View};
use crate::ops::{KINDS, Op, Step};
use crate::support::*;

/// The pool's name, which its workers' names begin with.
pub const NAME: &str = "model";

type Reserver<'a> = Pin<Box<dyn Future<Output = Result<Permit, ShutdownError>> + 'a>>;

type Run<'a> = Pin<Box<dyn Future<Output = Result<(), JoinError>> + 'a>>;

type Enqueuer<'a> = Caller<'a, Result<JoinHandle<()>, RejectReason>>;

pub struct Real<'a> {
    pool: &'a ThreadPool,
    lanes: &'a [Lanes<()>; KEYS.len()],
    gates: BTreeMap<usize, Gate>,
    pub handles: BTreeMap<usize, JoinHandle<()>>,
    numbers: BTreeMap<TaskId, usize>,
    running: Arc<Mutex<BTreeSet<usize>>>,
    endings: BTreeMap<usize, Ending>,
    permits: BTreeMap<usize, Permit>,
    reservers: BTreeMap<usize, Reserver<'a>>,
    pub runs: BTreeMap<usize, Run<'a>>,
    enqueuers: BTreeMap<usize, Enqueuer<'a>>,
}

fn poll<F: Future>(future: F) -> Poll<F::Output> {
    pin!(future).poll(&mut Context::from_waker(Waker::noop()))
}

fn refusal(reason: RejectReason) -> Ending {
    if reason == RejectReason::Saturated { Ending::Saturated } else { Ending::Shutdown }
}

/// Checks that the error has the task's own closure, which has not run.
fn take_back(error: SubmitError<impl FnOnce() + Send>, gate: &Gate) -> RejectReason {
    let reason = error.reason();
    assert_eq!(gate.arrived(), 0);
    gate.open();
    // On the thread that submitted it, the closure would not go to its gate.
    thread::scope(|scope| drop(scope.spawn(error.into_inner())));
    assert_eq!(gate.arrived(), 1);
    reason
}

fn are_workers_asleep() -> bool {
    let name = format!("({NAME}-");
    let stat = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("stat")).ok();
    let mut stats = fs::read_dir("/proc/self/task").unwrap().flatten().filter_map(stat);
    stats.all(|stat| !stat.contains(&name) || stat.contains(") S "))
}

impl<'a> Real<'a> {
    pub fn new(pool: &'a ThreadPool, lanes: &'a [Lanes<()>; KEYS.len()]) -> Real<'a> {
        Real {
            pool,
            lanes,
            gates: BTreeMap::new(),
            handles: BTreeMap::new(),
            numbers: BTreeMap::new(),
            running: Arc::default(),
            endings: BTreeMap::new(),
            permits: BTreeMap::new(),
            reservers: BTreeMap::new(),
            runs: BTreeMap::new(),
            enqueuers: BTreeMap::new(),
        }
    }

    /// A permit counts as the kind that the last permit from the same line of code was spent on,
    /// in any pool. Spending one of each kind first keeps a case independent of earlier cases.
    pub fn prime_permits() {
        static PRIMED: Once = Once::new();
        PRIMED.call_once(|| {
            let pool = ThreadPool::single();
            let lanes = KEYS.map(|(limit, capacity)| pool.lanes(limit, capacity));
            let mut real = Real::new(&pool, &lanes);
            for kind in 0..KINDS {
                real.send(Step { op: Op::Reserve, id: kind, kind });
                real.view();
                real.send(Step { op: Op::SpendPermit, id: kind, kind });
            }
        });
    }

    /// Waits until the limit lets a task of this kind pass the full queue.
    ///
    /// A permit passes on the same condition, so asking for one tests it. `stats().blocked` cannot:
    /// it leaves out permits, and stops rising once a kind that blocks counts for under the limit.
    pub fn await_leave_to_pass(&mut self, id: usize, kind: usize) {
        until(|| {
            self.send(Step { op: Op::Reserve, id, kind });
            poll(self.reservers.remove(&id).unwrap()).is_ready()
        });
    }

    /// Waits until the workers are back from calling wakers, since a newcomer would get a new thread
    /// before then. The pool does not show this, but a worker that is back soon sleeps.
    pub fn await_workers(&self) {
        if !cfg!(target_os = "linux") {
            return thread::sleep(ms(2));
        }
        // A worker may also sleep for the pool's lock, which `stats` waits out.
        until(|| {
            let were_asleep = are_workers_asleep();
            self.pool.stats();
            were_asleep && are_workers_asleep()
        });
    }

    /// Carries out a step that takes the model from `before` to `after`.
    pub fn apply(&mut self, step: Step, before: &Model, after: &Model) {
        let (pool, id) = (self.pool, step.id);
        match step.op {
            Op::Finish(_) => self.finish(id),
            Op::Cancel(_) => assert_eq!(self.handles[&id].cancel(), !before.running.contains(&id)),
            Op::DropReserver(_) => drop(self.reservers.remove(&id)),
            Op::DropRun(_) => drop(self.runs.remove(&id)),
            Op::DropEnqueuer(_) => drop(self.enqueuers.remove(&id)),
            Op::DropPermit => drop(self.permits.remove(&id)),
            Op::Overload => {
                let shed = pool.stats().shed + after.counts.rejected - before.counts.rejected;
                reconfigure(pool, |config| config.target_delay = Some(Duration::from_micros(1)));
                until(|| pool.stats().shed >= shed);
                pool.set_config(after.config).unwrap();
            }
            Op::Configure(config) => pool.set_config(config).unwrap(),
            Op::SetPolicy(policy) => pool.set_rejection_policy(match policy {
                Policy::Abort => RejectionPolicy::Abort,
                Policy::CallerRuns => RejectionPolicy::CallerRuns,
                Policy::Discard => RejectionPolicy::Discard,
                Policy::DiscardOldest => RejectionPolicy::DiscardOldest,
            }),
            Op::Prestart => assert_eq!(pool.prestart_core_thread(), after.threads > before.threads),
            Op::Pause => pool.pause(),
            Op::Resume => pool.resume(),
            Op::Shutdown => pool.shutdown(),
            Op::ShutdownNow => {
                let unrun = pool.shutdown_now().into_iter().map(|task| self.number(task.info()));
                assert_eq!(unrun.collect::<Vec<_>>(), after.handed_back);
            }
            _ => self.send(step),
        }
    }

    /// All tasks have one closure type, so the line that calls `send_from_caller` gives the kind.
    fn send(&mut self, step: Step) {
        match step.kind {
            0 => self.send_from_caller(step),
            1 => self.send_from_caller(step),
            _ => self.send_from_caller(step),
        }
    }

    #[track_caller]
    fn send_from_caller(&mut self, Step { op, id, .. }: Step) {
        let task = self.task(id);
        let builder = match op {
            Op::SubmitToLane(key, _)
            | Op::RunInLane(key, _)
            | Op::EnqueueInLane(key, _)
            | Op::ScheduleInLane(key) => self.lanes[key].task(()),
            _ => self.pool.task(),
        };
        let handle = match op {
            Op::Submit(priority) | Op::SubmitToLane(_, priority) => {
                builder.priority(priority).submit(task)
            }
            Op::TrySubmit(priority) => match builder.priority(priority).try_submit(task) {
                Ok(handle) => handle,
                Err(error) => {
                    self.endings.insert(id, refusal(error.reason()));
                    return;
                }
            },
            Op::SubmitOverdue => builder.timeout(Duration::ZERO).submit(task),
            Op::ScheduleNow(priority) => builder.priority(priority).schedule(Duration::ZERO, task),
            Op::ScheduleInLane(_) => builder.schedule(Duration::ZERO, task),
            Op::ScheduleDistant => builder.schedule(HOUR, task),
            Op::SpendPermit => self.permits.remove(&id).unwrap().submit(task),
            Op::Run(priority) | Op::RunInLane(_, priority) => {
                let run = builder.name(id.to_string()).priority(priority).run(task);
                return drop(self.runs.insert(id, Box::pin(run)));
            }
            Op::Enqueue(priority) | Op::EnqueueInLane(_, priority) => {
                let enqueue = builder.name(id.to_string()).priority(priority).enqueue(task);
                let gate = self.gates[&id].clone();
                let answer = async move { enqueue.await.map_err(|error| take_back(error, &gate)) };
                return drop(self.enqueuers.insert(id, Caller::new(answer)));
            }
            Op::Reserve => return drop(self.reservers.insert(id, Box::pin(self.pool.reserve()))),
            _ => unreachable!("{op:?} makes no task or permit"),
        };
        self.keep(id, handle);
    }

    /// Blocks until its `Finish`, except on the submitting thread.
    fn task(&mut self, id: usize) -> impl FnOnce() + Send + use<> {
        let (pass, running) = (self.gates.entry(id).or_default().task(), self.running.clone());
        let caller = thread::current().id();
        move || {
            if thread::current().id() != caller {
                running.lock().unwrap().insert(id);
                pass();
                running.lock().unwrap().remove(&id);
            }
        }
    }

    fn keep(&mut self, id: usize, handle: JoinHandle<()>) {
        self.numbers.insert(handle.id(), id);
        self.handles.insert(id, handle);
    }

    /// Whether the pool starts a thread depends on whether the worker has a waker to call, so this
    /// gives it one.
    fn finish(&mut self, id: usize) {
        let woken = Count::new();
        let waker = waker(woken.task());
        let mut cx = Context::from_waker(&waker);
        let result = match self.handles.get_mut(&id) {
            Some(handle) => Pin::new(handle).poll(&mut cx),
            None => self.runs.get_mut(&id).unwrap().as_mut().poll(&mut cx),
        };
        assert!(result.is_pending());
        self.gates[&id].open();
        until(|| woken.get() > 0);
    }

    /// A `run` or a waiting `enqueue` has no handle to tell its id, so it is named after its number.
    fn number(&self, task: &TaskInfo) -> usize {
        task.name().map_or_else(|| self.numbers[&task.id()], |name| name.parse().unwrap())
    }

    fn collect_answers(&mut self) {
        for (id, mut enqueuer) in mem::take(&mut self.enqueuers) {
            match enqueuer.poll() {
                Poll::Ready(Ok(handle)) => self.keep(id, handle),
                Poll::Ready(Err(reason)) => drop(self.endings.insert(id, refusal(reason))),
                Poll::Pending => drop(self.enqueuers.insert(id, enqueuer)),
            }
        }
    }

    pub fn view(&mut self) -> View {
        self.collect_answers();
        if self.pool.is_terminated() {
            assert!(self.handles.values().all(JoinHandle::is_finished));
        }
        let mut is_pending = |id: &usize, result: Poll<Result<(), JoinError>>| {
            let Poll::Ready(result) = result else { return true };
            let ending = match result {
                Ok(()) => Ending::Returned,
                Err(error) if error.is_cancelled() => Ending::Cancelled,
                Err(error) if error.is_discarded() => Ending::Discarded,
                Err(error) if error.is_expired() => Ending::Expired,
                Err(error) => refusal(error.reject_reason().unwrap()),
            };
            self.endings.insert(*id, ending);
            false
        };
        self.handles.retain(|id, handle| is_pending(id, poll(handle)));
        self.runs.retain(|id, run| is_pending(id, poll(run)));
        self.reservers.retain(|id, reserver| {
            poll(reserver)
                .map(|permit| self.permits.extend(permit.map(|permit| (*id, permit))))
                .is_pending()
        });
        let s = self.pool.stats();
        let Stats { accepted, completed, cancelled, rejected, discarded, expired, .. } = s;
        View {
            state: self.pool.state(),
            is_paused: self.pool.is_paused(),
            threads: s.threads,
            running: self.running.lock().unwrap().iter().copied().collect(),
            queued: self.pool.queued_tasks().iter().map(|task| self.number(task)).collect(),
            waiting: s.waiting,
            scheduled: s.scheduled,
            endings: self.endings.clone(),
            permits: self.permits.keys().copied().collect(),
            reservers: self.reservers.keys().copied().collect(),
            enqueuers: self.enqueuers.keys().copied().collect(),
            counts: Counts { accepted, completed, cancelled, rejected, discarded, expired },
        }
    }
}

impl Drop for Real<'_> {
    fn drop(&mut self) {
        self.pool.shutdown_now();
        self.gates.values().for_each(Gate::open);
    }
}
