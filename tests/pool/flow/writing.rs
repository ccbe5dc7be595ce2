//! `writer`: bytes into a blocking `Write`.

use std::io::{self, BufWriter, ErrorKind, IoSlice, Write};

use futures::future;
use surgepool::*;
use tokio::io::AsyncWriteExt;
use tokio_test::task::spawn;

use crate::support::*;

struct WriteFn<F>(F);

impl<F: FnMut(&[u8]) -> io::Result<usize>> Write for WriteFn<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (self.0)(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Takes one byte at a time, once the gate is open.
fn sink(log: &Log<u8>, gate: &Gate) -> impl Write + Send + use<> {
    let (log, gate) = (log.clone(), gate.clone());
    WriteFn(move |bytes: &[u8]| {
        gate.pass();
        log.push(bytes[0]);
        Ok(1)
    })
}

#[test]
fn any_number_of_writers_share_one_thread_and_give_their_inner_back_flushed() {
    let pool = bounded(1, 0).build().unwrap();
    let write = async |n: u8| {
        let mut writer = pool.writer(7, BufWriter::new(Vec::new()));
        writer.write_all(&[n; 100]).await.unwrap();
        *writer.into_inner().await.unwrap().get_ref() == [n; 100]
    };
    assert!(wait(future::join_all((0..50).map(write))).into_iter().all(|is_whole| is_whole));
}

#[test]
fn it_accepts_no_more_than_its_buffer_and_a_flush_waits_for_every_byte() {
    let (pool, log, gate) = (ThreadPool::single(), Log::new(), Gate::new());
    let mut writer = pool.writer(10, sink(&log, &gate));
    assert_eq!(wait(writer.write(&[1; 99])).unwrap(), 10);
    gate.await_arrivals(1);
    assert!(
        spawn(writer.write(&[2])).poll().is_pending() && spawn(writer.flush()).poll().is_pending()
    );
    gate.open();
    wait(writer.write_all(&[3])).unwrap();
    wait(writer.shutdown()).unwrap();
    assert_eq!(log.get(), [[1; 10].as_slice(), &[3]].concat());
}

#[test]
fn accepted_bytes_outlast_the_writer_and_a_graceful_shutdown_even_from_the_line() {
    let (pool, gate, logs) =
        (bounded(1, 0).build().unwrap(), Gate::new(), [(); 3].map(|()| Log::new()));
    // The first has the thread and must give way, and the others wait for room.
    for log in &logs {
        wait(pool.writer(999, BufWriter::with_capacity(9, sink(log, &gate))).write_all(&[7; 999]))
            .unwrap();
    }
    pool.shutdown();
    assert!(wait(pool.writer(9, io::sink()).write(b"late")).is_err());
    gate.open();
    wait(pool.terminated());
    assert_eq!(logs.map(|log| log.get().len()), [999; 3]);
}

#[test]
fn a_writer_that_outlives_its_pool_is_flushed_when_it_is_dropped() {
    let (pool, log, gate) = (ThreadPool::single(), Log::new(), Gate::new());
    gate.open();
    // Its inner writer does not flush on drop.
    let mut writer = pool.writer(9, Leaky(Vec::new(), sink(&log, &gate)));
    wait(writer.write_all(b"ab")).unwrap();
    finish(&pool);
    drop(writer);
    assert_eq!(log.get(), b"ab");
}

struct Leaky<W>(Vec<u8>, W);

impl<W: Write> Write for Leaky<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Write::write(&mut self.0, bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.1.write_all(&std::mem::take(&mut self.0))
    }
}

#[test]
fn an_error_comes_from_the_next_call_and_every_later_one() {
    let faults: [(fn() -> _, _); 3] = [
        (|| Err(ErrorKind::StorageFull.into()), ErrorKind::StorageFull),
        (|| Ok(0), ErrorKind::WriteZero),
        (|| boom(), ErrorKind::Other),
    ];
    for (fault, kind) in faults {
        let (pool, gate) = (ThreadPool::single(), Gate::new());
        let held = gate.clone();
        let mut writer = pool.writer(9, WriteFn(move |_: &[u8]| (held.pass(), fault()).1));
        wait(writer.write_all(b"lost")).unwrap();
        gate.open();
        wait(pool.idle());
        assert_eq!(wait(writer.write(b"more")).unwrap_err().kind(), kind);
        assert_eq!(wait(writer.flush()).unwrap_err().kind(), kind);
        assert_eq!(wait(writer.into_inner()).err().unwrap().kind(), kind);
    }
}

#[test]
fn the_inner_writer_is_dropped_on_the_pool_whether_or_not_it_was_used() {
    for bytes in [&b""[..], b"some"] {
        let (pool, dropped_on) = (sized(1, 1).name("home").build().unwrap(), Log::new());
        let log = dropped_on.clone();
        let owned = OnDrop::new(move || log.push(std::thread::current().name().map(str::to_owned)));
        let mut writer = pool.writer(9, WriteFn(move |bytes: &[u8]| Ok((&owned, bytes.len()).1)));
        wait(writer.write_all(bytes)).unwrap();
        drop(writer);
        finish(&pool);
        assert_eq!(dropped_on.get(), [Some("home-1".to_owned())]);
    }
}

#[test]
fn overload_does_not_refuse_a_writer_even_its_first_turn() {
    let pool = sized(1, 1).target_delay(ms(1)).build().unwrap();
    let ((gate, _), mut writer) = (occupy(&pool, 1), pool.writer(9, Vec::new()));
    wait(writer.write_all(b"x")).unwrap();
    assert!(wait(pool.submit(|| ())).unwrap_err().is_rejected());
    gate.open();
    assert_eq!(wait(writer.into_inner()).unwrap(), b"x");
}

#[test]
fn a_write_that_fits_waits_for_space_for_all_of_it_even_in_several_slices() {
    let (pool, calls, gate) = (ThreadPool::single(), Log::new(), Gate::new());
    let (log, held) = (calls.clone(), gate.clone());
    let inner =
        WriteFn(move |bytes: &[u8]| Ok((held.pass(), log.push(bytes.len()), bytes.len()).2));
    let mut writer = pool.writer(1 << 20, inner);
    assert_eq!(wait(writer.write(&vec![1; 700_000])).unwrap(), 700_000);
    let half = vec![2; 300_000];
    let halves = [IoSlice::new(&half), IoSlice::new(&[]), IoSlice::new(&half)];
    assert!(spawn(writer.write_vectored(&halves)).poll().is_pending());
    gate.open();
    assert_eq!(wait(writer.write_vectored(&halves)).unwrap(), 600_000);
    wait(writer.flush()).unwrap();
    assert_eq!(calls.get(), [700_000, 600_000]);
}

#[test]
fn every_write_after_a_failure_fails_while_the_turn_is_still_in_a_slow_waker() {
    let (pool, gate, stall) = (ThreadPool::single(), Gate::new(), Gate::new());
    let (held, stalled) = (gate.clone(), stall.clone());
    let fails = WriteFn(move |_: &[u8]| Err((held.pass(), ErrorKind::StorageFull.into()).1));
    let (mut writer, slow) = (pool.writer(9, fails), waker(move || stalled.pass()));
    wait(writer.write_all(b"x")).unwrap();
    let mut cx = std::task::Context::from_waker(&slow);
    assert!(std::pin::pin!(writer.flush()).poll(&mut cx).is_pending());
    gate.open();
    stall.await_arrivals(1);
    assert!((0..3).all(|_| wait(writer.write(b"y")).is_err()));
    stall.open();
}

#[test]
fn writes_share_a_call_up_to_4096_bytes_and_a_larger_one_has_its_own() {
    let pool = ThreadPool::single();
    let (gate, _) = occupy(&pool, 1);
    let calls = Log::new();
    let log = calls.clone();
    let inner = WriteFn(move |bytes: &[u8]| {
        log.push(bytes.len());
        Ok(bytes.len())
    });
    let mut writer = pool.writer(1 << 20, inner);
    for length in [4_000, 96, 1, 4_096, 10, 50_000, 0, 20, 30] {
        assert_eq!(wait(writer.write(&vec![0; length])).unwrap(), length);
    }
    gate.open();
    wait(writer.flush()).unwrap();
    assert_eq!(calls.get(), [4_096, 1, 4_096, 10, 50_000, 50]);
}

#[test]
#[cfg(target_pointer_width = "64")]
fn a_write_of_over_four_gigabytes_is_a_short_write() {
    // The pages are never touched, so they take no memory.
    let huge = vec![0; (4 << 30) + 1];
    for buffer in [64 << 10, usize::MAX] {
        let mut writer = ThreadPool::single().writer(buffer, Vec::new());
        let count = wait(writer.write(&huge)).unwrap();
        assert!(count > 0 && count < huge.len());
        assert_eq!(wait(writer.into_inner()).unwrap().len(), count);
    }
}
