//! Running a program on a real pool, and recording what its work and its callers see.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::Poll;

use surgepool::interrupt::{self, Reason};
use surgepool::*;

use super::program::{Hold, Program, WEIGHT_LIMIT, Way, Work};
use crate::caller::Caller;
use crate::lanes::KEYS;
use crate::support::*;

/// The last that a caller hears of its work.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Returned,
    /// `execute` returned `Ok`.
    Accepted,
    Refused(RejectReason),
    Expired,
    CancelledByCaller,
    CancelledByPool,
    /// An error that no program should get.
    Wrong(String),
}

/// One submission. Its task is named after its index in `Record::pieces`.
#[derive(Clone, Debug)]
pub struct Piece {
    pub work: Work,
    /// The piece that submitted it, if it is a follow-up.
    pub parent: Option<usize>,
    pub came_after_shutdown: bool,
    pub answer: Option<Answer>,
    pub runs: usize,
    pub interrupt: Option<Reason>,
    /// Its closure returned before the program had the report.
    pub finished_in_time: bool,
}

/// What is known once the pool has terminated and every caller has its answer.
pub struct Record {
    pub pieces: Vec<Piece>,
    pub report: ShutdownReport,
    pub stats: Stats,
    pub closures_dropped: usize,
    /// The most weight that the closures saw running at once.
    pub peak_weight: u64,
    /// `Stats::rejected` just before and just after the shutdown began. A refusal between the two
    /// may have come on either side of it.
    pub rejected_just_before: u64,
    pub rejected_just_after: u64,
}

/// What the program's threads share.
struct World {
    pool: ThreadPool,
    lanes: [Lanes<()>; KEYS.len()],
    shutdown: Gate,
    report: Gate,
    pieces: Mutex<Vec<Piece>>,
    finished: Log<usize>,
    closures_dropped: Count,
    running_weight: AtomicU64,
    peak_weight: AtomicU64,
    /// The callers that have no answer yet.
    callers: Mutex<Vec<Caller<'static, ()>>>,
}

fn answer(result: Result<(), JoinError>) -> Answer {
    let Err(error) = result else { return Answer::Returned };
    if error.is_cancelled() {
        return Answer::CancelledByPool;
    }
    if error.is_expired() {
        return Answer::Expired;
    }
    error.reject_reason().map_or_else(|| Answer::Wrong(error.to_string()), Answer::Refused)
}

impl World {
    /// Submits on this thread. Any wait is left for later, or tasks that wait for capacity could
    /// take every worker.
    fn submit(self: &Arc<World>, work: &Work, parent: Option<usize>) {
        let piece = Piece {
            work: work.clone(),
            parent,
            came_after_shutdown: self.pool.is_shutdown(),
            answer: None,
            runs: 0,
            interrupt: None,
            finished_in_time: false,
        };
        let mut pieces = self.pieces.lock().unwrap();
        let id = pieces.len();
        pieces.push(piece);
        drop(pieces);

        let world = Arc::clone(self);
        let work = work.clone();
        let mut caller = Caller::new(async move {
            let answer = world.call(id, work).await;
            world.pieces.lock().unwrap()[id].answer = Some(answer);
        });
        if caller.poll().is_pending() {
            self.callers.lock().unwrap().push(caller);
        }
    }

    fn builder(&self, id: usize, work: &Work) -> TaskBuilder<'_> {
        let mut builder = match work.lane {
            Some(lane) => self.lanes[lane].task(()),
            None => self.pool.task(),
        };
        if let Some(limit) = work.timeout {
            builder = builder.timeout(limit);
        }
        if let Some(limit) = work.run_timeout {
            builder = builder.run_timeout(limit);
        }
        builder.name(id.to_string()).priority(work.priority).weight(work.weight)
    }

    async fn call(self: &Arc<World>, id: usize, work: Work) -> Answer {
        let builder = self.builder(id, &work);
        let way = work.way;
        let world = Arc::clone(self);
        let token = self.closures_dropped.token();
        let task = move || {
            world.perform(id, &work);
            drop(token);
        };
        match way {
            Way::Submit => answer(builder.submit(task).await),
            Way::SubmitAndJoin => answer(builder.submit(task).blocking_join()),
            Way::Run => answer(builder.run(task).await),
            Way::Schedule(delay) => answer(builder.schedule(delay, task).await),
            Way::SubmitAndCancel => {
                let handle = builder.submit(task);
                if handle.cancel() { Answer::CancelledByCaller } else { answer(handle.await) }
            }
            Way::Execute => match builder.execute(task) {
                Ok(()) => Answer::Accepted,
                Err(error) => Answer::Refused(error.reason()),
            },
            Way::Enqueue => match builder.enqueue(task).await {
                Ok(handle) => match answer(handle.await) {
                    Answer::Refused(_) => Answer::Wrong("refused after acceptance".to_owned()),
                    answer => answer,
                },
                Err(error) => Answer::Refused(error.reason()),
            },
        }
    }

    fn perform(self: &Arc<World>, id: usize, work: &Work) {
        self.pieces.lock().unwrap()[id].runs += 1;
        let others = self.running_weight.fetch_add(work.weight, SeqCst);
        self.peak_weight.fetch_max(others + work.weight, SeqCst);
        match work.hold {
            Hold::Nothing => {}
            Hold::Shutdown => self.shutdown.pass(),
            Hold::Interrupt => until(interrupt::is_requested),
            Hold::Report => self.report.pass(),
        }
        for follow_up in &work.follow_ups {
            self.submit(follow_up, Some(id));
        }
        self.pieces.lock().unwrap()[id].interrupt = interrupt::reason();
        self.running_weight.fetch_sub(work.weight, SeqCst);
        self.finished.push(id);
    }

    fn await_answers(&self) {
        let mut callers = self.callers.lock().unwrap();
        until(|| {
            callers.retain_mut(|caller| caller.poll().is_pending());
            callers.is_empty()
        });
    }
}

pub fn run(program: &Program) -> Record {
    let mut builder = ThreadPool::builder().config(program.config);
    if program.has_weight_limit {
        builder = builder.weight_limit(WEIGHT_LIMIT);
    }
    let pool = builder.build().unwrap();
    let lane = |(limit, capacity)| {
        let lanes = pool.lanes(limit, capacity);
        if program.has_shares { lanes.with_shares(|()| 2) } else { lanes }
    };
    let world = Arc::new(World {
        pool: pool.clone(),
        lanes: KEYS.map(lane),
        shutdown: Gate::new(),
        report: Gate::new(),
        pieces: Mutex::default(),
        finished: Log::new(),
        closures_dropped: Count::new(),
        running_weight: AtomicU64::new(0),
        peak_weight: AtomicU64::new(0),
        callers: Mutex::default(),
    });
    for (index, (work, pause)) in program.early.iter().enumerate() {
        if program.pause_at == Some(index) {
            pool.pause();
        }
        world.submit(work, None);
        if !pause.is_zero() {
            let_pass(*pause);
        }
    }
    if program.pause_at == Some(program.early.len()) {
        pool.pause();
    }
    if program.resumes {
        pool.resume();
    }

    let mut shutdown = Caller::new(pool.shutdown_gracefully(program.drain, program.stop));
    let rejected_just_before = pool.stats().rejected;
    let mut progress = shutdown.poll();
    let rejected_just_after = pool.stats().rejected;
    if let (Poll::Pending, Some(work)) = (&progress, &program.late) {
        world.submit(work, None);
    }
    world.shutdown.open();
    until(|| {
        if progress.is_pending() {
            progress = shutdown.poll();
        }
        progress.is_ready()
    });
    let Poll::Ready(report) = progress else { unreachable!("it has been waited for") };
    let finished_in_time = world.finished.get();

    world.report.open();
    wait(pool.terminated());
    world.await_answers();
    let mut pieces = world.pieces.lock().unwrap().clone();
    for id in finished_in_time {
        pieces[id].finished_in_time = true;
    }
    Record {
        pieces,
        report,
        stats: pool.stats(),
        closures_dropped: world.closures_dropped.get(),
        peak_weight: world.peak_weight.load(SeqCst),
        rejected_just_before,
        rejected_just_after,
    }
}
