//! Shedding beside lanes, priorities and `map`: the cause of an overload pays for it.

use futures::{StreamExt, stream};
use surgepool::*;
use tokio_test::task::spawn;

use crate::support::*;

fn overload(pool: &ThreadPool) {
    reconfigure(pool, |config| config.target_delay = Some(ms(1)));
    until(|| pool.stats().overloaded);
}

#[test]
fn no_accepted_step_of_a_key_is_skipped_and_its_next_is_refused_instead() {
    for limit in [1, 3] {
        let (pool, log) = (ThreadPool::single(), Log::new());
        let (lanes, (gate, _)) = (pool.lanes(limit, 100), occupy(&pool, 1));
        let steps: Vec<_> = (0..12).map(|n| lanes.task("busy").submit(log.task(n))).collect();
        overload(&pool);
        let refused = lanes.task("busy").try_submit(|| ()).unwrap_err();
        assert_eq!(refused.reason(), RejectReason::Saturated);
        assert!(wait(lanes.task("busy").run(|| ())).unwrap_err().is_rejected());
        assert!(lanes.task("quiet").try_submit(|| ()).is_ok() && pool.stats().shed >= 2);
        gate.open();
        steps.into_iter().for_each(|step| wait(step).unwrap());
        assert!(log.get().into_iter().eq(0..12));
        until(|| !pool.stats().overloaded);
    }
}

#[test]
fn an_overload_ends_when_nothing_waits_even_if_every_worker_is_stuck() {
    let pool = ThreadPool::single();
    let (gate, _) = occupy(&pool, 1);
    assert!(!pool.stats().overloaded);
    let lanes = pool.lanes(1, 1);
    let steps = [(); 2].map(|()| lanes.task(()).submit(|| ()));
    overload(&pool);
    assert!(pool.stats().to_string().ends_with(" overloaded=1"));
    assert!(steps.iter().rev().all(JoinHandle::cancel));
    until(|| !pool.stats().overloaded);
    gate.open();
}

#[test]
fn a_map_that_has_begun_is_not_shed_and_one_that_has_not_is() {
    let (pool, gate) = (ThreadPool::single(), Gate::new());
    let held = gate.clone();
    let mut begun =
        spawn(pool.map(stream::iter(0..100), 16, move |_| held.pass()).collect::<Vec<_>>());
    assert!(begun.poll().is_pending());
    gate.await_arrivals(1);
    overload(&pool);
    let late = wait(pool.map_unordered(stream::iter(0..3), 2, |n| n).collect::<Vec<_>>());
    assert!(late.iter().all(|result| result.as_ref().is_err_and(JoinError::is_rejected)));
    gate.open();
    assert_eq!(wait(begun).into_iter().flatten().count(), 100);
}

#[test]
fn in_a_pool_that_sheds_other_calls_overtake_a_map() {
    let (pool, log) = (sized(1, 1).target_delay(HOUR).build().unwrap(), Log::new());
    let ((gate, _), items) = (occupy(&pool, 1), log.clone());
    let mut all = spawn(pool.map(stream::iter(0..16), 16, move |n| items.push(n)).count());
    assert!(all.poll().is_pending());
    pool.execute(log.task(99)).unwrap();
    assert_eq!(pool.stats().queued, 17);
    gate.open();
    wait(all);
    assert!(log.get().into_iter().eq([0, 1, 99].into_iter().chain(2..16)));
}

#[test]
fn in_a_pool_that_sheds_other_calls_overtake_readers_writers_and_streams() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let pool = sized(1, 1).target_delay(HOUR).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let mut readers = [(); 4].map(|()| pool.reader(9, &b"x"[..]));
    let mut writers = [(); 4].map(|()| pool.writer(9, std::io::sink()));
    let mut streams = [(); 4].map(|()| pool.stream(9, 0..1));
    assert!(readers.iter_mut().all(|reader| spawn(reader.read_u8()).poll().is_pending()));
    assert!(writers.iter_mut().all(|writer| wait(writer.write_u8(0)).is_ok()));
    assert!(streams.iter_mut().all(|stream| spawn(stream.next()).poll().is_pending()));
    let call = pool.submit(|| ());
    assert_eq!(pool.queued_tasks().iter().position(|task| task.id() == call.id()), Some(2));
    gate.open();
    finish(&pool);
}
