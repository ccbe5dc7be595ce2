//! The SQL. Everything here blocks, and users' text is only ever bound as a parameter.

use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, Result};

pub fn open(path: &Path) -> Result<Connection> {
    let mut connection = Connection::open(path)?;
    connection.busy_timeout(Duration::from_secs(5))?;
    // A write is acknowledged only once it is on disk.
    connection.pragma_update(None, "synchronous", "FULL")?;
    // Stops a query whose task has been aborted or has timed out. Unlike `sqlite3_interrupt`,
    // this also sees a request that came just before the statement started.
    connection.progress_handler(1000, Some(surgepool::interrupt::is_requested))?;
    Ok(connection)
}

pub fn create_schema(connection: &Connection) -> Result<()> {
    connection.pragma_update(None, "journal_mode", "WAL")?;
    connection.execute_batch(
        "CREATE TABLE IF NOT EXISTS users (
             name TEXT PRIMARY KEY,
             hash TEXT NOT NULL,
             joined INTEGER NOT NULL DEFAULT (unixepoch())
         );
         CREATE INDEX IF NOT EXISTS users_by_joined ON users (joined);",
    )
}

pub fn add_user(connection: &Connection, name: &str, hash: &str) -> Result<()> {
    connection
        .prepare_cached("INSERT INTO users (name, hash) VALUES (?, ?)")?
        .execute([name, hash])?;
    Ok(())
}

pub fn hash_of(connection: &Connection, name: &str) -> Result<Option<String>> {
    let sql = "SELECT hash FROM users WHERE name = ?";
    connection.prepare_cached(sql)?.query_row([name], |row| row.get(0)).optional()
}

/// The next `count` names in order. No name is empty, so `""` comes before them all.
pub fn names_after(connection: &Connection, last: &str, count: u32) -> Result<Vec<String>> {
    let sql = "SELECT name FROM users WHERE name > ? ORDER BY name LIMIT ?";
    connection.prepare_cached(sql)?.query_map((last, count), |row| row.get(0))?.collect()
}

/// The most sign-ups in any minute that ended in the last `seconds`. It tries each second, so a
/// long span makes a slow query.
pub fn busiest_minute(connection: &Connection, seconds: u32) -> Result<u32> {
    let sql = "
        WITH RECURSIVE ends(at) AS (SELECT unixepoch() UNION ALL SELECT at - 1 FROM ends LIMIT ?)
        SELECT max((SELECT count(*) FROM users WHERE joined BETWEEN at - 59 AND at)) FROM ends";
    connection.prepare_cached(sql)?.query_row([seconds], |row| row.get(0))
}

pub fn checkpoint(connection: &Connection) -> Result<()> {
    connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()))
}
