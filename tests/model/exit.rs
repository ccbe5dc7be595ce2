//! What a runtime's drop waits for, over random mixes of tasks that it must and must not wait for.

use std::future::pending;
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::select;
use surgepool::*;
use tokio::runtime::{self, Runtime};

use crate::support::*;

/// The drop waits for this task, which lasts until the drop has begun.
#[derive(Clone, Copy, Debug)]
struct Work {
    /// An index into the runtime's pool and the pool of one's own.
    pool: usize,
    priority: i32,
    key: Option<u8>,
    /// The length of the chain of tasks that it starts, which go to the two pools in turn.
    follow_ups: usize,
    is_cancelled: bool,
}

/// The drop does not wait for this task, which lasts until the drop has returned.
#[derive(Clone, Copy, Debug)]
enum Bystander {
    OnDaemonPool,
    FromAnotherRuntime,
    FromNoRuntime,
    NotYetDue,
}

fn works() -> impl Strategy<Value = Vec<Work>> {
    let key = prop::option::of(0..2u8);
    let parts = (0..2usize, -1..=1, key, 0..4usize, prop::bool::weighted(0.2));
    let work = parts.prop_map(|(pool, priority, key, follow_ups, is_cancelled)| Work {
        pool,
        priority,
        key,
        follow_ups,
        is_cancelled,
    });
    prop::collection::vec(work, 0..12)
}

fn bystanders() -> impl Strategy<Value = Vec<Bystander>> {
    use Bystander::*;
    let all = vec![OnDaemonPool, FromAnotherRuntime, FromNoRuntime, NotYetDue];
    prop::sample::subsequence(all, 0..=4)
}

fn new_runtime(is_current_thread: bool) -> Runtime {
    if is_current_thread {
        runtime::Builder::new_current_thread().build().unwrap()
    } else {
        runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap()
    }
}

/// Runs one link of a chain on `pools[pool]`, and submits the next to the other pool.
fn run_link(pools: [ThreadPool; 2], pool: usize, follow_ups: usize, finished: Count) {
    // A drop that did not wait would return in this time.
    spin_for(Duration::from_micros(100));
    finished.add();
    if follow_ups > 0 {
        let other = pools[1 - pool].clone();
        other.execute(move || run_link(pools, 1 - pool, follow_ups - 1, finished)).unwrap();
    }
}

/// Returns a gate that opens when the runtime drops its async tasks.
fn gate_for_drop(runtime: &Runtime) -> Gate {
    let gate = Gate::new();
    let same_gate = gate.clone();
    let opener = OnDrop::new(move || same_gate.open());
    runtime.spawn(async move {
        let _opener = opener;
        pending::<()>().await;
    });
    gate
}

proptest! {
    #![proptest_config(ProptestConfig { cases: crate::settings().cases / 2, ..crate::settings() })]

    #[test]
    fn a_drop_waits_for_the_runtimes_own_tasks_and_for_no_other(
        is_current_thread in any::<bool>(),
        threads in 1..4usize,
        cpu_limit in select(vec![None, Some(1)]),
        works in works(),
        bystanders in bystanders(),
    ) {
        let runtime = new_runtime(is_current_thread);
        let other_runtime = new_runtime(true);
        let daemon = sized(1, 1).daemon(true).build().unwrap();
        let own = sized(0, 1).growth(Growth::Eager).build().unwrap();
        let pools = [ThreadPool::of(runtime.handle()), own.clone()];
        reconfigure(&pools[0], |config| config.max_threads = threads);
        reconfigure(&own, |config| {
            config.max_threads = threads + bystanders.len();
            config.cpu_limit = cpu_limit;
        });

        let after_drop = Gate::new();
        let mut left_behind = Vec::new();
        for bystander in bystanders {
            let _entered = match bystander {
                Bystander::FromAnotherRuntime => Some(other_runtime.enter()),
                Bystander::FromNoRuntime => None,
                _ => Some(runtime.enter()),
            };
            left_behind.push(match bystander {
                Bystander::OnDaemonPool => daemon.submit(after_drop.task()),
                Bystander::NotYetDue => own.schedule(HOUR, || ()),
                _ => own.submit(after_drop.task()),
            });
        }

        let during_drop = gate_for_drop(&runtime);
        let lanes = pools.each_ref().map(|pool| pool.lanes(1, works.len()));
        let finished = Count::new();
        let mut expected = 0;
        let mut handles = Vec::new();
        for work in works {
            let _entered = runtime.enter();
            let builder = match work.key {
                Some(key) => lanes[work.pool].task(key),
                None => pools[work.pool].task(),
            };
            let pass = during_drop.task();
            let pools = pools.clone();
            let finished = finished.clone();
            let handle = builder.priority(work.priority).submit(move || {
                pass();
                run_link(pools, work.pool, work.follow_ups, finished);
            });
            if !(work.is_cancelled && handle.cancel()) {
                expected += 1 + work.follow_ups;
            }
            handles.push(handle);
        }

        let same_count = finished.clone();
        let finished_in_time = within(move || {
            drop(runtime);
            same_count.get()
        });
        let is_any_bystander_finished = left_behind.iter().any(JoinHandle::is_finished);
        after_drop.open();
        prop_assert_eq!(finished_in_time, expected);
        prop_assert!(handles.iter().all(JoinHandle::is_finished));
        prop_assert!(!is_any_bystander_finished);
        prop_assert!(pools[0].is_terminated());
        prop_assert_eq!(own.state(), State::Running);
        own.shutdown_now();
    }
}
