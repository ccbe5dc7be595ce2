//! Submissions that race with the drop, or with the end of the blocking job that it waits for.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use surgepool::*;

use crate::case::*;
use crate::support::*;

const ROUNDS: usize = if cfg!(surgepool_emulated) { 50 } else { 500 };

fn jitter(most_micros: u64) {
    spin_for(Duration::from_micros(fastrand::u64(0..most_micros)));
}

/// A task that takes a moment, so that a drop which did not wait for it would return first.
fn brief(done: &Count) -> impl FnOnce() + Send + use<> {
    let finish = done.task();
    move || {
        thread::sleep(Duration::from_micros(50));
        finish();
    }
}

#[test]
fn a_task_that_is_submitted_just_before_the_drop_has_finished_after_it() {
    each_case(|case| {
        let own = ThreadPool::single();
        for round in 0..ROUNDS {
            let blocking_threads = [1, 512][round % 2];
            let mut builder = case.flavour.builder();
            let runtime = builder.max_blocking_threads(blocking_threads).build().unwrap();
            let done = Count::new();
            let submit = || {
                let _entered = runtime.enter();
                if case.is_runtimes_pool {
                    task::spawn_blocking(brief(&done))
                } else {
                    own.submit(brief(&done))
                }
            };
            let earlier = round / 2 % 2;
            if earlier == 1 {
                wait(submit()).unwrap();
                // With one blocking thread, the job for that task ends after 1 ms.
                thread::sleep(Duration::from_micros(fastrand::u64(700..1_200)));
            }
            submit();
            jitter(100);
            let count = done.clone();
            let finished = within(move || {
                drop(runtime);
                count.get()
            });
            assert_eq!(finished, earlier + 1, "round {round}");
        }
    });
}

#[test]
fn a_task_that_races_with_the_drop_ends_once_and_is_waited_for_if_it_came_first() {
    each_case(|case| {
        let own = ThreadPool::single();
        for round in 0..ROUNDS {
            let runtime = case.flavour.runtime();
            let handle = runtime.handle().clone();
            let submit = |task: Box<dyn FnOnce() + Send>| {
                let _entered = handle.enter();
                if case.is_runtimes_pool { task::spawn_blocking(task) } else { own.submit(task) }
            };
            if round % 2 == 0 {
                wait(submit(Box::new(|| ()))).unwrap();
            }
            let submitted = Count::new();
            let done = Count::new();
            let dropped = Count::new();
            let (report, counts) = mpsc::channel();
            let seen = [submitted.clone(), done.clone()];
            let dropper = thread::spawn(move || {
                jitter(100);
                let before = seen[0].get();
                drop(runtime);
                report.send((before, seen[1].get())).unwrap();
            });
            let tasks = [(); 4].map(|()| {
                jitter(100);
                let token = dropped.token();
                let run = brief(&done);
                let task = submit(Box::new(move || {
                    let _token = token;
                    run();
                }));
                submitted.add();
                task
            });
            let (submitted_before, done_after) = counts.recv_timeout(PATIENCE).unwrap();
            dropper.join().unwrap();
            assert!(done_after >= submitted_before, "round {round}");
            let errors = Vec::from_iter(tasks.into_iter().filter_map(|task| wait(task).err()));
            assert_eq!((done.get() + errors.len(), dropped.get()), (4, 4), "round {round}");
            if case.is_runtimes_pool {
                assert!(errors.iter().all(JoinError::is_cancelled), "round {round}: {errors:?}");
                assert_eq!(done.get(), done_after, "round {round}: a task ran after the drop");
            } else {
                assert!(errors.is_empty(), "round {round}: {errors:?}");
            }
        }
    });
}

#[test]
fn a_follow_up_that_races_with_the_drop_has_finished_after_it() {
    each_case(|case| {
        for round in 0..ROUNDS {
            let (runtime, pool) = case.start(2);
            let done = Count::new();
            let child = brief(&done);
            let same = pool.clone();
            let parent = move || {
                jitter(300);
                // On a pool of one's own, this may be the first use of the runtime's pool.
                same.submit(|| drop(task::spawn_blocking(child)));
            };
            inside(&runtime, || pool.submit(parent));
            jitter(200);
            let finished = within(move || {
                drop(runtime);
                done.get()
            });
            assert_eq!(finished, 1, "round {round}");
        }
    });
}
