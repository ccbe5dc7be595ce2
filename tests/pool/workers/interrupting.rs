use std::io::{self, Read};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Instant;

use surgepool::*;

use crate::support::*;

/// Submits `f`, and aborts it once it has called the function that it is given.
fn abort_when_ready<T: Send + 'static>(f: impl FnOnce(&dyn Fn()) -> T + Send + 'static) -> T {
    let ready = Count::new();
    let signal = ready.task();
    let handle = ThreadPool::single().submit(move || f(&signal));
    until(|| ready.get() > 0);
    handle.abort();
    wait(handle).unwrap()
}

#[test]
fn outside_a_task_nothing_is_interrupted() {
    let (start, fired) = (Instant::now(), Count::new());
    drop(interrupt::on_request(fired.task()));
    assert!(!interrupt::is_requested() && interrupt::check().is_ok());
    assert_eq!((interrupt::sleep(ms(5)), interrupt::block_on(async { 7 })), (Ok(()), Ok(7)));
    assert!(start.elapsed() >= ms(5) && fired.get() == 0);
}

#[test]
fn an_aborted_task_wakes_from_sleep_and_resolves_with_what_it_returns() {
    let outcome = abort_when_ready(|ready| {
        ready();
        (interrupt::sleep(std::time::Duration::MAX), interrupt::sleep(HOUR), interrupt::check())
    });
    assert_eq!(outcome, (Err(Interrupted), Err(Interrupted), Err(Interrupted)));
}

#[test]
fn an_interrupt_drops_the_future_in_block_on() {
    let drops = Count::new();
    let token = drops.token();
    let outcome = abort_when_ready(move |ready| {
        interrupt::block_on(async move {
            let _token = token;
            ready();
            std::future::pending::<()>().await
        })
    });
    assert_eq!((outcome, drops.get()), (Err(Interrupted), 1));
}

#[tokio::test]
async fn block_on_drives_tokio_timers() {
    let pool = ThreadPool::single();
    let slept = pool.run(|| interrupt::block_on(tokio::time::sleep(ms(1))));
    assert_eq!(tokio::time::timeout(PATIENCE, slept).await.unwrap().unwrap(), Ok(()));
}

#[test]
#[cfg_attr(windows, ignore = "shutting a socket down there does not wake its reader")]
fn on_request_breaks_a_socket_read() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let _silent_peer = listener.accept().unwrap();
    let read = abort_when_ready(move |ready| {
        let twin = socket.try_clone().unwrap();
        let _guard = interrupt::on_request(move || twin.shutdown(Shutdown::Both).unwrap());
        ready();
        socket.read(&mut [0]).unwrap()
    });
    assert_eq!(read, 0);
}

#[test]
fn on_request_fires_once_for_armed_guards_and_at_once_for_late_ones() {
    let (pool, gate, log) = (ThreadPool::single(), Gate::new(), Log::new());
    let (inner, pass) = (log.clone(), gate.task());
    let handle = pool.submit(move || {
        let _first = interrupt::on_request(inner.task("first"));
        (0..100).for_each(|_| drop(interrupt::on_request(inner.task("disarmed"))));
        let _second = interrupt::on_request(inner.task("second"));
        pass();
        let _late = interrupt::on_request(inner.task("late"));
        inner.push("end");
    });
    gate.await_arrivals(1);
    handle.abort();
    handle.abort();
    pool.shutdown_now();
    gate.open();
    wait(handle).unwrap();
    assert_eq!(log.get(), ["first", "second", "late", "end"]);
}

#[test]
fn dropping_a_guard_waits_for_its_callback() {
    let (pool, callback, log) = (ThreadPool::single(), Gate::new(), Log::new());
    let (gate, inner) = (callback.clone(), log.clone());
    let handle = pool.submit(move || {
        let (pass, record) = (gate.task(), inner.task("callback done"));
        let guard = interrupt::on_request(move || {
            pass();
            record()
        });
        inner.push("armed");
        gate.await_arrivals(1);
        inner.push("dropping");
        drop(guard);
        inner.push("dropped");
    });
    until(|| log.get().len() == 1);
    let remote = handle.abort_handle();
    thread::spawn(move || remote.abort());
    until(|| log.get().len() >= 2);
    let_pass(ms(10));
    callback.open();
    wait(handle).unwrap();
    assert_eq!(log.get(), ["armed", "dropping", "callback done", "dropped"]);
}

#[test]
fn a_callback_may_drop_its_own_guard() {
    let slept = abort_when_ready(|ready| {
        let slot = Arc::new(Mutex::new(None));
        let inner = slot.clone();
        *slot.lock().unwrap() =
            Some(interrupt::on_request(move || drop(inner.lock().unwrap().take())));
        ready();
        interrupt::sleep(HOUR)
    });
    assert_eq!(slept, Err(Interrupted));
}

#[test]
fn the_request_belongs_to_the_task_and_not_to_its_thread() {
    let pool = ThreadPool::single();
    let (inner, gate) = (pool.clone(), Gate::new());
    let pass = gate.task();
    let parent = pool.submit(move || {
        pass();
        let child = inner.submit(interrupt::is_requested).blocking_join().unwrap();
        (child, interrupt::is_requested())
    });
    let next = pool.submit(interrupt::is_requested);
    gate.await_arrivals(1);
    parent.abort();
    gate.open();
    assert_eq!((wait(parent).unwrap(), wait(next).unwrap()), ((false, true), false));
}

#[test]
fn a_task_running_inline_or_outside_the_pool_can_be_interrupted() {
    let (pool, started) = (ThreadPool::single(), Count::new());
    let sleeper = || {
        let start = started.task();
        move || {
            start();
            interrupt::sleep(HOUR)
        }
    };
    let (inner, task, remote) = (pool.clone(), sleeper(), Log::new());
    let publish = remote.clone();
    let parent = pool.submit(move || {
        let child = inner.submit(task);
        publish.push(child.abort_handle());
        (child.blocking_join().unwrap(), interrupt::is_requested())
    });
    until(|| started.get() == 1);
    assert_eq!((pool.running_tasks().len(), pool.stats().active), (2, 1));
    remote.get()[0].abort();
    assert_eq!(wait(parent).unwrap(), (Err(Interrupted), false));

    let loose = pool.schedule(HOUR, sleeper());
    let task = pool.shutdown_now().pop().unwrap();
    thread::spawn(move || task.run());
    until(|| started.get() == 2);
    assert!(!loose.cancel());
    loose.abort();
    assert_eq!(wait(loose).unwrap(), Err(Interrupted));
}

#[test]
fn std_retry_loops_do_not_swallow_interrupted() {
    struct Reader;
    impl Read for Reader {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(Interrupted.into())
        }
    }
    let error = within(|| io::copy(&mut Reader, &mut io::sink())).unwrap_err();
    assert!(error.get_ref().unwrap().is::<Interrupted>());
}
