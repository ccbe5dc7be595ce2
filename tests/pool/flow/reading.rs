//! `reader`: bytes out of a blocking `Read`.

use std::io::{self, ErrorKind, Read};
use std::pin::Pin;
use std::task::Poll;

use futures::future;
use surgepool::*;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};
use tokio_test::task::spawn;

use crate::support::*;

pub struct ReadFn<F>(pub F);

impl<F: FnMut(&mut [u8]) -> io::Result<usize>> Read for ReadFn<F> {
    fn read(&mut self, space: &mut [u8]) -> io::Result<usize> {
        (self.0)(space)
    }
}

#[test]
fn any_number_of_readers_share_one_thread_and_give_lines() {
    let pool = bounded(1, 0).build().unwrap();
    let count_lines = async |n: usize| {
        let (mut lines, mut count) =
            (pool.reader(7, io::Cursor::new("a line\n".repeat(n))).lines(), 0);
        while let Some(line) = lines.next_line().await.unwrap() {
            count += usize::from(line == "a line");
        }
        count
    };
    assert!(wait(future::join_all((0..50).map(count_lines))).into_iter().eq(0..50));
}

#[test]
fn it_reads_ahead_by_its_buffer_and_then_gives_its_thread_back() {
    // It stops when less than 64 KiB of the buffer is free, or less than all of a smaller buffer.
    for (buffer, each, ahead) in [(100, 30, 30), (100, 100, 100), (65_536 + 100, 30, 120)] {
        let (pool, given) = (ThreadPool::single(), Log::new());
        let log = given.clone();
        let endless = ReadFn(move |_: &mut [u8]| Ok(each).inspect(|n| log.push(*n)));
        let mut reader = pool.reader(buffer, endless).read_ahead();
        assert_eq!(pool.stats().accepted, 0);
        wait(reader.fill_buf()).unwrap();
        wait(pool.idle());
        assert_eq!(given.get().iter().sum::<usize>(), ahead);
    }
}

#[test]
fn on_demand_it_makes_one_read_each_time_that_its_caller_runs_out() {
    let (pool, reads) = (ThreadPool::single(), Count::new());
    let count = reads.clone();
    let endless = ReadFn(move |_: &mut [u8]| Ok((count.add(), 2).1));
    let mut reader = pool.reader(1 << 20, endless);
    assert_eq!(wait(reader.read(&mut [])).unwrap(), 0);
    for expected in [1, 1, 2, 2, 3] {
        wait(reader.read_u8()).unwrap();
        wait(pool.idle());
        assert_eq!(reads.get(), expected);
    }
}

#[test]
fn on_demand_an_end_and_an_error_come_once_each_and_a_panic_for_good() {
    let answers =
        [Ok(0), Ok(1), Err(ErrorKind::TimedOut), Ok(0), Err(ErrorKind::Interrupted), Ok(2)];
    let mut script = answers.into_iter();
    let inner = ReadFn(move |_: &mut [u8]| Ok(script.next().unwrap_or_else(|| boom())?));
    let mut reader = ThreadPool::single().reader(9, inner);
    let seen = [(); 7].map(|()| wait(reader.read(&mut [0; 9])).map_err(|error| error.kind()));
    let panic = Err(ErrorKind::Other);
    assert_eq!(seen, [Ok(0), Ok(1), Err(ErrorKind::TimedOut), Ok(0), Ok(2), panic, panic]);
}

#[test]
fn on_demand_a_refusal_and_an_interrupt_are_errors_for_good() {
    let pool = ThreadPool::single();
    let ends_early = ReadFn(|_: &mut [u8]| Ok((interrupt::sleep(HOUR), 0).1));
    let mut readers = [pool.reader(9, ends_early), pool.reader(9, &b"x"[..])];
    assert!(spawn(readers[0].read_u8()).poll().is_pending());
    until(|| pool.stats().active == 1);
    pool.shutdown_now();
    for reader in &mut readers {
        assert!((0..3).all(|_| wait(reader.read(&mut [0])).is_err()));
    }
}

#[test]
fn a_reader_that_has_begun_can_read_ahead_and_loses_nothing() {
    let (pool, bytes) = (ThreadPool::single(), Vec::from_iter((0..1 << 20).map(|n| n as u8)));
    let mut reader = pool.reader(200_000, io::Cursor::new(bytes.clone()));
    let mut read = vec![wait(reader.read_u8()).unwrap()];
    wait(reader.read_ahead().read_to_end(&mut read)).unwrap();
    assert!(read == bytes);
}

#[test]
fn a_reader_may_be_borrowed_across_an_await() {
    let reader = ThreadPool::single().reader(9, io::empty());
    let shown = std::thread::scope(|scope| scope.spawn(|| format!("{reader:?}")).join());
    assert!(shown.unwrap().starts_with("Reader"));
}

#[test]
fn bytes_come_while_the_next_read_blocks_and_a_drop_interrupts_that_on_the_pool() {
    let (pool, dropped_on) = (sized(1, 1).name("home").build().unwrap(), Log::new());
    let log = dropped_on.clone();
    let owned = OnDrop::new(move || log.push(std::thread::current().name().map(str::to_owned)));
    let blocks = ReadFn(move |_: &mut [u8]| {
        let _ = (&owned, interrupt::sleep(HOUR));
        Err(ErrorKind::Interrupted.into())
    });
    let mut reader = pool.reader(usize::MAX, Read::chain(&b"first"[..], blocks)).read_ahead();
    assert_eq!(wait(reader.fill_buf()).unwrap(), b"first");
    drop(reader);
    finish(&pool);
    assert_eq!(dropped_on.get(), [Some("home-1".to_owned())]);
}

#[test]
fn a_reader_that_reads_ahead_and_was_cut_short_fails_on_every_read() {
    let cuts: [(fn() -> _, _); 3] = [
        (|| Err(io::Error::new(ErrorKind::InvalidData, "boom")), ErrorKind::InvalidData),
        (|| boom(), ErrorKind::Other),
        (|| Ok(usize::MAX), ErrorKind::Other),
    ];
    for (cut, kind) in cuts {
        let inner = Read::chain(&b"some"[..], ReadFn(move |_: &mut [u8]| cut()));
        let mut reader = ThreadPool::single().reader(99, inner).read_ahead();
        let mut bytes = Vec::new();
        let errors = [(); 3].map(|()| wait(reader.read_to_end(&mut bytes)).unwrap_err());
        assert!(bytes == b"some" && errors.iter().all(|error| error.kind() == kind));
        assert_eq!(errors[0].to_string(), errors[2].to_string());
    }
}

#[test]
fn overload_does_not_refuse_a_reader_even_its_first_turn() {
    let pool = sized(1, 1).target_delay(ms(1)).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let mut reader = pool.reader(9, &b"x"[..]);
    assert!(spawn(reader.read_u8()).poll().is_pending());
    assert!(wait(pool.submit(|| ())).unwrap_err().is_rejected());
    gate.open();
    assert_eq!(wait(reader.read_u8()).unwrap(), b'x');
}

#[test]
fn a_buffer_of_zero_panics() {
    let pool = ThreadPool::single();
    assert!(std::panic::catch_unwind(|| drop(pool.reader(0, io::empty()))).is_err());
    assert!(std::panic::catch_unwind(|| drop(pool.writer(0, io::sink()))).is_err());
}

#[test]
fn a_panic_behind_bytes_that_were_never_read_is_reported_as_unobserved() {
    let (panics, inner) = (Count::new(), Read::chain(&b"some"[..], ReadFn(|_: &mut [u8]| boom())));
    let count = panics.task();
    let pool = sized(1, 1).on_unobserved_panic(move |_, _| count()).build().unwrap();
    let mut reader = pool.reader(1 << 20, inner).read_ahead();
    wait(reader.read_u8()).unwrap();
    wait(pool.idle());
    wait(reader.read_u8()).unwrap();
    drop(reader);
    assert_eq!(panics.get(), 1);
}

#[test]
fn on_demand_its_reads_grow_to_the_whole_buffer() {
    let mut reader = ThreadPool::single().reader(300 << 10, io::repeat(7));
    for kibibytes in [64, 128, 256, 300, 300] {
        let count = wait(reader.fill_buf()).unwrap().len();
        assert_eq!(count, kibibytes << 10);
        reader.consume(count);
    }
}

#[tokio::test]
async fn filling_the_buffer_again_gives_the_same_bytes_though_the_budget_is_used_up() {
    let mut reader = ThreadPool::single().reader(1 << 16, io::repeat(7));
    for consumed in [0, 1, 5_000] {
        reader.consume(consumed);
        let first = reader.fill_buf().await.unwrap().to_vec();
        future::poll_fn(|cx| {
            for _ in 0..1_000 {
                let again = Pin::new(&mut reader).poll_fill_buf(cx);
                assert!(matches!(again, Poll::Ready(Ok(bytes)) if bytes == first));
            }
            Poll::Ready(())
        })
        .await;
    }
}

#[tokio::test]
async fn small_reads_from_a_full_buffer_let_other_async_tasks_run() {
    let mut reader = ThreadPool::single().reader(1 << 20, io::repeat(7));
    while reader.fill_buf().await.unwrap().len() < 1 << 20 {
        reader.consume(usize::MAX);
    }
    let other = tokio::spawn(async {});
    for _ in 0..1 << 13 {
        reader.read_exact(&mut [0; 64]).await.unwrap();
    }
    assert!(other.is_finished());
}
