//! A runtime's own pool, with the runtime dropped under its submitters.

use super::*;

/// Returns the number of tasks.
pub fn round(seed: u64) -> u64 {
    let mut rng = Rng::with_seed(seed);
    let is_current_thread = rng.bool();
    let mut builder = match is_current_thread {
        true => tokio::runtime::Builder::new_current_thread(),
        false => tokio::runtime::Builder::new_multi_thread(),
    };
    let runtime = builder
        .worker_threads(1)
        .max_blocking_threads([1, 2, 512][rng.usize(..3)])
        .build()
        .unwrap();
    let (handle, submitted) = (runtime.handle().clone(), Count::new());
    if rng.bool() {
        reconfigure(&ThreadPool::of(&handle), |config| config.cpu_limit = None);
    }
    let is_heavy = rng.u8(..4) == 0;
    // A multi-thread runtime refuses the pool's last workers, so a task that waits for a call of
    // tokio's could hang its drop. There, such tasks come early, and the drop comes after them.
    let (waiting_steps, most_left) = match is_current_thread {
        true => (OPERATIONS, 2 * OPERATIONS),
        false => (OPERATIONS / 2, OPERATIONS / 2),
    };
    let submit = |mut rng: Rng| {
        let (_entered, mut tasks) = (handle.enter(), Vec::new());
        for step in 0..OPERATIONS {
            let (ran, dropped, behaviour) = (Count::new(), Count::new(), rng.u8(..100));
            let (run, capture) = (ran.task(), dropped.token());
            let waits_for_tokio = behaviour == 3 && step < waiting_steps;
            let earlier = waits_for_tokio.then(|| handle.spawn_blocking(|| ()));
            let body = move || {
                let _capture = capture;
                run();
                earlier.map(wait);
                match behaviour {
                    0 => thread::sleep(ms(1)),
                    // Long runs make the kind heavy, and keep workers warm.
                    4..=6 if is_heavy => spin_for(ms(3)),
                    1 | 2 => drop(task::spawn_blocking(|| ()).blocking_join()),
                    _ => {}
                }
            };
            let task = match behaviour {
                4..=6 if step % 8 != 0 => ThreadPool::current().task().kind("heavy").submit(body),
                _ => task::spawn_blocking(body),
            };
            match rng.u8(..100) {
                _ if waits_for_tokio => until(|| task.is_finished()),
                0 => task.abort(),
                1 => until(|| task.is_finished()),
                2 => drop(wait(handle.spawn_blocking(|| ()))),
                _ => {}
            }
            submitted.add();
            tasks.push((task, ran, dropped));
        }
        for (task, ran, dropped) in tasks {
            let result = wait(task);
            assert!(result.as_ref().err().is_none_or(JoinError::is_cancelled), "{result:?}");
            assert_eq!((ran.get(), dropped.get()), (usize::from(result.is_ok()), 1));
        }
    };
    thread::scope(|scope| {
        for rng in [(); 3].map(|()| rng.fork()) {
            scope.spawn(move || submit(rng));
        }
        let cut_at = 3 * OPERATIONS - rng.usize(..most_left);
        until(|| submitted.get() >= cut_at);
        within(|| drop(runtime));
    });
    submitted.get() as u64
}
