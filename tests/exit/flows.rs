//! Writers, readers and streams at the drop.

use std::io::{self, Read, Write};
use std::thread;

use futures::{FutureExt, StreamExt};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::case::*;
use crate::support::*;

/// Takes a byte a call once its gate is open, and records what happens to it.
struct Sink {
    gate: Gate,
    calls: Log<&'static str>,
}

impl Write for Sink {
    fn write(&mut self, _: &[u8]) -> io::Result<usize> {
        self.gate.pass();
        self.calls.push("write");
        Ok(1)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.calls.push("flush");
        Ok(())
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        self.calls.push("drop");
    }
}

fn sink() -> (Sink, Gate, Log<&'static str>) {
    let gate = Gate::new();
    let calls = Log::new();
    (Sink { gate: gate.clone(), calls: calls.clone() }, gate, calls)
}

#[test]
fn it_waits_for_the_bytes_of_a_dropped_writer_and_for_its_flush() {
    each_case(|case| {
        for is_in_async_task in [false, true] {
            let (runtime, pool) = case.start(1);
            let (sink, gate, calls) = sink();
            let mut writer = pool.writer(8, sink);
            runtime.block_on(writer.write_all(b"abc")).unwrap();
            if is_in_async_task {
                keep_in_async_task(runtime.handle(), writer);
            } else {
                inside(&runtime, || drop(writer));
            }
            let dropping = Dropping::begin(runtime);
            gate.open();
            dropping.finish();
            assert_eq!(calls.get(), ["write", "write", "write", "flush", "drop"]);
        }
    });
}

#[test]
fn an_idle_writer_in_an_async_task_is_flushed_and_dropped() {
    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let (sink, gate, calls) = sink();
        gate.open();
        let mut writer = pool.writer(8, sink);
        runtime.block_on(writer.write_all(b"a")).unwrap();
        wait(pool.idle());
        go_quiet();
        // Its destructor comes after the runtime has closed its blocking pool, if it can.
        let pause = OnDrop::new(|| thread::sleep(ms(50)));
        keep_in_async_task(runtime.handle(), (pause, writer));
        end(runtime);
        assert_eq!(calls.get(), ["write", "flush", "drop"]);
    });
}

#[test]
fn it_waits_for_a_writer_that_takes_more_turns_than_a_chain_may_have() {
    struct Slow(Count);

    impl Write for Slow {
        fn write(&mut self, _: &[u8]) -> io::Result<usize> {
            thread::sleep(ms(12));
            self.0.add();
            Ok(1)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    each_case(|case| {
        let (runtime, pool) = case.start(1);
        let (gate, _) = inside(&runtime, || occupy(&pool, 1));
        let written = Count::new();
        // The two writers give the only thread to each other.
        runtime.block_on(async {
            for _ in 0..2 {
                pool.writer(64, Slow(written.clone())).write_all(&[0; 40]).await.unwrap();
            }
        });
        let dropping = Dropping::begin(runtime);
        gate.open();
        dropping.finish();
        assert_eq!(written.get(), 80);
        assert!(pool.stats().completed > 2 * 17, "{}", pool.stats());
    });
}

/// A source whose calls block at a gate.
struct Blocked {
    gate: Gate,
    _token: OnDrop,
}

impl Read for Blocked {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.gate.pass();
        Ok(1)
    }
}

impl Iterator for Blocked {
    type Item = ();

    fn next(&mut self) -> Option<()> {
        self.gate.pass();
        Some(())
    }
}

#[test]
fn it_does_not_wait_for_the_blocked_call_of_a_dropped_reader_or_stream() {
    each_case(|case| {
        for is_in_async_task in [false, true] {
            let (runtime, pool) = case.start(2);
            let gate = Gate::new();
            let dropped = Count::new();
            let source = || Blocked { gate: gate.clone(), _token: dropped.token() };
            let mut reader = pool.reader(8, source());
            let mut stream = pool.stream(8, source());
            inside(&runtime, || {
                assert!(reader.read_u8().now_or_never().is_none());
                assert!(stream.next().now_or_never().is_none());
            });
            gate.await_arrivals(2);
            if is_in_async_task {
                keep_in_async_task(runtime.handle(), (reader, stream));
            } else {
                inside(&runtime, || drop((reader, stream)));
            }
            let start = std::time::Instant::now();
            end(runtime);
            // Any interrupted task on a pool of one's own is given up after 5 s.
            assert!(start.elapsed() < ms(4_000));
            assert_eq!(dropped.get(), 0);
            gate.open();
            until(|| dropped.get() == 2);
        }
    });
}

#[test]
fn the_source_of_a_paused_stream_has_been_dropped_when_the_drop_returns() {
    each_case(|case| {
        for is_in_async_task in [false, true] {
            let (runtime, pool) = case.start(1);
            let gate = Gate::new();
            gate.open();
            let dropped = Count::new();
            let count = dropped.task();
            let _token = OnDrop::new(move || {
                thread::sleep(ms(100));
                count();
            });
            let mut stream = pool.stream(8, Blocked { gate, _token });
            runtime.block_on(stream.next()).unwrap().unwrap();
            wait(pool.idle());
            if is_in_async_task {
                keep_in_async_task(runtime.handle(), stream);
            } else {
                inside(&runtime, || drop(stream));
            }
            end(runtime);
            assert_eq!(dropped.get(), 1);
        }
    });
}
