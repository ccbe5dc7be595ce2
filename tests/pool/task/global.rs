//! The global pool. Each test has a process to itself.

use surgepool::*;

use crate::support::*;

#[test]
fn the_root_function_uses_the_global_pool_which_main_can_drain() {
    alone(|| {
        assert_eq!(wait(spawn_blocking(|| 7)).unwrap(), 7);
        assert_eq!(global().config(), ThreadPool::adaptive().config());
        assert_eq!(
            set_global(sized(1, 1).name("late").build().unwrap()).unwrap_err().name(),
            "late"
        );
        let ran = Count::new();
        drop(spawn_blocking(ran.task()));
        finish(global());
        assert_eq!(ran.get(), 1);
        assert!(wait(spawn_blocking(|| ())).unwrap_err().is_rejected());
    });
}

#[test]
fn a_pool_that_is_set_first_is_the_global_one() {
    alone(|| {
        set_global(sized(1, 1).name("mine").build().unwrap()).unwrap();
        let (gate, line) = (Gate::new(), line!());
        drop(spawn_blocking(gate.task()));
        gate.await_arrivals(1);
        assert_eq!(global().name(), "mine");
        assert_eq!(global().running_tasks()[0].location().line(), line + 1);
        gate.open();
    });
}
