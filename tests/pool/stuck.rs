//! How long tasks have been running, and reports of those that take too long.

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
