//! A small account service. `main.rs` starts it; the README beside this crate describes it.

pub mod avatar;
pub mod db;
pub mod error;
pub mod pools;
pub mod routes;
