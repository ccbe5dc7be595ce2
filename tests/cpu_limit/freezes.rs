//! A process that the OS stops again and again, as a CPU quota does.

use std::process::Stdio;
use std::thread;
use std::time::Instant;

use crate::load::*;
use crate::support::*;

fn assert_that_a_flood_stays_near_a_limit_of_one() {
    let (pool, peak) = (limited(1).build().unwrap(), Peak::default());
    let handles = [(); 60].map(|()| {
        let peak = peak.clone();
        job(&pool, move || peak.during(|| compute(ms(8))))
    });
    for handle in handles {
        wait(handle).unwrap();
    }
    assert!(peak.get() <= 2, "{}", peak.get());
}

#[test]
fn like_jobs_do_not_look_mixed_when_the_process_runs_for_a_quarter_of_the_time() {
    if is_child() {
        return assert_that_a_flood_stays_near_a_limit_of_one();
    }
    let mut command = child_command(thread::current().name().unwrap(), &[]);
    let mut child = command.stdout(Stdio::null()).spawn().unwrap();
    let start = Instant::now();
    while child.try_wait().unwrap().is_none() {
        if start.elapsed() > 4 * PATIENCE {
            child.kill().unwrap();
        }
        for (signal, time) in [(libc::SIGSTOP, ms(75)), (libc::SIGCONT, ms(25))] {
            // SAFETY: the child has not been reaped, so the id is still its own.
            assert_eq!(unsafe { libc::kill(child.id() as i32, signal) }, 0);
            let_pass(time);
        }
    }
    assert!(child.wait().unwrap().success());
}
