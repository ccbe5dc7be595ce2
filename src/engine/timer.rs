//! The loop of a timer thread, and `Alarm`, through which async callers use the timer.

use std::io;
use std::task::{Context, Poll};

use super::machine::{AlarmKey, Effect, Effects, Machine, Sample, TimerStep};
use super::{Engine, cpu_watch};
use crate::sys::clock::Moment;
use crate::sys::contain::drop_contained;
use crate::sys::signal::Signal;

impl Engine {
    pub(super) fn start_timer(&self, fx: &mut Effects) {
        if !self.spawn_helper("timer", Engine::keep_time) {
            self.transact(fx, Machine::timer_failed);
        }
    }

    fn keep_time(&self) {
        let signal = Signal::new();
        let mut unused_until = Moment::NEVER;
        let mut sampled: Option<(Vec<Sample>, Option<io::Error>)> = None;
        loop {
            let now = Moment::now();
            self.recount_cpus(now);
            let lingered = std::mem::replace(&mut unused_until, Moment::NEVER) <= now;
            let step = self.decide(|m, fx| {
                // The samples are recorded in the same transition as the timer's step. Their
                // effects may run user code, and the step hands the watch to another thread before
                // that.
                if let Some((samples, failure)) = sampled.take() {
                    let is_readable = m.record_samples(&samples, fx);
                    if let Some(error) = failure.filter(|_| !is_readable) {
                        fx.push(Effect::LogLimitOff(error));
                    }
                }
                m.timer_step(&signal, lingered, fx)
            });
            match step {
                TimerStep::Again => {}
                TimerStep::Sample(targets) => sampled = Some(cpu_watch::sample(targets)),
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

/// Wakes a future at a moment of real time. It works on any executor, even after the pool has
/// terminated.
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
