//! What a task carries over from its submitter: the span, the runtime and its paused clock.

use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Weak};

use tokio::runtime::{self, EnterGuard, Handle, RuntimeFlavor};
use tracing::dispatcher::{self, DefaultGuard};
use tracing::level_filters::LevelFilter;
use tracing::{Dispatch, Id, Span};

use crate::sys::contain::{contain, drop_contained};
use crate::sys::sync::Mutex;

const SUBSCRIBER: &str = "a tracing subscriber";

#[inline]
pub(super) fn current_span() -> Option<Span> {
    // With no subscriber there is no span, and asking for it is not free.
    if LevelFilter::current() == LevelFilter::OFF {
        return None;
    }
    contain(SUBSCRIBER, Span::current).filter(|span| !span.is_disabled())
}

/// A span, or `()` for none.
pub(super) trait Scope: Send + 'static {
    fn enter_scope(&self) -> Option<InSpan<'_>> {
        None
    }
}

impl Scope for () {}

/// Keeps a span entered. Unlike tracing's guard, it survives a subscriber that panics.
pub(super) struct InSpan<'a> {
    span: &'a Span,
    _subscriber: Option<DefaultGuard>,
}

impl Scope for Span {
    fn enter_scope(&self) -> Option<InSpan<'_>> {
        let enter = |(id, subscriber): (&Id, &Dispatch)| -> Option<DefaultGuard> {
            subscriber.enter(id);
            // A subscriber scoped to the submitter's thread must come along to see the task's
            // events. The global one is already here, and setting a default is not free.
            let is_here = dispatcher::get_default(|here| here.current_span().id() == Some(id));
            (!is_here).then(|| dispatcher::set_default(subscriber))
        };
        let subscriber = contain(SUBSCRIBER, || self.with_subscriber(enter))??;
        Some(InSpan { span: self, _subscriber: subscriber })
    }
}

impl Drop for InSpan<'_> {
    fn drop(&mut self) {
        contain(SUBSCRIBER, || self.span.with_subscriber(|(id, subscriber)| subscriber.exit(id)));
    }
}

/// Keeps a runtime entered. tokio's guard panics on drop if a task has leaked one of its own.
pub(crate) struct Entered<'a>(Option<EnterGuard<'a>>);

impl Entered<'_> {
    pub(crate) fn new(runtime: Option<&Handle>) -> Entered<'_> {
        Entered(contain("entering a runtime", || runtime.map(Handle::enter)).flatten())
    }
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        drop_contained(self.0.take());
    }
}

/// Keeps one `spawn_blocking` task alive, which stops a paused clock from jumping ahead.
pub(crate) struct ClockHold {
    _release: Arc<Sender<()>>,
}

/// A pool's holds: one for each runtime that has tasks in it.
pub(super) struct ClockHolds(Mutex<Vec<(runtime::Id, Weak<Sender<()>>)>>);

impl ClockHolds {
    pub(super) fn new() -> ClockHolds {
        ClockHolds(Mutex::new(Vec::new()))
    }

    pub(super) fn acquire(&self, runtime: &Handle) -> Option<ClockHold> {
        // No other flavour can be paused.
        if runtime.runtime_flavor() != RuntimeFlavor::CurrentThread {
            return None;
        }
        for (id, release) in self.0.lock().iter() {
            if let (true, Some(release)) = (*id == runtime.id(), release.upgrade()) {
                return Some(ClockHold { _release: release });
            }
        }
        let (release, released) = mpsc::channel();
        contain("holding the paused clock", || runtime.spawn_blocking(move || released.recv()))?;
        let release = Arc::new(release);
        let mut holds = self.0.lock();
        holds.retain(|(_, old)| old.strong_count() > 0);
        holds.push((runtime.id(), Arc::downgrade(&release)));
        Some(ClockHold { _release: release })
    }
}
