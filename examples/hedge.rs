//! A periodic job beside a hedged request.

use std::time::Duration;

use surgepool::{Interrupted, TaskSet, ThreadPool, interrupt};

fn query(replica: &'static str, millis: u64) -> Result<&'static str, Interrupted> {
    interrupt::sleep(Duration::from_millis(millis))?;
    Ok(replica)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let pool = ThreadPool::fixed(4);
    let heartbeat =
        pool.schedule_at_fixed_rate(Duration::ZERO, Duration::from_millis(40), || println!("beat"));

    // The second replica is asked only if the first has not answered within 100 ms.
    let mut attempts = TaskSet::new();
    attempts.submit(&pool, || query("the slow replica", 60_000));
    attempts.insert(pool.schedule(Duration::from_millis(100), || query("the hedge", 30)));
    if let Some(first) = attempts.join_next().await {
        println!("{} answered first", first??);
    }
    drop(attempts); // Interrupts the loser.

    heartbeat.abort();
    pool.shutdown();
    pool.terminated().await;
    println!("{}", pool.stats());
    Ok(())
}
