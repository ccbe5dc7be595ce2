//! Every way in which a request fails, and the status that it gets.

use std::fmt::Display;

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use rusqlite::ErrorCode;
use surgepool::{JoinError, SubmitError};

#[derive(Debug)]
pub enum Error {
    Invalid(&'static str),
    WrongLogin,
    NameTaken,
    Busy,
    AccountBusy,
    TimedOut,
    Internal(String),
}

impl Error {
    pub fn internal(cause: impl Display) -> Error {
        Error::Internal(cause.to_string())
    }
}

impl<F> From<SubmitError<F>> for Error {
    fn from(_: SubmitError<F>) -> Error {
        Error::Busy
    }
}

impl From<JoinError> for Error {
    fn from(error: JoinError) -> Error {
        if error.is_panic() { Error::internal(error) } else { Error::Busy }
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Error {
        match error.sqlite_error_code() {
            Some(ErrorCode::ConstraintViolation) => Error::NameTaken,
            Some(ErrorCode::OperationInterrupted) => Error::TimedOut,
            Some(ErrorCode::DatabaseBusy) => Error::Busy,
            _ => Error::internal(error),
        }
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let (status, text) = match self {
            Error::Invalid(why) => (StatusCode::UNPROCESSABLE_ENTITY, why),
            Error::WrongLogin => (StatusCode::UNAUTHORIZED, "wrong name or password"),
            Error::NameTaken => (StatusCode::CONFLICT, "that name is taken"),
            Error::AccountBusy => (StatusCode::TOO_MANY_REQUESTS, "too many at once for this name"),
            Error::TimedOut => (StatusCode::GATEWAY_TIMEOUT, "the query took too long"),
            Error::Busy => {
                let retry = [(header::RETRY_AFTER, "1")];
                return (StatusCode::SERVICE_UNAVAILABLE, retry, "the server is full\n")
                    .into_response();
            }
            Error::Internal(cause) => {
                eprintln!("request failed: {cause}");
                (StatusCode::INTERNAL_SERVER_ERROR, "internal error")
            }
        };
        (status, format!("{text}\n")).into_response()
    }
}
