//! `surgepool::task::spawn_blocking` beside tokio's. Each case runs on both, and on both flavours of
//! runtime, so tokio itself says what is right.

mod own_pool;
#[path = "../support/process.rs"]
mod process;
#[path = "../support/mod.rs"]
mod support;

use tokio::runtime::Builder;

fn current_thread() -> Builder {
    let mut builder = Builder::new_current_thread();
    builder.enable_all();
    builder
}

fn multi_thread() -> Builder {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(2).enable_all();
    builder
}

macro_rules! cases {
    ($($name:ident: $krate:ident, $flavour:ident $(, $more:literal)?;)*) => {$(
        mod $name {
            use $krate::task::{JoinError, JoinHandle, spawn_blocking};

            use crate::$flavour as builder;

            const IS_TOKIO: bool = matches!(stringify!($krate).as_bytes(), b"tokio");

            include!("cases.rs");
            include!("edges.rs");
            include!("order.rs");
            $(include!($more);)?
        }
    )*};
}

cases! {
    tokio_current_thread: tokio, current_thread, "paused.rs";
    tokio_multi_thread: tokio, multi_thread;
    surgepool_current_thread: surgepool, current_thread, "paused.rs";
    surgepool_multi_thread: surgepool, multi_thread;
}
