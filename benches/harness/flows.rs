//! The rows for lanes and for streams out of blocking code.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use futures::stream;
use surgepool::{Lanes, ThreadPool};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::spawn_blocking;

use super::rows::{Kind, Row};
use super::sample::Sample;
use super::services::{Run, Tokio, behind, style, sum};
use super::workloads::{Pool, Reply, measure};

/// How many keys a service has.
pub struct Keys(u64);

impl Keys {
    fn new(row: &Row) -> Keys {
        let Kind::Lanes { keys } = row.kind else { panic!("{} has no keys", row.name) };
        Keys(keys)
    }

    /// Each thread takes them in turn, so that choosing one shares no memory.
    fn next(&self) -> u64 {
        thread_local!(static TURN: Cell<u64> = const { Cell::new(0) });
        TURN.replace(TURN.get() + 1) % self.0
    }
}

type Semaphores = Mutex<HashMap<u64, Arc<Semaphore>>>;

style!(
    pub InLanes((Lanes<u64>, Keys) = |row| (ThreadPool::fixed(row.threads).lanes(1, 64), Keys::new(row))),
    |(lanes, keys), f| lanes.task(keys.next()).run(f)
);
// It never removes a key, which flatters it.
style!(pub PerKey((Semaphores, Keys) = |row| (Mutex::default(), Keys::new(row))), |(all, keys), f| {
    let one = || Arc::new(Semaphore::new(1));
    let room = Arc::clone(all.lock().unwrap().entry(keys.next()).or_insert_with(one));
    async move { behind(&room, f).await }
});

pub fn buffer(row: &Row) -> usize {
    let Kind::Stream { buffer } = row.kind else { panic!("{} has no buffer", row.name) };
    buffer
}

pub fn items(scale: u64) -> impl Iterator<Item = u64> + Send {
    (0..100_000 * scale).map(|_| 1)
}

pub fn streamed(row: &Row) -> Sample {
    let buffer = buffer(row);
    measure(row, move |pool: Arc<Run>, scale| sum(pool.0.stream(buffer, items(scale))))
}

pub fn produced(row: &Row) -> Sample {
    let buffer = buffer(row);
    measure(row, move |pool: Arc<Run>, scale| {
        sum(pool.0.produce(buffer, move |out| items(scale).try_for_each(|item| out.send(item))))
    })
}

pub fn sent(row: &Row) -> Sample {
    let buffer = buffer(row);
    measure(row, move |_: Arc<Tokio>, scale| {
        let (sender, mut receiver) = mpsc::channel(buffer);
        spawn_blocking(move || items(scale).try_for_each(|item| sender.blocking_send(item)));
        sum(stream::poll_fn(move |cx| receiver.poll_recv(cx)))
    })
}
