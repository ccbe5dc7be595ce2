//! A task whose `before_task` panics does not run.

use std::io::{self, Write};

use futures::StreamExt;
use surgepool::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

/// One worker, whose `before_task` panics on this call, counted from 1.
fn failing_on(call: usize) -> Builder {
    let calls = Count::new();
    sized(1, 1).before_task(move |_| {
        if calls.add() == call {
            boom()
        }
    })
}

#[test]
fn the_task_does_not_run_and_its_handle_gives_the_panic() {
    let outcomes = Log::new();
    let log = outcomes.clone();
    let pool = failing_on(1).after_task(move |_, outcome| log.push(outcome)).build().unwrap();
    let runs = Count::new();
    let drops = Count::new();
    let run = runs.task();
    let token = drops.token();
    let handle = pool.submit(move || {
        run();
        drop(token);
    });
    let payload = wait(handle).unwrap_err().into_panic();
    assert_eq!(payload.downcast_ref(), Some(&"boom"));
    assert_eq!((runs.get(), drops.get()), (0, 1));
    assert_eq!(outcomes.get(), []);
    let stats = pool.stats();
    assert_eq!((stats.accepted, stats.completed, stats.panicked), (1, 1, 1));

    assert_eq!(wait(pool.submit(|| 7)).unwrap(), 7);
    assert_eq!(outcomes.get(), [Outcome::Returned]);
}

#[test]
fn a_capture_whose_destructor_panics_too_does_not_hide_the_panic() {
    let pool = failing_on(1).build().unwrap();
    let bomb = OnDrop::new(|| std::panic::resume_unwind(Box::new("second")));
    let payload = wait(pool.submit(move || drop(bomb))).unwrap_err().into_panic();
    assert_eq!(payload.downcast_ref(), Some(&"boom"));
}

#[test]
fn with_no_handle_the_panic_is_unobserved() {
    let reports = Count::new();
    let report = reports.task();
    let pool = failing_on(1).on_unobserved_panic(move |_, _| report()).build().unwrap();
    let runs = Count::new();
    pool.execute(runs.task()).unwrap();
    finish(&pool);
    assert_eq!((runs.get(), reports.get()), (0, 1));
}

#[test]
fn a_periodic_task_ends_with_the_panic() {
    let pool = failing_on(3).build().unwrap();
    let runs = Count::new();
    let handle = pool.schedule_with_fixed_delay(ms(0), ms(1), runs.task());
    assert!(wait(handle).unwrap_err().is_panic());
    assert_eq!((runs.get(), pool.stats().scheduled), (2, 0));
}

#[test]
fn a_joined_child_does_not_run_and_its_lane_moves_on() {
    let pool = failing_on(2).build().unwrap();
    let lanes = pool.lanes(1, 9);
    let parent = pool.submit(move || {
        [1, 2].map(|n| lanes.task(()).submit(move || n)).map(|child| child.blocking_join().ok())
    });
    assert_eq!(wait(parent).unwrap(), [None, Some(2)]);
}

#[test]
fn a_stream_ends_with_the_panic_after_the_items_of_its_earlier_turns() {
    let pool = failing_on(2).build().unwrap();
    let mut stream = pool.stream(1, 0..);
    assert_eq!(wait(stream.next()).unwrap().unwrap(), 0);
    // The first turn ends once it has filled the buffer.
    wait(pool.idle());
    let mut rest: Vec<_> = wait(stream.collect());
    assert!(rest.pop().unwrap().unwrap_err().is_panic());
    assert!(rest.iter().all(Result::is_ok));
}

#[test]
fn a_reader_fails_rather_than_seem_to_end() {
    let pool = failing_on(1).build().unwrap();
    let mut text = String::new();
    wait(pool.reader(8, &b"text"[..]).read_to_string(&mut text)).unwrap_err();
    assert_eq!(text, "");
}

#[test]
fn a_writer_fails_and_writes_nothing() {
    struct Counting(Count);
    impl Write for Counting {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.add();
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let pool = failing_on(1).build().unwrap();
    let writes = Count::new();
    let mut writer = pool.writer(8, Counting(writes.clone()));
    wait(writer.write_all(b"text")).and_then(|()| wait(writer.flush())).unwrap_err();
    drop(writer);
    finish(&pool);
    assert_eq!(writes.get(), 0);
}
