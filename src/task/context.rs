//! What a task carries over from its submitter: the span and the runtime.

use tokio::runtime::{EnterGuard, Handle};
use tracing::dispatcher::{self, DefaultGuard};
use tracing::level_filters::LevelFilter;
use tracing::{Dispatch, Id, Span};

use crate::sys::contain::{contain, drop_contained};

const SUBSCRIBER: &str = "a tracing subscriber";

#[inline]
pub(crate) fn current_span() -> Option<Span> {
    // With no subscriber there is no span, and asking for it is not free.
    if LevelFilter::current() == LevelFilter::OFF {
        return None;
    }
    contain(SUBSCRIBER, Span::current).filter(|span| !span.is_disabled())
}

/// A span, or `()` for none.
///
/// A subscriber closes a span's parents through the thread's default subscriber, so a span must be
/// exited and dropped while its own is the default. The guards that these methods return see to it.
pub(super) trait Scope: Send + 'static {
    fn enter_scope(&self) -> Option<DefaultGuard> {
        None
    }

    fn exit_scope(&self) {}

    /// For a task that ends without running.
    fn use_subscriber(&self) -> Option<DefaultGuard> {
        None
    }
}

impl Scope for () {}

/// Unlike tracing's own guard, these survive a subscriber that panics.
impl Scope for Span {
    fn enter_scope(&self) -> Option<DefaultGuard> {
        let enter = |(id, subscriber): (&Id, &Dispatch)| {
            subscriber.enter(id);
            // The global subscriber is here already, and setting a default is not free.
            let is_here = dispatcher::get_default(|here| here.current_span().id() == Some(id));
            (!is_here).then(|| dispatcher::set_default(subscriber))
        };
        contain(SUBSCRIBER, || self.with_subscriber(enter))??
    }

    fn exit_scope(&self) {
        contain(SUBSCRIBER, || self.with_subscriber(|(id, subscriber)| subscriber.exit(id)));
    }

    fn use_subscriber(&self) -> Option<DefaultGuard> {
        self.with_subscriber(|(_, subscriber)| dispatcher::set_default(subscriber))
    }
}

/// Keeps this thread out of the spans that it was in, for a task that runs on a borrowed thread
/// and has no span to hide them behind.
pub(super) struct OutsideSpans(Vec<Span>);

impl OutsideSpans {
    /// A subscriber might name a current span however many have been exited.
    const DEEPEST: usize = 256;

    pub(super) fn new() -> OutsideSpans {
        let exited = std::iter::from_fn(|| current_span().inspect(Scope::exit_scope));
        OutsideSpans(exited.take(OutsideSpans::DEEPEST).collect())
    }
}

impl Drop for OutsideSpans {
    fn drop(&mut self) {
        while let Some(span) = self.0.pop() {
            contain(SUBSCRIBER, || span.with_subscriber(|(id, subscriber)| subscriber.enter(id)));
            drop_contained(span);
        }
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
