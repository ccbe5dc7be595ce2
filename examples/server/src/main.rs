//! Starts the service on loopback, and drains it on SIGTERM or Ctrl-C.

use std::error::Error;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;
use std::{env, io};

use axum::middleware;
use axum::routing::get;
use metrics_exporter_prometheus::PrometheusBuilder;
use surgepool_server::pools::Pools;
use surgepool_server::{avatar, db, routes};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt;
use tracing_subscriber::prelude::*;

/// How long requests in progress get to finish.
const DRAIN: Duration = Duration::from_secs(10);

#[tokio::main]
async fn main() -> ExitCode {
    match serve().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("surgepool-server: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn serve() -> Result<(), Box<dyn Error>> {
    let port = env::var("PORT").unwrap_or_else(|_| "8080".to_owned());
    let port: u16 = port.parse().map_err(|_| format!("PORT is {port:?}, not a port number"))?;
    let database = env::var_os("DATABASE").map_or("users.db".into(), PathBuf::from);
    db::open(&database)
        .and_then(|connection| db::create_schema(&connection))
        .map_err(|error| format!("{}: {error}", database.display()))?;

    let log = env::var("RUST_LOG").unwrap_or_else(|_| "warn".to_owned());
    let filter: Targets = log.parse().map_err(|error| format!("RUST_LOG is {log:?}: {error}"))?;
    tracing_subscriber::registry().with(fmt::layer()).with(filter).init();
    surgepool::task::configure(|pool| pool.name("images"))?;
    let buckets = [0.0001, 0.001, 0.01, 0.1, 1.0, 10.0];
    let metrics = PrometheusBuilder::new().set_buckets(&buckets)?.install_recorder()?;
    let pools = Pools::new(database)?;
    let page = metrics.clone();
    pools.start_upkeep(move || metrics.run_upkeep());
    let app = routes::router(pools.clone())
        .route("/avatar", get(avatar::get))
        .route("/export", get(routes::export).with_state(pools.clone()))
        .route("/profile", get(routes::profile).with_state(pools.clone()))
        .route("/ready", get(routes::ready).with_state(pools.clone()))
        .route("/metrics", get(async move || page.render()))
        .layer(middleware::from_fn(routes::in_span));

    let stop_requested = stop_signal()?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .await
        .map_err(|error| format!("port {port}: {error}"))?;
    println!("listening on http://{}", listener.local_addr()?);

    // Requests first, since they may still need the pools.
    let (stop, stopping) = oneshot::channel::<()>();
    let server = axum::serve(listener, app).with_graceful_shutdown(async { _ = stopping.await });
    let deadline = async {
        stop_requested.await;
        drop(stop);
        tokio::time::sleep(DRAIN).await;
    };
    tokio::select! {
        served = server => served?,
        () = deadline => eprintln!("some connections were still open after {DRAIN:?}"),
    }
    if pools.shut_down().await { Ok(()) } else { Err("some tasks did not stop".into()) }
}

/// Listens from the moment that it is called.
#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { _ = tokio::signal::ctrl_c().await })
}
