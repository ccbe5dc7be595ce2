//! The real binary, on loopback.

#![cfg(unix)]

mod client;
#[path = "../../../tests/support/mod.rs"]
mod support;

use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};
use std::thread;

use client::*;
use support::*;

fn start(name: &str) -> Server {
    Server::start(Command::new(env!("CARGO_BIN_EXE_surgepool-server")), name)
}

fn metric(server: &Server, series: &str) -> f64 {
    let (_, page) = server.request("GET /metrics", "").unwrap();
    page.lines().find_map(|line| line.strip_prefix(series)).expect(series).trim().parse().unwrap()
}

fn signal(server: &Server, signal: libc::c_int) {
    // SAFETY: `kill` has no preconditions, and the child has not been waited for.
    assert_eq!(unsafe { libc::kill(server.process.id() as libc::pid_t, signal) }, 0);
}

fn assert_exits_cleanly(server: &mut Server) {
    until(|| server.process.try_wait().unwrap().is_some());
    assert!(server.process.wait().unwrap().success());
}

#[test]
fn accounts_work_and_bad_input_gets_a_4xx() {
    let mut server = start("accounts");
    let name = "Robert'); DROP TABLE users;--";
    for (target, body, status) in [
        ("POST /users", account(name, "correct horse"), 201),
        ("POST /users", account(name, "another one"), 409),
        ("POST /login", account(name, "correct horse"), 204),
        ("POST /login", account(name, "wrong horse"), 401),
        ("POST /login", account("' OR '1'='1", "correct horse"), 401),
        ("POST /users", account("", "correct horse"), 422),
        ("POST /users", account("a\nb", "correct horse"), 422),
        ("POST /users", account("ann", "short"), 422),
        ("POST /users", account("ann", &"x".repeat(5000)), 413),
        ("POST /users", r#"{"name": 7}"#.to_owned(), 422),
        ("POST /users", "{".to_owned(), 400),
        ("GET /busiest-minute?seconds=0", String::new(), 422),
        ("GET /busiest-minute?seconds=x", String::new(), 400),
    ] {
        assert_eq!(server.request(target, &body).unwrap().0, status, "{target} {body:.40}");
    }
    assert_eq!(
        server.request("GET /busiest-minute?seconds=600", "").unwrap(),
        (200, "1".to_owned())
    );
    until(|| metric(&server, r#"surgepool_tasks_completed_total{pool="cpu"}"#) == 4.0);
    let (_, profile) = server.request("GET /profile", "").unwrap();
    assert!(profile.lines().any(|kind| kind.starts_with("cpu: ") && kind.contains("sign_up")));
    assert_eq!(server.request("GET /ready", "").unwrap().0, 200);
    signal(&server, libc::SIGINT);
    assert_exits_cleanly(&mut server);
}

#[test]
fn upkeep_runs_and_the_query_of_a_client_that_has_gone_is_interrupted() {
    let server = start("gone");
    let db = |name: &str| metric(&server, &format!(r#"surgepool_{name}{{pool="db"}}"#));
    until(|| db("tasks_completed_total") >= 1.0 && db("scheduled_tasks") == 1.0);
    let clients =
        [(); 3].map(|()| server.send("GET /busiest-minute?seconds=4000000000", "").unwrap());
    until(|| db("active_threads") >= 3.0);
    drop(clients);
    until(|| db("active_threads") == 0.0);
    assert_eq!(server.sign_up("after").unwrap(), 201);
}

#[test]
fn a_stuck_query_is_reported_by_name() {
    let mut command = Command::new(env!("CARGO_BIN_EXE_surgepool-server"));
    command.stderr(Stdio::piped());
    let mut server = Server::start(command, "stuck");
    let _client = server.send("GET /busiest-minute?seconds=4000000000", "").unwrap();
    let mut log = BufReader::new(server.process.stderr.take().unwrap()).lines().map(Result::unwrap);
    let report = within(move || log.find(|line| line.contains("busiest minute"))).unwrap();
    assert!(report.starts_with("stuck query: "), "{report}");
    until(|| metric(&server, r#"surgepool_stuck_tasks{pool="db"}"#) >= 1.0);
}

#[test]
fn an_account_that_floods_the_hashing_is_refused_by_itself() {
    let (server, refused, done) = (start("hog"), Count::new(), Count::new());
    assert_eq!(server.sign_up("hog").unwrap(), 201);
    let hog = || {
        while done.get() == 0 {
            match server.request("POST /login", &account("hog", "correct horse")).unwrap().0 {
                429 => _ = (refused.add(), let_pass(ms(50))),
                status => assert!(status == 204 || status == 503, "{status}"),
            }
        }
    };
    thread::scope(|scope| {
        let _stop = done.token();
        (0..20).for_each(|_| drop(scope.spawn(hog)));
        until(|| refused.get() > 20);
        (0..3).for_each(|n| assert_eq!(server.sign_up(&format!("other-{n}")).unwrap(), 201));
    });
}

#[test]
fn an_operator_sees_the_limit_and_each_kinds_waits_and_can_turn_the_limit_off() {
    for (switch, is_on) in [("", cfg!(target_os = "linux")), ("off", false)] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_surgepool-server"));
        command.env("SURGEPOOL_CPU_LIMIT", switch).env("RUST_LOG", "info,surgepool=debug");
        let (mut server, log) = (Server::start(command, "operator"), Log::new());
        let (stdout, lines) = (server.process.stdout.take().unwrap(), log.clone());
        thread::spawn(move || {
            BufReader::new(stdout).lines().for_each(|line| lines.push(line.unwrap()))
        });
        let avatar =
            |size: u16| server.request(&format!("GET /avatar?name=ann&size={size}"), "").unwrap();
        assert_eq!((avatar(0).0, avatar(2).1.lines().count()), (422, 5));

        let clients = 4 * thread::available_parallelism().unwrap().get() + 4;
        thread::scope(|scope| {
            (0..clients).for_each(|_| drop(scope.spawn(|| assert_eq!(avatar(300).0, 200))));
        });
        let waits = r#"surgepool_kind_wait_seconds_count{pool="images",kind="large avatar"}"#;
        assert_eq!(metric(&server, waits), clients as f64);
        assert_eq!(metric(&server, r#"surgepool_cpu_limit_active{pool="images"}"#) == 1.0, is_on);
        let (_, profile) = server.request("GET /profile", "").unwrap();
        assert!(profile.contains("images: small avatar at "), "{profile}");
        let explains = |line: &String| {
            ["size=300", "task waited", "large avatar"].iter().all(|part| line.contains(part))
        };
        until(|| !is_on || log.get().iter().any(explains));
    }
}

/// Far more than the sockets' buffers hold.
fn add_many_users(server: &Server) -> usize {
    let sql = "
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 4000)
        INSERT INTO users (name, hash) SELECT printf('%04000d', i), '' FROM n";
    rusqlite::Connection::open(&server.database).unwrap().execute(sql, []).unwrap()
}

#[test]
fn an_export_has_every_name_and_its_stalled_clients_hold_no_thread() {
    let server = start("export");
    assert_eq!(server.request("GET /export", "").unwrap(), (200, String::new()));
    let count = add_many_users(&server);
    let mut stalled = [(); 6].map(|()| server.send("GET /export", "").unwrap());
    stalled.iter_mut().for_each(|client| client.read_exact(&mut [0; 512]).unwrap());
    until(|| metric(&server, r#"surgepool_active_threads{pool="db"}"#) == 0.0);

    let (status, names) = server.request("GET /export", "").unwrap();
    assert!(status == 200 && names.lines().map(|name| name.parse()).eq((1..=count).map(Ok)));
}

#[test]
fn an_export_that_fails_midway_does_not_look_complete() {
    let server = start("broken");
    add_many_users(&server);
    // A blob sorts after all text, and cannot be read as a name.
    let sql = "INSERT INTO users (name, hash) VALUES (x'ff', '')";
    rusqlite::Connection::open(&server.database).unwrap().execute(sql, []).unwrap();
    assert!(server.request("GET /export", "").is_err());
}

#[test]
fn overload_gets_503_and_sigterm_loses_no_acknowledged_write() {
    let mut server = start("overload");
    let (created, refused) = (Log::new(), Count::new());
    let clients = 10 * thread::available_parallelism().unwrap().get() + 20;
    let client = |client: usize| {
        for n in 0..500 {
            let name = format!("user-{client}-{n}");
            match server.sign_up(&name) {
                Ok(201) => created.push(name),
                Ok(503) => {
                    refused.add();
                    // Backs off, so that the bounded supply of requests lasts until the signal.
                    let_pass(ms(50));
                }
                Ok(other) => panic!("status {other}"),
                Err(_) => return,
            }
        }
    };
    thread::scope(|scope| {
        (0..clients).for_each(|n| drop(scope.spawn(move || client(n))));
        until(|| created.get().len() >= 20 && refused.get() > 0);
        until(|| metric(&server, r#"surgepool_tasks_shed_total{pool="cpu"}"#) > 0.0);
        until(|| server.request("GET /ready", "").unwrap().0 == 503);
        signal(&server, libc::SIGTERM);
    });
    assert_exits_cleanly(&mut server);

    let database = rusqlite::Connection::open(&server.database).unwrap();
    let mut names = database.prepare("SELECT name FROM users ORDER BY name").unwrap();
    let stored: Vec<String> = names.query_map([], |row| row.get(0)).unwrap().flatten().collect();
    let mut acknowledged = created.get();
    acknowledged.sort();
    assert_eq!(stored, acknowledged);
}
