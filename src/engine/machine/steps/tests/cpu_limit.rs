//! The CPU limit, with readings that the tests give. The limit is 2, and 64 workers exist.

use super::*;
use crate::TaskId;
use crate::engine::machine::stores::WorkerState;

fn limited(tasks: usize) -> Bench {
    let mut bench = Bench::new(64);
    bench.configure(|config| config.cpu_limit = Some(2));
    (0..tasks).for_each(|_| drop(bench.offer(0, WhenFull::Try)));
    bench.start_woken();
    bench
}

impl Bench {
    /// Lets each worker that has been woken take a task, if it may.
    fn start_woken(&mut self) {
        let is_woken = |m: &Machine, slot| matches!(m.workers.state(slot), WorkerState::Searching);
        while let Some(slot) = (0..64).find(|slot| is_woken(&self.m, *slot)) {
            self.next(slot);
        }
    }

    /// Waits for the next reading, and gives every thread the same answer. Returns how many run then.
    fn read(&mut self, is_blocked: Option<bool>) -> usize {
        self.read_each(|_| is_blocked)
    }

    fn read_each(&mut self, is_blocked: impl Fn(TaskId) -> Option<bool>) -> usize {
        let probes = loop {
            match self.tick(NOW.get()) {
                TimerStep::Read(probes) => break probes,
                TimerStep::Watch(at) => NOW.set(at.0),
                other => panic!("nothing is being watched: {other:?}"),
            }
        };
        let readings: Vec<_> =
            probes.into_iter().map(|probe| (probe, is_blocked(probe.task))).collect();
        let is_readable = readings.iter().all(|(_, answer)| answer.is_some());
        assert_eq!(self.m.take_readings(&readings, &mut self.fx), is_readable);
        self.m.conclude(&mut self.fx);
        self.start_woken();
        self.m.workers.running()
    }

    /// Ends each run, and lets its worker go on as a real one would.
    fn finish_all(&mut self) -> usize {
        self.finish_unless(|_| false)
    }

    fn finish_unless(&mut self, goes_on: impl Fn(TaskId) -> bool) -> usize {
        for slot in 0..64 {
            let run = self.m.workers.run_mut(slot).filter(|run| !goes_on(run.task.header.id));
            let Some(run) = run else { continue };
            run.task.clone().run(&mut ());
            self.next(slot);
            self.m.conclude(&mut self.fx);
        }
        self.start_woken();
        self.m.workers.running()
    }
}

#[test]
fn computing_tasks_keep_to_the_limit_and_are_read_ever_more_seldom() {
    let mut bench = limited(500);
    for _ in 0..200 {
        assert_eq!((bench.read(Some(false)), bench.finish_all()), (2, 2));
    }
    let before = NOW.get();
    bench.read(Some(false));
    assert_eq!(NOW.get() - before, 4 * MS);
}

#[test]
fn blocked_tasks_let_others_start_ever_faster_up_to_max() {
    let mut bench = limited(500);
    let running: Vec<_> = (0..3).map(|_| bench.read(Some(true))).collect();
    assert!(
        (4..32).contains(&running[0]) && running[1] > 3 * running[0] && running[2] == 64,
        "{running:?}"
    );
    assert!(NOW.get() <= 2 * MS);
}

#[test]
fn tasks_that_stay_blocked_let_no_more_than_the_limit_compute_later() {
    let mut bench = limited(5000);
    while bench.read(Some(true)) < 20 {}
    let sleepers: Vec<_> = bench.m.workers.runs().take(10).map(|run| run.task.header.id).collect();
    for round in 0..80 {
        bench.read_each(|task| Some(sleepers.contains(&task)));
        let running = bench.finish_unless(|task| sleepers.contains(&task));
        assert!(round < 60 || running == 12, "{running} in round {round}");
    }
}

#[test]
fn when_blocked_tasks_give_way_to_computing_ones_the_pool_returns_to_its_limit() {
    let mut bench = limited(5000);
    while bench.read(Some(true)) < 40 {}
    let mut running = bench.finish_all();
    assert!(running <= 48, "{running}");
    for _ in 0..60 {
        bench.read(Some(false));
        running = bench.finish_all();
    }
    assert_eq!((running, bench.m.workers.threads(), bench.m.cpu.blocked()), (2, 64, 0));
}

#[test]
fn a_blocked_task_that_goes_on_to_compute_counts_again() {
    let mut bench = limited(500);
    bench.read(Some(true));
    bench.read(Some(false));
    assert_eq!(bench.m.cpu.blocked(), 0);
    assert_eq!(bench.finish_all(), 2);
}

#[test]
fn one_more_task_starts_for_each_half_second_in_which_none_has() {
    let mut bench = limited(5);
    for running in [2, 3] {
        let start = NOW.get();
        while bench.read(Some(false)) == running {}
        assert_eq!(bench.m.workers.running(), running + 1);
        assert!((500 * MS..510 * MS).contains(&(NOW.get() - start)));
    }
}

#[test]
fn permits_that_come_and_go_are_no_sign_of_progress() {
    let mut bench = limited(5);
    while bench.read(Some(false)) == 2 {
        assert!(NOW.get() < 510 * MS);
        match bench.m.line.permits() {
            0 => _ = bench.m.reserve(None, &mut Waker::noop().clone()),
            _ => bench.m.release_permit(&mut bench.fx),
        }
    }
}

#[test]
fn permits_that_are_never_spent_do_not_pass_for_computing() {
    let mut bench = limited(0);
    bench.configure(|config| config.queue_capacity = Some(0));
    (0..2).for_each(|_| _ = bench.m.reserve(None, &mut Waker::noop().clone()));
    bench.offer(0, WhenFull::Wait);
    while bench.read(Some(false)) == 0 {}
    assert!((10 * MS..15 * MS).contains(&NOW.get()));
}

#[test]
fn a_worker_whose_task_has_ended_is_not_taken_for_blocked() {
    let mut bench = limited(50);
    bench.m.workers.runs().for_each(|run| run.task.run(&mut ()));
    assert_eq!((bench.read(Some(true)), bench.m.cpu.blocked()), (2, 0));
}

#[test]
fn nothing_is_watched_unless_work_is_held_back_or_refused() {
    let mut bench = limited(2);
    assert_eq!((bench.m.timer.len(), bench.credit()), (0, 0));
    bench.configure(|config| config.queue_capacity = Some(0));
    bench.offer(0, WhenFull::Try);
    assert_eq!(bench.m.counters.rejected, 1);
    bench.read(Some(true));
    assert!(!bench.m.is_full());
    assert!(matches!(bench.tick(999 * MS), TimerStep::Linger(_)));
}

#[test]
fn without_readings_the_limit_is_off_until_the_pool_is_idle() {
    let mut bench = limited(50);
    assert_eq!((bench.read(None), bench.finish_all()), (50, 0));
    (0..9).for_each(|_| drop(bench.offer(0, WhenFull::Try)));
    bench.start_woken();
    assert_eq!(bench.m.workers.running(), 2);
}

#[test]
fn without_a_timer_thread_the_limit_is_off_and_none_is_asked_for_again() {
    let mut bench = limited(50);
    assert!(std::mem::take(&mut bench.fx.start_timer));
    bench.m.timer_failed(&mut bench.fx);
    bench.m.conclude(&mut bench.fx);
    bench.start_woken();
    assert_eq!((bench.m.workers.running(), bench.fx.start_timer), (50, false));
}

#[test]
fn a_reading_of_a_run_that_has_ended_is_ignored() {
    let mut bench = limited(50);
    let TimerStep::Read(probes) = bench.tick(0) else { panic!("no reading is due") };
    bench.finish_all();
    assert!(bench.m.take_readings(&[(probes[0], None), (probes[1], Some(true))], &mut bench.fx));
    assert_eq!(bench.m.max(), 2);
}
