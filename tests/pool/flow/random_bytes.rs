//! Seeded random use of readers and writers: bytes arrive whole and in order, or an error says not.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::{Arc, Mutex, mpsc};

use fastrand::Rng;
use surgepool::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_test::task::spawn;
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::support::*;

const CASES: u64 = if cfg!(surgepool_emulated) { 150 } else { 1_500 };

fn content(length: usize) -> Vec<u8> {
    (0..length).map(|n| (n % 251) as u8).collect()
}

/// A device that moves a few bytes at a time, is often interrupted, and may break.
struct Device {
    rng: Rng,
    bytes: Arc<Mutex<Vec<u8>>>,
    /// Bytes that have been written and not flushed.
    unflushed: Vec<u8>,
    calls_left: usize,
}

impl Device {
    fn new(rng: &mut Rng, bytes: &Arc<Mutex<Vec<u8>>>) -> Device {
        let calls_left = if rng.u8(..4) == 0 { rng.usize(..60) } else { usize::MAX };
        Device { rng: rng.fork(), bytes: bytes.clone(), unflushed: Vec::new(), calls_left }
    }

    fn call(&mut self, most: usize) -> io::Result<usize> {
        match (self.calls_left.checked_sub(1), self.rng.u8(..8)) {
            (None, 0..4) => Err(ErrorKind::BrokenPipe.into()),
            (None, _) => boom(),
            (_, 0) => Err(ErrorKind::Interrupted.into()),
            (Some(left), _) => {
                self.calls_left = left;
                Ok(self.rng.usize(1..40).min(most))
            }
        }
    }
}

impl Read for Device {
    fn read(&mut self, space: &mut [u8]) -> io::Result<usize> {
        let count = self.call(space.len())?;
        let mut bytes = self.bytes.lock().unwrap();
        let count = count.min(bytes.len());
        space[..count].copy_from_slice(bytes.drain(..count).as_slice());
        Ok(count)
    }
}

impl Write for Device {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.call(bytes.len()).inspect(|count| self.unflushed.extend(&bytes[..*count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.call(0).map(|_| self.bytes.lock().unwrap().append(&mut self.unflushed))
    }
}

fn pool(rng: &mut Rng) -> ThreadPool {
    let pool = sized(0, rng.usize(1..3)).spin(rng.bool()).build().unwrap();
    reconfigure(&pool, |config| {
        config.queue_capacity = rng.bool().then_some(0);
        config.cpu_limit = rng.bool().then_some(1);
    });
    pool
}

/// Now and then adds other work, or shuts the pool down. Returns whether it was stopped.
fn disturb(pool: &ThreadPool, rng: &mut Rng) -> bool {
    match rng.u16(..400) {
        0 => pool.shutdown(),
        1 => return (pool.shutdown_now(), true).1,
        2..60 => drop(pool.try_submit(std::thread::yield_now)),
        _ => {}
    }
    false
}

/// Sometimes gives up on a future after one poll.
fn drive<F: Future>(rng: &mut Rng, future: F) -> Option<F::Output> {
    if rng.u8(..3) > 0 {
        return Some(wait(future));
    }
    match spawn(future).poll() {
        std::task::Poll::Ready(output) => Some(output),
        std::task::Poll::Pending => None,
    }
}

#[test]
fn a_reader_gives_every_byte_in_order_or_ends_with_errors() {
    for seed in 0..CASES {
        let mut rng = Rng::with_seed(seed);
        let (pool, expected) = (pool(&mut rng), content(rng.usize(..1_500)));
        let device = Device::new(&mut rng, &Arc::new(Mutex::new(expected.clone())));
        let may_break = device.calls_left != usize::MAX;
        let (reader, mut read) = (pool.reader(rng.usize(1..300), device), Vec::new());
        let mut reader = if rng.bool() { reader } else { reader.read_ahead() };
        loop {
            disturb(&pool, &mut rng);
            let mut space = vec![0; rng.usize(1..100)];
            match drive(&mut rng, reader.read(&mut space)) {
                Some(Ok(0)) => break assert_eq!(read, expected, "seed {seed}"),
                Some(Ok(count)) => read.extend(&space[..count]),
                Some(Err(_)) => {
                    assert!(
                        expected.starts_with(&read) && (may_break || pool.is_shutdown()),
                        "seed {seed}"
                    );
                    break assert!(wait(reader.read(&mut space)).is_err(), "seed {seed}");
                }
                None => {}
            }
        }
        finish(&pool);
    }
}

/// Gives a packet, an end or an error for each read, and discards what does not fit.
struct Packets {
    answers: std::vec::IntoIter<Result<Vec<u8>, ErrorKind>>,
    least_space: usize,
    reads: Count,
}

impl Read for Packets {
    fn read(&mut self, space: &mut [u8]) -> io::Result<usize> {
        assert!(space.len() >= self.least_space);
        self.reads.add();
        Read::read(&mut self.answers.next().unwrap_or(Ok(Vec::new()))?.as_slice(), space)
    }
}

#[test]
fn a_reader_keeps_packets_whole_and_on_demand_passes_on_each_answer_once() {
    for seed in 0..CASES / 3 {
        let mut rng = Rng::with_seed(seed);
        let buffer = [rng.usize(1..300), rng.usize(60_000..400_000)][rng.usize(..2)];
        let (pool, is_on_demand, least_space) = (pool(&mut rng), rng.bool(), buffer.min(65_536));
        let answer = |n: u8| match rng.u8(..8) {
            0 if is_on_demand => Err(ErrorKind::TimedOut),
            1 if is_on_demand => Ok(Vec::new()),
            2..5 => Ok(vec![n; rng.usize(1..=least_space)]),
            _ => Ok(vec![n; rng.usize(1..=least_space.min(50))]),
        };
        let (answers, reads) = (Vec::from_iter((0..20).map(answer)), Count::new());
        let device =
            Packets { answers: answers.clone().into_iter(), least_space, reads: reads.clone() };
        let (mut reader, mut space) = (pool.reader(buffer, device), vec![0; least_space]);
        if is_on_demand {
            for (index, expected) in answers.into_iter().enumerate() {
                let count = std::iter::repeat_with(|| drive(&mut rng, reader.read(&mut space)))
                    .find_map(|finished| finished.map(|count| count.map_err(|error| error.kind())));
                let read = count.unwrap().map(|count| space[..count].to_vec());
                assert!(read == expected && reads.get() == index + 1, "seed {seed}");
            }
        } else {
            let mut read = Vec::new();
            wait(reader.read_ahead().read_to_end(&mut read)).unwrap();
            assert!(read == Vec::from_iter(answers.into_iter().flatten()).concat(), "seed {seed}");
        }
        finish(&pool);
    }
}

/// Takes all that it is given, and reports how much that was.
struct Records(mpsc::Sender<usize>);

impl Write for Records {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send(bytes.len()).unwrap();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_writer_never_splits_a_write_that_fits_and_merges_only_up_to_4096_bytes() {
    for seed in 0..CASES / 3 {
        let mut rng = Rng::with_seed(seed);
        let buffer = [rng.usize(1..300), rng.usize(60_000..400_000)][rng.usize(..2)];
        let (pool, (sender, calls)) = (pool(&mut rng), mpsc::channel());
        let (mut writer, mut ends) = (pool.writer(buffer, Records(sender)), vec![0]);
        for _ in 0..30 {
            let lengths = [buffer, rng.usize(1..=buffer), 1, rng.usize(1..4_000), 2 * buffer];
            let record = vec![0; lengths[rng.usize(..5)]];
            if let Some(count) = drive(&mut rng, writer.write(&record)).map(Result::unwrap) {
                assert!(count == record.len() || record.len() > buffer, "seed {seed}");
                ends.push(ends.last().unwrap() + count);
            }
        }
        drop(wait(writer.into_inner()).unwrap());
        let mut total = 0;
        for call in calls {
            total += call;
            assert!(call <= buffer && ends.contains(&total), "seed {seed}");
            let is_one_write = ends.windows(2).any(|write| write == [total - call, total]);
            assert!(call <= 4_096 || is_one_write, "seed {seed}");
        }
        assert_eq!(ends.last(), Some(&total), "seed {seed}");
        finish(&pool);
    }
}

struct Losses(Count);

impl<S: Subscriber> Layer<S> for Losses {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if event.fields().any(|field| field.name() == "from") {
            self.0.add();
        }
    }
}

#[test]
fn a_writer_writes_every_byte_that_it_accepted_in_order_or_says_that_it_did_not() {
    // The subscriber is for the whole process.
    alone(|| {
        let logged = Count::new();
        tracing::subscriber::set_global_default(
            tracing_subscriber::registry().with(Losses(logged.clone())),
        )
        .unwrap();
        for seed in 0..CASES {
            let mut rng = Rng::with_seed(seed);
            let (pool, bytes, written) =
                (pool(&mut rng), content(rng.usize(..1_500)), Arc::default());
            let device = Device::new(&mut rng, &written);
            let (mut may_lose, logged_before) = (device.calls_left != usize::MAX, logged.get());
            let (mut writer, mut accepted, mut has_failed) =
                (pool.writer(rng.usize(1..300), device), 0, false);
            while accepted < bytes.len() && !has_failed {
                may_lose |= disturb(&pool, &mut rng);
                let next = &bytes[accepted..bytes.len().min(accepted + rng.usize(1..100))];
                let result = match rng.u8(..8) {
                    0 => drive(&mut rng, writer.flush()).map(|done| {
                        done.map(|()| {
                            assert_eq!(written.lock().unwrap().len(), accepted, "seed {seed}")
                        })
                    }),
                    _ => drive(&mut rng, writer.write(next))
                        .map(|done| done.map(|count| accepted += count)),
                };
                has_failed = result.is_some_and(|result| result.is_err());
            }
            match rng.bool() {
                true => {
                    has_failed |=
                        drive(&mut rng, writer.into_inner()).is_some_and(|inner| inner.is_err())
                }
                false => drop(writer),
            }
            assert!(!has_failed || may_lose || pool.is_shutdown(), "seed {seed}");
            finish(&pool);
            let (written, is_logged) = (written.lock().unwrap(), logged.get() > logged_before);
            assert!(bytes.starts_with(&written), "seed {seed}");
            assert!(
                written.len() >= accepted || has_failed || is_logged,
                "seed {seed} lost bytes in silence"
            );
            assert!(written.len() >= accepted || may_lose, "seed {seed} lost bytes for no reason");
        }
    });
}
