//! Where the blocking work goes: one pool for the CPU, and one for the database.

use std::path::PathBuf;
use std::time::Duration;

use rusqlite::Connection;
use surgepool::{Config, ConfigError, ThreadPool, WorkerLocal};

use crate::db;
use crate::error::Error;

const QUERY_LIMIT: Duration = Duration::from_secs(60);

/// What the handlers need. The overload benchmark implements it on `spawn_blocking` too.
pub trait Blocking: Clone + Send + Sync + 'static {
    fn compute<T: Send + 'static>(
        &self,
        f: impl FnOnce() -> T + Send + 'static,
    ) -> impl Future<Output = Result<T, Error>> + Send;

    fn query<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> impl Future<Output = Result<T, Error>> + Send;
}

#[derive(Clone)]
pub struct Pools {
    cpu: ThreadPool,
    db: ThreadPool,
    connection: WorkerLocal<Connection, rusqlite::Error>,
}

impl Pools {
    pub fn new(database: PathBuf) -> Result<Pools, ConfigError> {
        // A thread a CPU, and a queue that is at most four hashes deep for each.
        let cpus = Config::default().max_threads;
        Ok(Pools {
            cpu: ThreadPool::builder().name("cpu").queue_capacity(4 * cpus).build()?,
            db: ThreadPool::builder().name("db").max_threads(4).queue_capacity(64).build()?,
            connection: WorkerLocal::new(move || db::open(&database)),
        })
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

// `try_submit` turns a full pool into a 503. When a client goes, axum drops its handler, and
// `abort_on_drop` cancels or interrupts the task.
impl Blocking for Pools {
    async fn compute<T: Send + 'static>(
        &self,
        f: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Error> {
        Ok(self.cpu.try_submit(f)?.abort_on_drop().await?)
    }

    async fn query<T: Send + 'static>(
        &self,
        f: impl FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let handle = self.db.task().timeout(QUERY_LIMIT).try_submit(self.connection.lend(f))?;
        // The three layers are the pool, opening the connection, and the query.
        Ok(handle.abort_on_drop().await???)
    }
}
