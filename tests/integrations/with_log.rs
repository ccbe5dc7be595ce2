use log::{LevelFilter, Metadata, Record};
use surgepool::ThreadPool;

use crate::support::*;

struct Lines(Log<String>);

impl log::Log for Lines {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() == "surgepool"
    }

    fn log(&self, record: &Record<'_>) {
        self.0.push(format!("{} {}", record.level(), record.args()));
    }

    fn flush(&self) {}
}

#[test]
fn a_long_wait_is_logged_through_the_log_crate_when_there_is_no_subscriber() {
    alone(|| {
        let lines = Log::new();
        log::set_logger(Box::leak(Box::new(Lines(lines.clone())))).unwrap();
        log::set_max_level(LevelFilter::Debug);
        let pool = ThreadPool::single();
        let (gate, _) = occupy(&pool, 1);
        let late = pool.task().kind("late").submit(|| ());
        let_pass(ms(5));
        gate.open();
        wait(late).unwrap();
        let lines = lines.get();
        let is_wait =
            |line: &String| line.starts_with("DEBUG task waited") && line.contains("late");
        assert!(lines.iter().any(is_wait), "{lines:?}");
    });
}
