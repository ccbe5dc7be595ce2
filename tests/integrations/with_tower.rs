use std::io;

use surgepool::*;
use tokio_test::task::spawn;
use tower::load_shed::error::Overloaded;
use tower::timeout::error::Elapsed;
use tower::{Service, ServiceBuilder, ServiceExt};

use crate::support::*;

fn sleep(millis: u64) -> Result<u64, Interrupted> {
    interrupt::sleep(ms(millis)).map(|()| millis)
}

#[test]
fn responses_errors_and_panics_come_through() {
    let service = ThreadPool::single().service(|n: u32| match n {
        0 => Err(io::Error::other("zero")),
        1 => boom(),
        n => Ok(2 * n),
    });
    let [zero, one, two] = [0, 1, 2].map(|n| wait(service.clone().oneshot(n)));
    assert!(zero.unwrap_err().is::<io::Error>());
    assert!(one.unwrap_err().downcast::<JoinError>().unwrap().is_panic());
    assert_eq!(two.unwrap(), 4);
}

#[test]
fn poll_ready_is_the_pools_back_pressure() {
    let pool = bounded(1, 0).rejection_policy(RejectionPolicy::CallerRuns).build().unwrap();
    let mut first = pool.service(sleep);
    wait(first.ready()).unwrap();
    wait(first.ready()).unwrap();
    let mut second = first.clone();
    let unready = wait(second.call(0)).unwrap_err().downcast::<JoinError>().unwrap();
    assert_eq!(unready.reject_reason(), Some(RejectReason::Saturated));

    let mut ready = spawn(second.ready());
    assert!(ready.poll().is_pending());
    assert_eq!(wait(first.call(0)).unwrap(), 0);
    until(|| ready.is_woken());
    drop(ready);
    drop(second);
    wait(first.ready()).unwrap();
    pool.shutdown();
    assert!(wait(first.clone().oneshot(0)).unwrap_err().is::<ShutdownError>());
}

#[test]
fn load_shed_refuses_while_the_pool_is_full_and_leaks_no_room() {
    let pool = bounded(1, 1).build().unwrap();
    let mut service = ServiceBuilder::new().load_shed().service(pool.service(sleep));
    let responses = [(); 2].map(|()| wait(service.ready()).unwrap().call(3_600_000));
    for _ in 0..10 {
        assert!(wait(service.clone().oneshot(0)).unwrap_err().is::<Overloaded>());
    }
    drop(responses);
    wait(pool.idle());
    let responses = [(); 2].map(|()| wait(service.ready()).unwrap().call(0));
    assert!(responses.into_iter().all(|response| wait(response).is_ok()));
}

#[tokio::test]
async fn a_timeout_drops_the_response_and_that_aborts_the_task() {
    let pool = ThreadPool::single();
    let service = ServiceBuilder::new().timeout(ms(20)).service(pool.service(sleep));
    let (a, b) = tokio::join!(service.clone().oneshot(3_600_000), service.oneshot(3_600_000));
    assert!(a.unwrap_err().is::<Elapsed>() && b.unwrap_err().is::<Elapsed>());
    finish(&pool);
    assert_eq!(pool.stats().completed + pool.stats().cancelled, 2);
}

#[tokio::test]
async fn load_shed_does_not_take_a_spent_budget_for_overload() {
    let service = ServiceBuilder::new().load_shed().service(ThreadPool::fixed(2).service(sleep));
    let responses = futures::future::join_all((0..300).map(|_| service.clone().oneshot(0))).await;
    assert!(responses.iter().all(Result::is_ok));
}

#[test]
#[cfg(target_os = "linux")]
fn a_light_service_passes_a_heavy_one_that_fills_the_pool() {
    let pool = ThreadPool::builder().cpu_limit(1).queue_capacity(1).build().unwrap();
    let treadmill = Treadmill::default();
    let task = treadmill.task();
    let heavy = pool.service(move |()| {
        task();
        Ok::<_, io::Error>(())
    });
    let mut calls = [(); 100].map(|()| spawn(heavy.clone().oneshot(())));
    assert!(calls.iter_mut().all(|call| call.poll().is_pending()));
    assert_eq!(wait(pool.service(sleep).oneshot(0)).unwrap(), 0);
    assert!(pool.profile().iter().any(|kind| kind.name.ends_with("::sleep")));
}
