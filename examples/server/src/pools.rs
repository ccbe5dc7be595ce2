//! Where the blocking work goes: one pool for hashing, one for the database, and the runtime's own
//! pool for the rest.

use std::path::PathBuf;
use std::time::Duration;

use futures::{Stream, StreamExt};
use rusqlite::Connection;
use surgepool::{ConfigError, Lanes, RejectReason, ThreadPool, WorkerLocal};

use crate::db;
use crate::error::Error;

/// About the time of one hash.
const HASH_DELAY: Duration = Duration::from_millis(40);
const QUERY_LIMIT: Duration = Duration::from_secs(60);
const STUCK_AFTER: Duration = Duration::from_secs(2);
const PAGE: u32 = 256;

/// What the handlers need. The overload benchmark implements it on `spawn_blocking` too.
pub trait Blocking: Clone + Send + Sync + 'static {
    fn compute<T: Send + 'static>(
        &self,
        account: String,
        f: impl FnOnce() -> T + Send + 'static,
    ) -> impl Future<Output = Result<T, Error>> + Send;

    fn query<T: Send + 'static>(
        &self,
        name: &'static str,
        f: impl FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> impl Future<Output = Result<T, Error>> + Send;
}

#[derive(Clone)]
pub struct Pools {
    cpu: ThreadPool,
    accounts: Lanes<String>,
    db: ThreadPool,
    connection: WorkerLocal<Connection, rusqlite::Error>,
}

impl Pools {
    pub fn new(database: PathBuf) -> Result<Pools, ConfigError> {
        // A thread a CPU. The delay bounds the queue, so it needs no capacity.
        let cpu =
            ThreadPool::builder().name("cpu").target_delay(HASH_DELAY).profile(true).build()?;
        // An account has one hash in progress and two waiting, at most.
        let accounts = cpu.lanes(1, 2);
        let db = ThreadPool::builder()
            .name("db")
            .max_threads(4)
            .queue_capacity(64)
            .profile(true)
            .on_stuck_task(STUCK_AFTER, |task| eprintln!("stuck query: {task}"))
            .build()?;
        Ok(Pools { cpu, accounts, db, connection: WorkerLocal::new(move || db::open(&database)) })
    }

    /// Every name, a page at a time. Each page is a query of its own, so a slow client holds neither
    /// a thread nor a transaction.
    pub fn export(&self) -> impl Stream<Item = Result<Vec<String>, Error>> + Unpin + use<> {
        let (connection, mut last) = (self.connection.clone(), Some(String::new()));
        let pages = std::iter::from_fn(move || {
            let after = last.take()?;
            let page = connection.with(|c| db::names_after(c, &after, PAGE)).and_then(|page| page);
            last = page.as_ref().ok().and_then(|names| names.last().cloned());
            Some(page)
        });
        self.db.stream(4, pages).map(|page| Ok(page??))
    }

    /// Runs `chore` and a checkpoint now and then, until shutdown.
    pub fn start_upkeep(&self, chore: impl Fn() + Send + 'static) {
        let connection = self.connection.clone();
        let upkeep = move || {
            chore();
            if let Ok(Err(error)) | Err(error) = connection.with(|c| db::checkpoint(c)) {
                eprintln!("checkpoint failed: {error}");
            }
        };
        let period = Duration::from_secs(5);
        self.db.task().name("upkeep").schedule_with_fixed_delay(Duration::ZERO, period, upkeep);
    }

    /// False while hashes are being shed.
    pub fn is_ready(&self) -> bool {
        !self.cpu.stats().overloaded
    }

    /// For each pool, a line of stats and then a line for each kind of work.
    pub fn profile(&self) -> String {
        let lines = |pool: ThreadPool| {
            let kinds = pool.profile().into_iter().map(|kind| kind.to_string());
            let lines = [pool.stats().to_string()].into_iter().chain(kinds);
            lines.map(move |line| format!("{}: {line}\n", pool.name()))
        };
        let own = [self.cpu.clone(), self.db.clone()];
        surgepool::task::pools().into_iter().chain(own).flat_map(lines).collect()
    }

    /// Whether both pools ended in time.
    pub async fn shut_down(&self) -> bool {
        let mut is_clean = true;
        for (name, pool) in [("cpu", &self.cpu), ("db", &self.db)] {
            let report =
                pool.shutdown_gracefully(Duration::from_secs(5), Duration::from_secs(5)).await;
            for task in &report.stuck {
                eprintln!("{name}: {task} did not stop");
            }
            eprintln!("{name}: {}", pool.stats());
            is_clean &= report.terminated;
        }
        is_clean
    }
}

// When a client goes, axum drops its handler, and `abort_on_drop` cancels or interrupts the task.
impl Blocking for Pools {
    async fn compute<T: Send + 'static>(
        &self,
        account: String,
        f: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Error> {
        match self.accounts.task(account).try_submit(f) {
            // Under overload any account with a backlog is refused, which is no fault of its own.
            Err(refused) if refused.reason() == RejectReason::Saturated && self.is_ready() => {
                Err(Error::AccountBusy)
            }
            submitted => Ok(submitted?.abort_on_drop().await?),
        }
    }

    async fn query<T: Send + 'static>(
        &self,
        name: &'static str,
        f: impl FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let task = self.db.task().name(name).kind(name).timeout(QUERY_LIMIT);
        let handle = task.try_submit(self.connection.lend(f))?;
        // The three layers are the pool, opening the connection, and the query.
        Ok(handle.abort_on_drop().await???)
    }
}
