//! The timer's threads, and the alarm through which async callers use them.

use std::io;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};

use super::machine::{AlarmKey, Effect, Effects, Machine, Reading, TimerStep};
use super::{Engine, cpu_watch};
use crate::sys::clock::Moment;
use crate::sys::contain::drop_contained;
use crate::sys::signal::Signal;

impl Engine {
    pub(super) fn start_timer(&self, fx: &mut Effects) {
        if !self.spawn_helper("timer", Engine::keep_time) {
            self.transact(fx, Machine::timer_failed);
            if self.has_cpu_limit.load(Ordering::Relaxed) {
                self.raise_signals(fx);
                self.log_cpu_limit_off(&io::Error::other("there is no thread to ask it from"));
            }
        }
    }

    fn keep_time(&self) {
        let signal = Signal::new();
        let mut unused_until = Moment::NEVER;
        let mut read: Option<(Vec<Reading>, Option<io::Error>)> = None;
        loop {
            let now = Moment::now();
            let lingered = std::mem::replace(&mut unused_until, Moment::NEVER) <= now;
            let step = self.decide(|m, fx| {
                // In one transition with the step, which gives up the watch before any user code.
                if let Some((readings, failure)) = read.take() {
                    let is_readable = m.take_readings(&readings, fx);
                    if let Some(error) = failure.filter(|_| !is_readable) {
                        fx.push(Effect::LogLimitOff(error));
                    }
                }
                m.timer_step(&signal, lingered, fx)
            });
            match step {
                TimerStep::Again => {}
                TimerStep::Read(probes) => read = Some(cpu_watch::read(probes)),
                TimerStep::Watch(until) => signal.wait(until),
                TimerStep::Linger(until) => {
                    unused_until = until;
                    signal.wait(until);
                }
                TimerStep::Exit => return,
            }
        }
    }
}

/// Rings at a moment of real time, on any executor, even after the pool has terminated.
pub(crate) struct Alarm<'a> {
    engine: &'a Engine,
    at: Moment,
    key: Option<AlarmKey>,
}

impl Alarm<'_> {
    pub(crate) fn new(engine: &Engine, at: Moment) -> Alarm<'_> {
        Alarm { engine, at, key: None }
    }

    pub(crate) fn has_rung(&self) -> bool {
        self.at != Moment::NEVER && self.at <= Moment::now()
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.has_rung() {
            return Poll::Ready(());
        }
        if self.at != Moment::NEVER {
            let waker = cx.waker().clone();
            // Set the new alarm before clearing the old, so that the timer thread stays.
            let key = self.engine.decide(|m, fx| m.set_alarm(self.at, waker, fx));
            self.clear();
            self.key = Some(key);
        }
        Poll::Pending
    }

    fn clear(&mut self) {
        if let Some(key) = self.key.take() {
            drop_contained(self.engine.decide(|m, fx| m.clear_alarm(key, fx)));
        }
    }

    /// The output of `future`, or `None` if the alarm rings first.
    pub(crate) async fn limit<Fut: Future>(mut self, future: Fut) -> Option<Fut::Output> {
        let mut future = std::pin::pin!(future);
        std::future::poll_fn(|cx| match future.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => self.poll(cx).map(|()| None),
        })
        .await
    }
}

impl Drop for Alarm<'_> {
    fn drop(&mut self) {
        self.clear();
    }
}
