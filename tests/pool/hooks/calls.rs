use std::thread;

use surgepool::*;

use crate::support::*;

#[test]
fn hooks_run_in_order_around_threads_tasks_and_the_end() {
    let log = Log::new();
    let [a, b, c, d] = [(); 4].map(|()| log.clone());
    let pool = sized(1, 1)
        .on_thread_start(move || a.push(format!("start {}", thread::current().name().unwrap())))
        .before_task(move |task| b.push(format!("before {}", task.name().unwrap())))
        .after_task(move |task, outcome| {
            c.push(format!("after {} {outcome:?}", task.name().unwrap()))
        })
        .on_thread_stop(move || d.push("stop".to_owned()))
        .on_terminated(log.task("terminated".to_owned()))
        .build()
        .unwrap();
    wait(pool.task().name("a").submit(log.task("a".to_owned()))).unwrap();
    wait(pool.task().name("b").submit(|| boom())).unwrap_err();
    let around =
        ["start surgepool-1", "before a", "a", "after a Returned", "before b", "after b Panicked"];
    assert_eq!(log.get(), around);
    finish(&pool);
    assert_eq!(log.get()[6..], ["stop", "terminated"]);
}

#[test]
fn on_shutdown_runs_once_and_before_on_terminated() {
    for first in [ThreadPool::shutdown, |pool: &ThreadPool| drop(pool.shutdown_now())] {
        let (log, gate) = (Log::new(), Gate::new());
        let (record, pass) = (log.task("shutdown"), gate.task());
        let builder = sized(1, 1).on_shutdown(move || {
            pass();
            record()
        });
        let pool = builder.on_terminated(log.task("terminated")).build().unwrap();
        thread::scope(|scope| {
            scope.spawn(|| first(&pool));
            gate.await_arrivals(1);
            pool.shutdown();
            pool.shutdown_now();
            assert_eq!(pool.state(), State::Stop);
            gate.open();
        });
        assert_eq!(log.get(), ["shutdown", "terminated"]);
    }
}

#[test]
fn only_panics_that_no_handle_reports_go_to_the_handler_and_once_each() {
    let seen = Log::new();
    let log = seen.clone();
    let builder = sized(1, 1).on_unobserved_panic(move |task, payload| {
        log.push((task.name().unwrap().to_owned(), *payload.downcast_ref::<&str>().unwrap()));
    });
    let pool = builder.build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let panics = |name| pool.task().name(name).submit(|| boom());
    pool.task().name("executed").execute(|| boom()).unwrap();
    drop(panics("detached"));
    let (unread, awaited) = (panics("unread"), panics("awaited"));
    gate.open();
    assert!(wait(awaited).unwrap_err().is_panic());
    finish(&pool);
    drop(pool);
    drop(unread);
    assert_eq!(
        seen.get(),
        ["executed", "detached", "unread"].map(|name| (name.to_owned(), "boom"))
    );
}

#[test]
fn a_thousand_panics_cost_no_worker() {
    let starts = Count::new();
    let pool = sized(3, 3).on_thread_start(starts.task()).build().unwrap();
    let handles: Vec<_> = (0..1000).map(|_| pool.submit(|| boom())).collect();
    assert!(handles.into_iter().all(|handle| wait(handle).unwrap_err().is_panic()));
    occupy(&pool, 3).0.open();
    finish(&pool);
    assert_eq!((starts.get(), pool.stats().panicked, pool.stats().completed), (3, 1000, 1003));
}

#[test]
fn each_hook_is_told_a_tasks_kind_and_its_wait_even_in_a_lane() {
    type Hook = Box<dyn Fn(&TaskInfo) + Send + Sync>;
    let builders: [fn(Builder, Hook) -> Builder; 4] = [
        |pool, hook| pool.before_task(hook),
        |pool, hook| pool.after_task(move |task, _| hook(task)),
        |pool, hook| pool.on_stuck_task(ms(1), hook),
        |pool, hook| pool.on_unobserved_panic(move |task, _| hook(task)),
    ];
    for (hook_index, threads) in (0..4).flat_map(|index| [(index, 1), (index, 2)]) {
        let (seen, gate, last) = (Log::new(), Gate::new(), Gate::new());
        let log = seen.clone();
        let hook =
            move |task: &TaskInfo| _ = (task.kind() == "late").then(|| log.push(task.waited()));
        let pool = builders[hook_index](sized(threads, threads), Box::new(hook)).build().unwrap();
        // With one thread it waits in the queue, and with two in its lane.
        let (lanes, held) = (pool.lanes(3 - threads, 9), last.clone());
        lanes.task(()).submit(gate.task());
        gate.await_arrivals(1);
        lanes.task(()).kind("late").submit(move || {
            held.pass();
            boom()
        });
        let queued = pool.queued_tasks();
        assert_eq!((queued[0].kind(), queued[0].waited()), ("late", None));
        let_pass(ms(20));
        gate.open();
        last.await_arrivals(1);
        let waited = pool.running_tasks()[0].waited().unwrap();
        // Only the hook for stuck tasks needs the run to last.
        until(|| hook_index != 2 || !seen.get().is_empty());
        last.open();
        until(|| !seen.get().is_empty());
        let told = seen.get()[0].unwrap();
        assert!([waited, told].iter().all(|time| (ms(20)..PATIENCE).contains(time)));
    }
}
