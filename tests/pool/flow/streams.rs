//! `stream` and `produce`: items out of blocking code.

use std::iter;

use futures::stream::FusedStream;
use futures::{Stream, StreamExt, TryStreamExt, future};
use surgepool::*;
use tokio_test::task::spawn;
use tokio_test::{assert_pending, assert_ready};

use crate::support::*;

type Items = futures::stream::BoxStream<'static, Result<usize, JoinError>>;

type Source = Box<dyn Iterator<Item = usize> + Send>;

/// The same iterator through `stream` and through `produce`.
const KINDS: [fn(&ThreadPool, usize, Source) -> Items; 2] = [
    |pool, buffer, items| pool.stream(buffer, items).boxed(),
    |pool, buffer, mut items| {
        let send_all = move |out: &Emitter<usize>| {
            _ = items.try_for_each(|item| out.send(item));
            Ok::<(), ()>(())
        };
        let join_error = |failure| match failure {
            TaskFailure::Join(error) => error,
            _ => unreachable!(),
        };
        pool.produce(buffer, send_all).map_err(join_error).boxed()
    },
];

/// The items, and the error that ends them.
fn drain(items: Items) -> (Vec<usize>, Option<JoinError>) {
    let mut all: Vec<_> = wait(items.collect());
    let error = all.pop_if(|last| last.is_err()).and_then(Result::err);
    (all.into_iter().map(Result::unwrap).collect(), error)
}

fn counted(made: &Count) -> Source {
    let made = made.clone();
    Box::new(iter::repeat_with(move || made.add() - 1))
}

#[test]
fn every_item_comes_in_order_with_any_buffer() {
    for (kind, buffer) in KINDS.into_iter().flat_map(|k| [1, 2, 7, 500, usize::MAX].map(|b| (k, b)))
    {
        for length in [0, 1, 7, 2_000] {
            let (items, error) = drain(kind(&ThreadPool::fixed(2), buffer, Box::new(0..length)));
            assert!(items.into_iter().eq(0..length) && error.is_none());
        }
    }
}

#[test]
fn nothing_starts_before_the_first_poll_which_waits_for_room() {
    for kind in KINDS {
        let pool = bounded(1, 0).build().unwrap();
        let (gate, _) = occupy(&pool, 1);
        let mut items = kind(&pool, 4, Box::new(0..3));
        assert_eq!(pool.stats().waiting, 0);
        assert_pending!(spawn(items.next()).poll());
        assert_eq!(pool.stats().waiting, 1);
        gate.open();
        assert_eq!(drain(items).0, [0, 1, 2]);
    }
}

#[test]
fn an_item_can_be_read_while_the_next_one_blocks() {
    for kind in KINDS {
        let (pool, gate) = (ThreadPool::single(), Gate::new());
        let held = gate.clone();
        let source = (0..2).inspect(move |n| _ = (*n == 1).then(|| held.pass()));
        let mut items = kind(&pool, 64, Box::new(source));
        assert_eq!(wait(items.next()).unwrap().unwrap(), 0);
        gate.open();
        assert_eq!(drain(items).0, [1]);
    }
}

#[test]
fn a_stream_gives_its_thread_back_when_the_buffer_is_full() {
    let (pool, made) = (ThreadPool::single(), Count::new());
    let mut items = pool.stream(8, counted(&made));
    for read in 1..100 {
        wait(items.next()).unwrap().unwrap();
        wait(pool.idle());
        assert!((read..=read + 8).contains(&made.get()));
    }
}

#[test]
fn a_producer_blocks_in_send_when_the_buffer_is_full() {
    let (pool, made) = (ThreadPool::single(), Count::new());
    let mut items = KINDS[1](&pool, 8, counted(&made));
    for read in 1..20 {
        wait(items.next()).unwrap().unwrap();
        // One more is in its hand.
        until(|| made.get() > read + 8);
        assert_eq!((made.get(), pool.stats().active), (read + 9, 1));
    }
}

#[test]
fn an_endless_stream_with_an_endless_buffer_lets_other_work_run() {
    for capacity in [0, 8] {
        let pool = bounded(1, capacity).build().unwrap();
        let mut items = pool.stream(usize::MAX, iter::repeat(()));
        wait(items.next()).unwrap().unwrap();
        (0..20).for_each(|_| wait(pool.run(|| ())).unwrap());
        drop(items);
        wait(pool.idle());
    }
}

#[test]
fn two_hundred_streams_finish_on_one_thread() {
    let pool = bounded(1, 2).build().unwrap();
    let mut streams: Vec<_> = (0..200).map(|_| pool.stream(4, 0..50)).collect();
    // In step, so that none can finish before all have begun.
    for n in 0..=50 {
        let round = wait(future::try_join_all(streams.iter_mut().map(TryStreamExt::try_next)));
        assert_eq!(round.unwrap(), vec![(n < 50).then_some(n); 200]);
    }
    assert!(streams.iter().all(FusedStream::is_terminated) && pool.stats().largest_threads == 1);
}

#[test]
fn dropping_a_stream_stops_its_work_wherever_that_is() {
    for kind in KINDS {
        let (pool, dropped) = (ThreadPool::single(), Count::new());
        let source = |blocks_at| {
            let token = dropped.token();
            Box::new((0..).inspect(move |n| {
                let _token = &token;
                _ = (*n == blocks_at).then(|| interrupt::sleep(HOUR));
            }))
        };
        drop(kind(&pool, 2, source(0)));
        for blocks_at in [1, 99] {
            let mut items = kind(&pool, 2, source(blocks_at));
            wait(items.next());
        }
        let (gate, _) = occupy(&pool, 1);
        assert_pending!(spawn(kind(&pool, 2, source(0))).poll_next());
        gate.open();
        wait(pool.idle());
        until(|| dropped.get() == 4);
    }
}

#[test]
fn a_panic_comes_after_the_buffered_items() {
    for kind in KINDS {
        let source = (0..9).map(|n| if n < 5 { n } else { boom() });
        let (items, error) = drain(kind(&ThreadPool::single(), 8, Box::new(source)));
        assert!(items == [0, 1, 2, 3, 4] && error.unwrap().is_panic());
    }
}

#[test]
fn a_stream_that_a_closed_pool_refuses_says_so() {
    for kind in KINDS {
        let pool = ThreadPool::single();
        pool.shutdown();
        let (items, error) = drain(kind(&pool, 8, Box::new(0..9)));
        assert!(items.is_empty());
        assert_eq!(error.unwrap().reject_reason(), Some(RejectReason::Shutdown));
    }
}

#[test]
fn a_paused_stream_does_not_hold_up_shutdown_and_does_not_look_complete() {
    let pool = ThreadPool::single();
    let mut items = pool.stream(4, 0..1_000).boxed();
    wait(items.next());
    finish(&pool);
    let (items, error) = drain(items);
    assert!(items.len() < 9 && items.iter().copied().eq(1..=items.len()));
    assert_eq!(error.unwrap().reject_reason(), Some(RejectReason::Shutdown));
}

#[test]
fn work_that_answers_an_interrupt_by_ending_early_does_not_look_complete() {
    for kind in KINDS {
        let (pool, made) = (ThreadPool::single(), Count::new());
        let source = counted(&made).take_while(|n| *n < 2 || interrupt::sleep(HOUR).is_ok());
        let mut items = kind(&pool, 8, Box::new(source));
        wait(items.next());
        until(|| made.get() == 3);
        pool.shutdown_now();
        let (items, error) = drain(items);
        assert!(items == [1] && error.unwrap().is_cancelled());
    }
}

#[test]
fn shutdown_now_frees_a_producer_whose_reader_has_stopped() {
    let (pool, made) = (ThreadPool::single(), Count::new());
    let mut items = KINDS[1](&pool, 2, counted(&made));
    wait(items.next());
    until(|| made.get() == 4);
    pool.shutdown_now();
    wait(pool.terminated());
    let (items, error) = drain(items);
    assert!(items == [1, 2] && error.unwrap().is_cancelled());
}

#[test]
fn a_returned_error_is_the_last_item_and_is_an_error() {
    let mut items = ThreadPool::single().produce(4, |out| {
        let cursor = std::rc::Rc::new(7);
        out.send(*cursor).unwrap();
        Err("the disk is full")
    });
    assert_eq!(wait(items.next()).unwrap().unwrap(), 7);
    let error: Box<dyn std::error::Error> = wait(items.next()).unwrap().unwrap_err().into();
    assert!(error.to_string().contains("the disk is full") && !items.is_terminated());
    assert!(wait(items.next()).is_none() && items.is_terminated() && wait(items.next()).is_none());
}

#[test]
fn a_producers_io_error_converts_back_into_itself() {
    let kind = std::io::ErrorKind::NotFound;
    let mut items =
        ThreadPool::single().produce::<(), std::io::Error, _>(1, move |_| Err(kind.into()));
    assert_eq!(std::io::Error::from(wait(items.next()).unwrap().unwrap_err()).kind(), kind);
}

#[test]
fn overload_can_refuse_a_streams_start_but_not_cut_it_short() {
    let pool = ThreadPool::single();
    let mut begun = pool.stream(1, 0..9).boxed();
    wait(begun.next());
    let (gate, _) = occupy(&pool, 1);
    let mut read = 1;
    while spawn(begun.next()).poll().is_ready() {
        read += 1;
    }
    reconfigure(&pool, |config| config.target_delay = Some(ms(1)));
    let (_, error) = drain(pool.stream(1, 0..9).boxed());
    assert_eq!(error.unwrap().reject_reason(), Some(RejectReason::Saturated));
    gate.open();
    assert!(drain(begun).0.into_iter().eq(read..9));
}

#[test]
fn a_hook_that_stalls_after_one_turn_holds_up_neither_later_turns_nor_the_drop() {
    let (stall, runs, made) = (Gate::new(), Count::new(), Count::new());
    let (held, turns) = (stall.clone(), runs.clone());
    let builder = sized(2, 2).stack_size(128 << 10).after_task(move |task, _| {
        if task.name().is_none() && turns.add() == 1 {
            held.pass()
        }
    });
    let pool = builder.build().unwrap();
    let other = Gate::new();
    pool.task().name("other").submit(other.task());
    // With both threads busy, this is the backlog that ends each turn.
    let backlog = pool.task().name("backlog").priority(-1);
    let mut items = pool.stream(usize::MAX, counted(&made));
    wait(items.next());
    backlog.submit(|| ());
    stall.await_arrivals(1);
    other.open();
    until(|| runs.get() > 3_000);
    drop(items);
    until(|| pool.stats().active == 1);
    stall.open();
    finish(&pool);
}

#[test]
fn a_panic_that_the_reader_never_reaches_is_reported() {
    for kind in KINDS {
        let reports = Count::new();
        let report = reports.task();
        let pool = sized(1, 1).on_unobserved_panic(move |_, _| report()).build().unwrap();
        let mut items = kind(&pool, 8, Box::new((0..9).map(|n| if n < 5 { n } else { boom() })));
        wait(items.next());
        wait(pool.idle());
        wait(items.next());
        drop(items);
        assert_eq!(reports.get(), 1);
    }
}

#[test]
fn a_stream_that_has_a_thread_is_not_cut_short_when_no_other_can_start() {
    let spawns = Count::new();
    let builder = sized(1, 4).queue_capacity(1).thread_factory(move |worker| match spawns.add() {
        1 => crate::support::spawn(worker),
        _ => no_threads(),
    });
    let (pool, gate) = (builder.build().unwrap(), Gate::new());
    let held = gate.clone();
    let mut items = pool.stream(1_000, (0..500).inspect(move |_| held.pass())).boxed();
    assert_pending!(spawn(items.next()).poll());
    let other = pool.submit(|| ());
    gate.open();
    let (items, error) = drain(items);
    assert!(items.len() == 500 && error.is_none() && wait(other).is_ok());
}

#[test]
fn a_stream_is_stuck_only_if_an_item_is() {
    let (pool, made) = (ThreadPool::single(), Count::new());
    let mut items = pool.stream(usize::MAX, counted(&made).inspect(|_| let_pass(ms(1))));
    wait(items.next());
    // The time that `on_stuck_task` goes by starts afresh, though the task stays the same.
    let running_for = || pool.running_tasks()[0].running_for().unwrap();
    until(|| made.get() > 100 && running_for() < ms(50));
    assert_eq!(pool.stats().accepted, 1);
}

#[test]
fn into_iter_runs_on_the_pool() {
    struct Opens;
    impl IntoIterator for Opens {
        type Item = Option<String>;
        type IntoIter = iter::Once<Option<String>>;
        fn into_iter(self) -> Self::IntoIter {
            iter::once(std::thread::current().name().map(String::from))
        }
    }
    let pool = sized(1, 1).name("opener").build().unwrap();
    assert!(wait(pool.stream(1, Opens).next()).unwrap().unwrap().unwrap().starts_with("opener"));
}

#[test]
fn a_reader_that_always_has_an_item_yields_to_its_runtime() {
    for kind in KINDS {
        let pool = ThreadPool::single();
        let mut items = kind(&pool, 10_000, Box::new(0..5_000));
        wait(items.next());
        wait(pool.idle());
        let in_one_poll = tokio_test::block_on(future::poll_fn(|cx| {
            let ready = || std::pin::Pin::new(&mut items).poll_next(cx).map(|item| item.is_some());
            iter::repeat_with(ready).take_while(|poll| *poll == true.into()).count().into()
        }));
        assert!((1..=1_024).contains(&in_one_poll), "{in_one_poll}");
        assert!(assert_ready!(spawn(items.next()).poll()).is_some());
    }
}

#[test]
fn a_buffer_of_zero_panics() {
    for kind in KINDS {
        let make = move || drop(kind(&ThreadPool::new(), 0, Box::new(0..1)));
        let payload = std::panic::catch_unwind(make).unwrap_err();
        assert_eq!(payload.downcast_ref(), Some(&"the buffer of a stream must be above zero"));
    }
}

#[test]
fn an_iterator_is_dropped_on_the_pool_however_far_its_stream_has_come() {
    for stage in ["unpolled", "queued", "paused"] {
        let (pool, dropped_on) = (bounded(1, 0).name("home").build().unwrap(), Log::new());
        let log = dropped_on.clone();
        let owned = OnDrop::new(move || log.push(std::thread::current().name().map(str::to_owned)));
        let mut items = pool.stream(2, (0..).inspect(move |_| _ = &owned));
        if stage == "paused" {
            wait(items.next());
            wait(pool.idle());
        }
        let (gate, _) = occupy(&pool, 1);
        if stage == "queued" {
            assert_pending!(spawn(items.next()).poll());
        }
        drop(items);
        gate.open();
        finish(&pool);
        assert_eq!(dropped_on.get(), [Some("home-1".to_owned())], "{stage}");
    }
}
