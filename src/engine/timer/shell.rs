//! The loop of a timer thread, and `Alarm`, through which async callers use the timer.

use std::task::{Context, Poll};

use super::TimerStep;
use super::entries::AlarmKey;
use crate::engine::cpu_limit::{self, Round};
use crate::engine::effects::Effects;
use crate::engine::machine::Machine;
use crate::engine::{Engine, Refusal};
use crate::sys::clock::Moment;
use crate::sys::contain::drop_contained;
use crate::sys::signal::Signal;
use crate::task::TaskRef;

impl Engine {
    /// The caller must keep a reference to `task`, so that the task is not freed under the lock.
    pub(crate) fn schedule(&self, task: TaskRef) -> Result<(), Refusal> {
        let now = Moment::now();
        // Any other task takes its holds when it comes due.
        if task.header.timing().is_some_and(|timing| timing.due() <= now) {
            self.hold_origin(&task.header)?;
        }
        self.act_on(self.decide_at(now, |m, fx| m.schedule(task, fx)))
    }

    pub(in crate::engine) fn start_timer(&self, fx: &mut Effects) {
        if !self.spawn_helper("timer", Engine::keep_time) {
            self.transact(Moment::now(), fx, Machine::on_timer_spawn_failure);
        }
    }

    fn keep_time(&self) {
        let signal = Signal::new();
        let mut lingers_until = None;
        let mut round: Option<Round> = None;
        loop {
            self.recount_cpus(Moment::now());
            let now = Moment::now();
            let has_lingered = lingers_until.take().is_some_and(|until| until <= now);
            let step = self.decide_at(now, |m, fx| {
                // The samples are recorded in the same transition as the timer's step. Their
                // effects may run user code, and the step hands the watch to another thread before
                // that.
                if let Some(round) = round.take() {
                    m.record_samples(round, fx);
                }
                m.timer_step(&signal, has_lingered, fx)
            });
            match step {
                TimerStep::Again => {}
                TimerStep::Sample(targets) => round = Some(cpu_limit::sample(targets)),
                TimerStep::Watch(until) => signal.wait(until),
                TimerStep::Linger(until) => {
                    lingers_until = Some(until);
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
            let key = self.engine.decide(|m, fx| m.timer.set_alarm(self.at, waker, fx));
            self.clear();
            self.key = Some(key);
        }
        Poll::Pending
    }

    fn clear(&mut self) {
        if let Some(key) = self.key.take() {
            drop_contained(self.engine.decide(|m, _| m.timer.clear_alarm(key)));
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
