//! Sign-ups at three times the server's capacity: on surgepool, and on `spawn_blocking` with and
//! without semaphores.
//!
//! Linux only, since peak memory comes from `/proc`.

#[path = "../tests/client/mod.rs"]
mod client;

use std::cell::RefCell;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use client::Server;
use rusqlite::Connection;
use surgepool_server::error::Error;
use surgepool_server::pools::Blocking;
use surgepool_server::{db, routes};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

const OVERLOAD: f64 = 3.0;
const SECONDS: f64 = 4.0;
/// How long a client would wait.
const PATIENCE: Duration = Duration::from_secs(1);
const SERVERS: [&str; 4] = ["surgepool", "semaphore", "semaphore-and-limit", "spawn_blocking"];
const MOST_REQUESTS: u32 = 2_000;
const TURNS: usize = 3;
/// With no semaphore, 512 hashes run at once and take about 15 GiB.
const MIB_FOR_UNLIMITED: u64 = 18 * 1024;

#[derive(Clone)]
struct Plain {
    database: PathBuf,
    /// Hashes that may run at once.
    running: Arc<Semaphore>,
    /// Hashes that may run or wait. The next is refused.
    admitted: Arc<Semaphore>,
}

impl Plain {
    fn new(name: &str, database: PathBuf) -> Plain {
        let (cpus, any) = (thread::available_parallelism().unwrap().get(), Semaphore::MAX_PERMITS);
        let limits = match name {
            "semaphore" => [cpus, any],
            "semaphore-and-limit" => [cpus, 5 * cpus],
            _ => [any, any],
        };
        let [running, admitted] = limits.map(|permits| Arc::new(Semaphore::new(permits)));
        Plain { database, running, admitted }
    }
}

thread_local!(static CONNECTION: RefCell<Option<Connection>> = const { RefCell::new(None) });

impl Blocking for Plain {
    async fn compute<T: Send + 'static>(
        &self,
        _: String,
        f: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Error> {
        let _admitted = self.admitted.try_acquire().map_err(|_| Error::Busy)?;
        let permit = self.running.clone().acquire_owned().await.map_err(Error::internal)?;
        let task = move || {
            let _permit = permit;
            f()
        };
        spawn_blocking(task).await.map_err(Error::internal)
    }

    async fn query<T: Send + 'static>(
        &self,
        _: &'static str,
        f: impl FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let path = self.database.clone();
        let query = move |slot: &mut Option<Connection>| match slot {
            Some(connection) => f(connection),
            None => f(slot.insert(db::open(&path)?)),
        };
        Ok(spawn_blocking(|| CONNECTION.with_borrow_mut(query))
            .await
            .map_err(Error::internal)??)
    }
}

#[tokio::main]
async fn serve_plainly(name: &str, database: PathBuf) {
    db::create_schema(&db::open(&database).unwrap()).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    println!("listening on http://{}", listener.local_addr().unwrap());
    axum::serve(listener, routes::router(Plain::new(name, database))).await.unwrap();
}

fn start(name: &str) -> Server {
    let mut plain = Command::new(env::current_exe().unwrap());
    plain.args(["--serve", name]);
    let pooled = Command::new(env!("CARGO_BIN_EXE_surgepool-server"));
    Server::start(if name == "surgepool" { pooled } else { plain }, name)
}

/// Sign-ups a second, with two clients a CPU that each wait for their answer.
fn capacity() -> f64 {
    let (server, begun) = (&start("surgepool"), Instant::now());
    let clients = 2 * thread::available_parallelism().unwrap().get();
    thread::scope(|scope| {
        for client in 0..clients {
            let sign_up =
                move |n| assert_eq!(server.sign_up(&format!("{client}-{n}")).unwrap(), 201);
            scope.spawn(move || (0..40).for_each(sign_up));
        }
    });
    40.0 * clients as f64 / begun.elapsed().as_secs_f64()
}

/// Latency counts from when a request was due, so a starved client does not flatter the server.
fn overload(name: &str, rate: f64) {
    let (server, begun) = (&start(name), Instant::now());
    let answers: Vec<_> = thread::scope(|scope| {
        let send = |n: u32| {
            let due = Duration::from_secs_f64(f64::from(n) / rate);
            thread::sleep(due.saturating_sub(begun.elapsed()));
            scope
                .spawn(move || (server.sign_up(&n.to_string()).unwrap_or(0), begun.elapsed() - due))
        };
        let requests: Vec<_> = (0..MOST_REQUESTS.min((rate * SECONDS) as u32)).map(send).collect();
        requests.into_iter().map(|request| request.join().unwrap()).collect()
    });
    let summary = |status: u16| -> (usize, u128) {
        let mut times: Vec<Duration> =
            answers.iter().filter(|answer| answer.0 == status).map(|answer| answer.1).collect();
        times.sort();
        (times.len(), times.get(times.len() * 99 / 100).map_or(0, Duration::as_millis))
    };
    let ((created, created_p99), (refused, refused_p99)) = (summary(201), summary(503));
    let in_time =
        answers.iter().filter(|(status, time)| *status == 201 && *time <= PATIENCE).count();
    let peak = read_mib(&format!("/proc/{}/status", server.process.id()), "VmHWM:");
    println!(
        "{name:<20} 201: {created:>4}, {in_time:>4} in time, p99 {created_p99:>5} ms   \
         503: {refused:>4}, p99 {refused_p99:>5} ms   other: {}   peak {peak} MiB",
        answers.len() - created - refused
    );
}

fn read_mib(file: &str, field: &str) -> u64 {
    let text = fs::read_to_string(file).unwrap();
    let value = text.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    value.trim_end_matches("kB").trim().parse::<u64>().unwrap() / 1024
}

fn main() {
    if let Some(name) = env::args().skip_while(|arg| arg != "--serve").nth(1) {
        return serve_plainly(&name, env::var_os("DATABASE").unwrap().into());
    }
    let capacity = capacity();
    println!("capacity {capacity:.0}/s; offering {:.0}/s for {SECONDS} s", capacity * OVERLOAD);
    for name in SERVERS.repeat(TURNS) {
        let available = read_mib("/proc/meminfo", "MemAvailable:");
        if name == "spawn_blocking" && available < MIB_FOR_UNLIMITED {
            println!(
                "{name:<20} skipped: it needs {MIB_FOR_UNLIMITED} MiB, and {available} are free"
            );
        } else {
            overload(name, capacity * OVERLOAD);
        }
    }
}
