// A paused clock, which only a current-thread runtime has. Included after `cases.rs`, whose helpers
// it uses.

fn paused_runtime() -> Runtime {
    builder().start_paused(true).build().unwrap()
}

#[test]
fn a_paused_clock_is_held_while_tasks_are_queued_or_running_and_then_let_go() {
    drive(paused_runtime(), async {
        let start = tokio::time::Instant::now();
        let flood = futures::future::join_all([(); 20].map(|()| spawn_blocking(|| compute(ms(3)))));
        tokio::time::timeout(ms(1), flood).await.unwrap();
        assert_eq!(start.elapsed(), Duration::ZERO);
        tokio::time::sleep(HOUR).await;
        spawn_blocking(|| let_pass(ms(5)));
        spawn_blocking(|| boom());
        tokio::time::sleep(HOUR).await;
    });
}

#[test]
fn a_paused_clock_advances_after_calls() {
    drive(paused_runtime(), async {
        for _ in 0..100 {
            let start = tokio::time::Instant::now();
            for n in 0..5 {
                assert_eq!(spawn_blocking(move || n).await.unwrap(), n);
            }
            assert_eq!(start.elapsed(), Duration::ZERO);
            tokio::time::sleep(HOUR).await;
            assert!(start.elapsed() >= HOUR);
        }
    });
}
