use std::time::Duration;

use surgepool::ThreadPool;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let pool = ThreadPool::builder().max_threads(4).queue_capacity(64).build()?;

    // Starts now, like `spawn_blocking`.
    let sum = pool.submit(|| (1..=100).sum::<u64>()).await?;
    println!("the sum is {sum}");

    // Waits for capacity if the pool is full. Dropping the future aborts the task.
    let entries = pool.run(|| std::fs::read_dir(".").map(Iterator::count)).await??;
    println!("this folder has {entries} entries");

    // Optional, since the end of `main` waits for unfinished tasks.
    pool.shutdown();
    assert!(pool.await_termination(Duration::from_secs(30)).await);
    Ok(())
}
