//! How long tasks have been running, and reports of those that take too long.

use std::thread::{self, Thread};
use std::time::Instant;

use futures::StreamExt;
use surgepool::TaskInfo;

use crate::support::*;

#[test]
fn a_description_says_how_long_its_task_had_been_running() {
    let times = Log::new();
    let (before, after) = (times.clone(), times.clone());
    let builder = sized(1, 1).before_task(move |task| before.push(task.running_for()));
    let pool = builder.after_task(move |task, _| after.push(task.running_for())).build().unwrap();
    let (gate, _) = occupy(&pool, 1);
    let queued = pool.submit(|| ());
    let_pass(ms(20));
    let (running, waiting) = (pool.running_tasks().remove(0), pool.queued_tasks().remove(0));
    let time = running.running_for().unwrap();
    assert!((ms(20)..PATIENCE).contains(&time) && running.to_string().contains("running for"));
    assert!(waiting.running_for().is_none() && !waiting.to_string().contains("running"));
    queued.cancel();
    gate.open();
    finish(&pool);
    assert_eq!(running.running_for(), Some(time));
    assert!(matches!(times.get()[..], [Some(_), Some(whole)] if whole >= ms(20)));
}

#[test]
fn each_stuck_run_is_reported_once_and_counted_until_it_ends() {
    let reports = Log::new();
    let log = reports.clone();
    let pool =
        sized(1, 1).on_stuck_task(ms(20), move |task| log.push(task.clone())).build().unwrap();
    let gates = [(); 2].map(|()| Gate::new());
    let handles = gates.each_ref().map(|gate| pool.task().name("slow").submit(gate.task()));
    for (n, (gate, handle)) in gates.iter().zip(handles).enumerate() {
        until(|| reports.get().len() > n);
        let_pass(ms(60));
        let (seen, id) = (reports.get(), handle.id());
        assert_eq!((seen.len(), seen[n].id(), pool.stats().stuck), (n + 1, id, 1));
        assert!(seen[n].running_for().unwrap() >= ms(20));
        gate.open();
        wait(handle).unwrap();
    }
    assert_eq!(pool.stats().stuck, 0);
    finish(&pool);
}

#[test]
fn a_child_run_inline_is_reported_and_a_stalled_hook_holds_up_only_termination() {
    let (hook, gate) = (Gate::new(), Gate::new());
    let held = hook.clone();
    let pool = sized(1, 1).on_stuck_task(ms(5), move |_| held.pass()).build().unwrap();
    let (inner, child) = (pool.clone(), gate.task());
    let parent = pool.submit(move || inner.submit(child).blocking_join());
    hook.await_arrivals(2);
    gate.open();
    wait(parent).unwrap().unwrap();
    pool.shutdown();
    assert!(!wait(pool.await_termination(ms(30))));
    hook.open();
    finish(&pool);
}

#[test]
fn a_description_names_the_thread_of_a_running_task() {
    let seen = Log::new();
    let log = seen.clone();
    let builder =
        sized(1, 1).name("named").before_task(move |task| log.push(task.thread().map(Thread::id)));
    let (pool, gate) = (builder.build().unwrap(), Gate::new());
    let (inner, child) = (pool.clone(), gate.task());
    let parent =
        pool.submit(move || (inner.submit(child).blocking_join(), thread::current().id()).1);
    gate.await_arrivals(1);
    pool.execute(|| ()).unwrap();
    let (running, queued) = (pool.running_tasks(), pool.queued_tasks());
    gate.open();
    let id = wait(parent).unwrap();
    assert!(running.len() == 2 && running.iter().all(|task| task.thread().unwrap().id() == id));
    assert!(running[0].to_string().ends_with(" on named-1") && queued[0].thread().is_none());
    assert_eq!(seen.get()[..2], [Some(id); 2]);
}

#[test]
fn a_stream_is_stuck_only_when_one_item_takes_too_long() {
    for is_produced in [false, true] {
        let (reported, item_began) = (Log::new(), Log::new());
        let log = reported.clone();
        let report = move |_: &TaskInfo| log.push(Instant::now());
        item_began.push(Instant::now());
        let pool = sized(1, 1).on_stuck_task(ms(100), report).build().unwrap();
        let (gate, steps) = (Gate::new(), item_began.clone());
        let held = gate.clone();
        let mut items = (0..=250).inspect(move |n| match n {
            0..200 => steps.push(Instant::now()),
            200..250 => _ = (steps.push(Instant::now()), let_pass(ms(5))),
            _ => held.pass(),
        });
        let mut items = match is_produced {
            true => {
                pool.produce(1, move |out| items.try_for_each(|n| out.send(n))).map(drop).boxed()
            }
            false => pool.stream(999, items).map(drop).boxed(),
        };
        wait(items.next());
        // A slow reader is not the task's fault either.
        let_pass(ms(150));
        let resumed = Instant::now();
        assert_eq!(wait((&mut items).take(249).count()), 249);
        until(|| !reported.get().is_empty());
        // Some item took that long before the first report. On a busy machine it may be any item.
        let (first, mut times) = (reported.get()[0], item_began.get());
        times.retain(|time| *time < first);
        times.push(first);
        let is_send = |item: &[Instant]| is_produced && (item[0]..item[1]).contains(&resumed);
        assert!(times.windows(2).any(|item| item[1] - item[0] >= ms(90) && !is_send(item)));
        gate.open();
    }
}
