//! A server's light endpoints beside its logins, under open-loop load:
//! `[ROW...] [--samples=N] [--millis=N] [--servers=A,B]`.
//! With every row and every server, it also draws `benches/charts/server.svg`.
//!
//! The *tuned* rival is tokio with a permit for each CPU around the hashing alone. The *own pool*
//! rival hashes on a fixed pool with a thread for each CPU, and leaves the rest to tokio. Linux
//! only, since CPU time and peak memory come from `/proc`.

mod chart;
mod common;

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{array, env, fs, thread};

use argon2::Argon2;
use axum::Router;
use axum::routing::get;
use common::*;
use surgepool::ThreadPool;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

const SERVERS: [&str; 4] = ["surgepool", "own pool", "tuned", "tokio"];
const LIGHT: [&str; 3] = ["/health", "/file", "/sql"];
const LIGHT_GAP: Duration = Duration::from_millis(5);

#[derive(Clone, Copy)]
enum Logins {
    /// At random times, to fill this share of the CPUs.
    Share(f64),
    /// This many clients, each of which waits for its answer.
    AtOnce(usize),
}

const ROWS: [(&str, Logins); 3] =
    [("50%", Logins::Share(0.5)), ("80%", Logins::Share(0.8)), ("32 at once", Logins::AtOnce(32))];

/// Of a sample. On a busy host only short ones are ever left undisturbed.
fn length() -> Duration {
    Duration::from_millis(number("--millis=").unwrap_or(4_000) as u64)
}

fn chosen_servers() -> Vec<&'static str> {
    let known = |name: &str| {
        let server = SERVERS.into_iter().find(|server| *server == name);
        server.unwrap_or_else(|| panic!("--servers has {name:?}, but the servers are {SERVERS:?}"))
    };
    let list = |arg: String| Some(arg.strip_prefix("--servers=")?.split(',').map(known).collect());
    let chosen: Vec<_> = env::args().find_map(list).unwrap_or(SERVERS.to_vec());
    // The chart's legend is in the order of `SERVERS`.
    SERVERS.into_iter().filter(|server| chosen.contains(server)).collect()
}

fn hash() -> usize {
    let mut key = [0; 32];
    Argon2::default().hash_password_into(b"correct horse", b"a pinch of salt", &mut key).unwrap();
    key[0].into()
}

#[tokio::main]
async fn serve(name: &str) {
    let is_ours = name == "surgepool";
    let permits =
        Arc::new(Semaphore::new(if name == "tuned" { cpus() } else { Semaphore::MAX_PERMITS }));
    let own_pool = (name == "own pool").then(|| ThreadPool::fixed(cpus()));
    let log_in = async move || {
        if let Some(pool) = &own_pool {
            return pool.submit(hash).await.unwrap().to_string();
        }
        let _permit = permits.acquire().await;
        blocking(is_ours, hash).await.to_string()
    };
    let app = Router::new()
        .route("/health", get(async || "ok"))
        .route("/file", get(async move || blocking(is_ours, read_file).await.to_string()))
        .route("/sql", get(async move || blocking(is_ours, || query(1)).await.to_string()))
        .route("/login", get(log_in));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    println!("{}", listener.local_addr().unwrap());
    axum::serve(listener, app).await.unwrap();
}

struct Server(Child);

impl Server {
    fn read(&self, file: &str) -> String {
        fs::read_to_string(format!("/proc/{}/{file}", self.0.id())).unwrap()
    }

    /// User and system time, including that of threads that have ended.
    fn cpu_seconds(&self) -> f64 {
        let stat = self.read("stat");
        // The fields are counted from the end of the name, which may contain spaces.
        let fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
        let ticks: f64 = fields.skip(11).take(2).map(|field| field.parse::<f64>().unwrap()).sum();
        // SAFETY: `sysconf` has no preconditions.
        ticks / unsafe { libc::sysconf(libc::_SC_CLK_TCK) } as f64
    }

    fn peak_mib(&self) -> f64 {
        let status = self.read("status");
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1024.0
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop((self.0.kill(), self.0.wait()));
    }
}

/// Connections that are kept alive, and opened as they are needed.
#[derive(Clone)]
struct Client(SocketAddr, Arc<Mutex<Vec<TcpStream>>>);

impl Client {
    /// Milliseconds from when the request was due, so a starved client flatters no server.
    async fn get(self, path: &str, due: Instant) -> f64 {
        let idle = self.1.lock().unwrap().pop();
        let mut stream = match idle {
            Some(stream) => stream,
            None => TcpStream::connect(self.0).await.unwrap(),
        };
        let request = format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n");
        stream.write_all(request.as_bytes()).await.unwrap();
        // A response this short is written, and so arrives, in one piece.
        let mut response = [0; 512];
        let length = stream.read(&mut response).await.unwrap();
        assert!(response[..length].starts_with(b"HTTP/1.1 200"));
        self.1.lock().unwrap().push(stream);
        due.elapsed().as_secs_f64() * 1e3
    }

    async fn open_loop(self, path: &'static str, mut gap: impl FnMut() -> Duration) -> Vec<f64> {
        let (mut requests, mut due) = (JoinSet::new(), Instant::now());
        let end = due + length();
        while due < end {
            tokio::time::sleep_until(due.into()).await;
            requests.spawn(self.clone().get(path, due));
            due += gap();
        }
        requests.join_all().await
    }

    async fn closed_loop(self) -> Vec<f64> {
        let (mut times, end) = (Vec::new(), Instant::now() + length());
        while Instant::now() < end {
            times.push(self.clone().get("/login", Instant::now()).await);
        }
        times
    }

    async fn logins(self, logins: Logins, hash_time: Duration) -> Vec<f64> {
        match logins {
            Logins::AtOnce(count) => {
                let clients: JoinSet<_> = (0..count).map(|_| self.clone().closed_loop()).collect();
                clients.join_all().await.concat()
            }
            Logins::Share(share) => {
                // Every server gets the same arrivals.
                let (mean, mut random) =
                    (hash_time.div_f64(share * cpus() as f64), fastrand::Rng::with_seed(1));
                self.open_loop("/login", move || mean.mul_f64(-(1.0 - random.f64()).ln())).await
            }
        }
    }
}

/// Each light endpoint's p99, the logins' p50 and p99, and the server's CPU time and peak memory.
#[tokio::main(flavor = "current_thread")]
async fn sample(name: &str, logins: Logins, hash_time: Duration) -> [f64; 7] {
    let mut command = Command::new(env::current_exe().unwrap());
    let mut server =
        Server(command.args(["--serve", name]).stdout(Stdio::piped()).spawn().unwrap());
    let address = BufReader::new(server.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let client = Client(address.parse().unwrap(), Arc::default());
    let [health, file, sql] = LIGHT.map(|path| client.clone().open_loop(path, || LIGHT_GAP));
    let (health, file, sql, login) =
        tokio::join!(health, file, sql, client.clone().logins(logins, hash_time));
    let p50 = median(login.iter().copied());
    let [a, b, c, p99] = [health, file, sql, login].map(|times| percentile(times.into_iter(), 99));
    [a, b, c, p50, p99, server.cpu_seconds(), server.peak_mib()]
}

/// With every CPU hashing, since they share memory bandwidth.
fn hash_time() -> Duration {
    let start = Instant::now();
    thread::scope(|scope| {
        (0..cpus()).for_each(|_| drop(scope.spawn(|| (0..20).map(|_| hash()).sum::<usize>())))
    });
    start.elapsed() / 20
}

fn main() {
    if let Some(name) = env::args().skip_while(|arg| arg != "--serve").nth(1) {
        return serve(&name);
    }
    let servers = chosen_servers();
    create_files();
    let hash_time = quiet::quietly(|_| Some(hash_time()));
    println!("A hash takes {hash_time:.0?}.\n");
    println!(
        "| Logins | Server | Health | File | SQL | Login p50 | Login p99 | CPU, s | Peak MiB |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|--:|--:|");
    let mut groups = Vec::new();
    for (row, logins) in ROWS.into_iter().filter(|(row, _)| is_chosen(row)) {
        let turns = in_turns(samples(5), &servers, |name| sample(name, logins, hash_time));
        let slowest = |[health, file, sql, ..]: [f64; 7]| health.max(file).max(sql);
        let bar = |at: usize| median(turns.iter().map(|turn| slowest(turn[at])));
        groups.push((row, (0..servers.len()).map(bar).collect()));
        for (index, name) in servers.iter().enumerate() {
            let [a, b, c, p50, p99, cpu, peak] =
                array::from_fn(|at| median(turns.iter().map(|turn| turn[index][at])));
            print!("| {row} | {name} | {a:.1} | {b:.1} | {c:.1} ");
            println!("| {p50:.0} | {p99:.0} | {cpu:.2} | {peak:.0} |");
        }
    }
    if groups.len() == ROWS.len() && servers == SERVERS {
        let title = "p99 of the slowest light endpoint, as the logins grow";
        let svg = chart::bars(title, &SERVERS, " ms", &[1.0, 10.0, 100.0, 1_000.0], &groups);
        fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/../charts/server.svg"), svg).unwrap();
    }
}
