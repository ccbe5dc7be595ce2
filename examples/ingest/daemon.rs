//! Takes each file from its command to its one line of output.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;

use futures::future::LocalBoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use surgepool::{JoinError, Lanes, RejectReason, ThreadPool};

use crate::commands::Command;
use crate::file::{self, Summary};
use crate::options::Options;
use crate::report::{Outcome, Report, print, say};

type JobId = u64;

struct Job {
    /// An index into the options' tenants.
    tenant: usize,
    path: String,
    failures: u32,
}

pub enum Event {
    Ended(JobId, Result<io::Result<Summary>, JoinError>),
    /// A back-off is over, and this is the file's size now.
    RetryDue(JobId, io::Result<u64>),
}

pub struct Daemon {
    options: Options,
    pool: ThreadPool,
    lanes: Lanes<usize>,
    /// Finds a file's size for a retry. The main pool's threads may all be busy with large files.
    sizer: ThreadPool,
    /// A file is reported when it is taken from here, so that it is reported once.
    jobs: BTreeMap<JobId, Job>,
    last_id: JobId,
    attempts: FuturesUnordered<LocalBoxFuture<'static, Event>>,
    back_offs: FuturesUnordered<LocalBoxFuture<'static, Event>>,
    report: Report,
}

impl Daemon {
    pub fn new(pool: &ThreadPool, options: Options) -> Daemon {
        // Shares choose among the tasks that are in the pool's queue. With a limit above the number
        // of threads, a tenant has a task there even while it is using every thread.
        let limit = options.lane_limit.unwrap_or(options.threads.saturating_mul(2));
        let shares: Vec<u32> = options.tenants.iter().map(|tenant| tenant.share).collect();
        let lanes = pool.lanes(limit, options.backlog);
        let sizer = ThreadPool::builder().name("size").max_threads(4).daemon(true);
        Daemon {
            options,
            pool: pool.clone(),
            lanes: lanes.with_shares(move |tenant: &usize| shares[*tenant]),
            sizer: sizer.build().expect("it is valid"),
            jobs: BTreeMap::new(),
            last_id: 0,
            attempts: FuturesUnordered::new(),
            back_offs: FuturesUnordered::new(),
            report: Report::default(),
        }
    }

    pub fn has_files(&self) -> bool {
        !self.jobs.is_empty()
    }

    pub fn attempts_in_pool(&self) -> usize {
        self.attempts.len()
    }

    pub fn obey(&mut self, command: Command) -> io::Result<()> {
        match command {
            Command::File { tenant, path, size } => self.add(&tenant, path, size)?,
            Command::Pause => self.pool.pause(),
            Command::Resume => self.pool.resume(),
            Command::Status => self.print_status()?,
        }
        Ok(())
    }

    /// Cancel safe. It never returns while there are no files.
    pub async fn next_event(&mut self) -> Event {
        tokio::select! {
            Some(event) = self.attempts.next() => event,
            Some(event) = self.back_offs.next() => event,
            else => std::future::pending().await,
        }
    }

    pub fn handle(&mut self, event: Event) -> io::Result<()> {
        match event {
            Event::RetryDue(id, size) => self.attempt(id, size),
            Event::Ended(id, Ok(Ok(summary))) => self.end(id, Outcome::Done(summary)),
            Event::Ended(id, Ok(Err(error))) => self.retry(id, error),
            Event::Ended(id, Err(error)) if error.is_cancelled() => self.end(id, Outcome::Left),
            Event::Ended(id, Err(error)) => self.end(id, Outcome::Failed(error.to_string())),
        }
    }

    /// Lists the files that are stuck or in a back-off. Returns whether every file was ingested.
    pub fn finish(mut self) -> io::Result<bool> {
        while let Some((&id, _)) = self.jobs.first_key_value() {
            self.end(id, Outcome::Left)?;
        }
        Ok(self.report.finish())
    }

    fn add(&mut self, name: &str, path: String, size: io::Result<u64>) -> io::Result<()> {
        let Some(tenant) = self.options.find_tenant(name) else {
            return self.report.add(name, &path, Outcome::Failed("there is no such tenant".into()));
        };
        self.last_id += 1;
        self.jobs.insert(self.last_id, Job { tenant, path, failures: 0 });
        self.attempt(self.last_id, size)
    }

    fn attempt(&mut self, id: JobId, size: io::Result<u64>) -> io::Result<()> {
        let size = match size {
            Ok(size) => size,
            Err(error) => return self.retry(id, error),
        };
        let job = &self.jobs[&id];
        let path = PathBuf::from(&job.path);
        // Waiting for room in one tenant's lane would hold up the other tenants, and `resume` too.
        let task = self.lanes.task(job.tenant).weight(size);
        match task.try_submit(move || file::ingest(&path, size)) {
            Ok(handle) => {
                let ended = handle.map(move |result| Event::Ended(id, result));
                self.attempts.push(ended.boxed_local());
                Ok(())
            }
            Err(error) => self.end(id, self.refusal(error.reason(), size)),
        }
    }

    fn refusal(&self, reason: RejectReason, size: u64) -> Outcome {
        let budget = self.options.budget;
        match reason {
            RejectReason::Shutdown => Outcome::Left,
            RejectReason::TooHeavy => {
                Outcome::Failed(format!("its {size} bytes are above the budget of {budget} bytes"))
            }
            RejectReason::Saturated => Outcome::Failed("the tenant's backlog is full".into()),
            reason => Outcome::Failed(reason.to_string()),
        }
    }

    /// The back-off is outside the pool, so it holds no thread and none of the budget.
    fn retry(&mut self, id: JobId, error: io::Error) -> io::Result<()> {
        if self.pool.is_shutdown() {
            return self.end(id, Outcome::Left);
        }
        let job = self.jobs.get_mut(&id).expect("the file has not been reported");
        job.failures += 1;
        if job.failures == self.options.attempts {
            return self.end(id, Outcome::Failed(error.to_string()));
        }
        let wait = self.options.back_off.saturating_mul(2u32.saturating_pow(job.failures - 1));
        say(format_args!("{}: {error}; trying again in {wait:?}", job.path));

        let path = PathBuf::from(&job.path);
        let sizer = self.sizer.clone();
        let back_off = async move {
            tokio::time::sleep(wait).await;
            let size = sizer.run(move || file::size(&path)).await;
            Event::RetryDue(id, size.unwrap_or_else(|error| Err(error.into())))
        };
        self.back_offs.push(back_off.boxed_local());
        Ok(())
    }

    fn end(&mut self, id: JobId, outcome: Outcome) -> io::Result<()> {
        let job = self.jobs.remove(&id).expect("the file has not been reported");
        self.report.add(&self.options.tenants[job.tenant].name, &job.path, outcome)
    }

    fn print_status(&self) -> io::Result<()> {
        let stats = self.pool.stats();
        print(format_args!(
            "status paused={} running={} waiting={} retrying={} held={} most_held={}",
            self.pool.is_paused(),
            stats.active,
            stats.queued,
            self.back_offs.len(),
            stats.running_weight,
            file::most_held(),
        ))
    }
}
