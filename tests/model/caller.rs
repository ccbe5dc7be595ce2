//! A future that is polled only when it has been woken, so that a lost wake-up fails a test.

use std::pin::Pin;
use std::task::{Context, Poll};

use crate::support::{Count, waker};

pub struct Caller<'a, T> {
    future: Pin<Box<dyn Future<Output = T> + Send + 'a>>,
    wakes: Count,
    /// The number of wakes before the last poll, or `None` before the first.
    wakes_seen: Option<usize>,
}

impl<'a, T> Caller<'a, T> {
    pub fn new(future: impl Future<Output = T> + Send + 'a) -> Caller<'a, T> {
        Caller { future: Box::pin(future), wakes: Count::new(), wakes_seen: None }
    }

    pub fn poll(&mut self) -> Poll<T> {
        let wakes = Some(self.wakes.get());
        if wakes == self.wakes_seen {
            return Poll::Pending;
        }
        self.wakes_seen = wakes;
        self.future.as_mut().poll(&mut Context::from_waker(&waker(self.wakes.task())))
    }
}
