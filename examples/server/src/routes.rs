//! The handlers.

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use axum::body::Body;
use axum::extract::{DefaultBodyLimit, Query, Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use futures::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use tracing::Instrument;

use crate::db;
use crate::error::Error;
use crate::pools::{Blocking, Pools};

pub fn router<B: Blocking>(blocking: B) -> Router {
    Router::new()
        .route("/users", post(sign_up::<B>))
        .route("/login", post(log_in::<B>))
        .route("/busiest-minute", get(busiest_minute::<B>))
        .layer(DefaultBodyLimit::max(4096))
        .with_state(blocking)
}

/// Gives each request a span. Its tasks run in that span, so their events name the request.
pub async fn in_span(request: Request, next: Next) -> Response {
    let span = tracing::info_span!("request", uri = %request.uri());
    next.run(request).instrument(span).await
}

/// Every name, one to a line. An error after the first page breaks the connection, so the client
/// cannot take part of the list for all of it.
pub async fn export(State(pools): State<Pools>) -> Result<Body, Error> {
    let mut pages = pools.export();
    // Until the first page is here, a failure can still have its status.
    let first = pages.try_next().await?;
    let text = stream::iter(first.map(Ok)).chain(pages).map(|page| match page {
        Ok(names) => Ok(names.into_iter().map(|name| name + "\n").collect::<String>()),
        Err(error) => Err(format!("the export failed: {error:?}")),
    });
    Ok(Body::from_stream(text.inspect_err(|cause| eprintln!("{cause}"))))
}

/// For a load balancer, which should send new clients elsewhere while this fails.
pub async fn ready(State(pools): State<Pools>) -> Result<&'static str, Error> {
    if pools.is_ready() { Ok("ready\n") } else { Err(Error::Busy) }
}

pub async fn profile(State(pools): State<Pools>) -> String {
    pools.profile()
}

#[derive(Deserialize)]
struct Account {
    name: String,
    password: String,
}

impl Account {
    fn checked(self) -> Result<Account, Error> {
        if !(1..=64).contains(&self.name.len()) || self.name.contains(char::is_control) {
            return Err(Error::Invalid("name must be 1 to 64 bytes, with no control characters"));
        }
        if !(8..=256).contains(&self.password.len()) {
            return Err(Error::Invalid("password must be 8 to 256 bytes"));
        }
        Ok(self)
    }
}

async fn sign_up<B: Blocking>(
    State(blocking): State<B>,
    Json(account): Json<Account>,
) -> Result<StatusCode, Error> {
    let Account { name, password } = account.checked()?;
    let hash = blocking
        .compute(name.clone(), move || Argon2::default().hash_password(password.as_bytes()))
        .await?
        .map_err(Error::internal)?;
    blocking.query("add user", move |c| db::add_user(c, &name, &hash.to_string())).await?;
    Ok(StatusCode::CREATED)
}

async fn log_in<B: Blocking>(
    State(blocking): State<B>,
    Json(account): Json<Account>,
) -> Result<StatusCode, Error> {
    let Account { name, password } = account.checked()?;
    let account = name.clone();
    let stored = blocking.query("find user", move |c| db::hash_of(c, &name)).await?;
    let hash = PasswordHash::new(&stored.ok_or(Error::WrongLogin)?).map_err(Error::internal)?;
    let verify = move || Argon2::default().verify_password(password.as_bytes(), &hash).is_ok();
    blocking
        .compute(account, verify)
        .await?
        .then_some(StatusCode::NO_CONTENT)
        .ok_or(Error::WrongLogin)
}

#[derive(Deserialize)]
struct Span {
    seconds: u32,
}

async fn busiest_minute<B: Blocking>(
    State(blocking): State<B>,
    Query(Span { seconds }): Query<Span>,
) -> Result<Json<u32>, Error> {
    if seconds == 0 {
        return Err(Error::Invalid("seconds must be above zero"));
    }
    blocking.query("busiest minute", move |c| db::busiest_minute(c, seconds)).await.map(Json)
}
