//! The `tracing` span that a task carries over from its submitter.

use std::cell::Cell;

use tracing::dispatcher::{self, DefaultGuard};
use tracing::level_filters::LevelFilter;
use tracing::{Dispatch, Id, Span};

use crate::sys::contain::{contain, drop_contained};
use crate::sys::sync::per_thread;

const SUBSCRIBER: &str = "a tracing subscriber";

#[inline]
pub(crate) fn current_span() -> Option<Span> {
    // With no subscriber there is no span, and asking for it is not free.
    if LevelFilter::current() == LevelFilter::OFF {
        return None;
    }
    contain(SUBSCRIBER, Span::current).filter(|span| !span.is_disabled())
}

/// A span keeps its parent open. So a chain of tasks that each open a span and submit the next
/// would keep every span open, and starts afresh after this many generations.
const MOST_GENERATIONS: u32 = 32;

/// A span's id, and how many generations of tasks have nested the spans above it.
#[derive(Clone, Copy)]
struct Lineage {
    span: u64,
    generation: u32,
}

per_thread! {
    /// The lineage of the span that the current task runs in.
    static LINEAGE: Cell<Lineage> = Cell::new(Lineage { span: 0, generation: 0 });
}

pub(super) struct TaskSpan {
    span: Span,
    /// While the task runs, this is swapped with the thread's `LINEAGE`.
    lineage: Cell<Lineage>,
}

impl TaskSpan {
    pub(super) fn chosen(span: Span) -> Option<TaskSpan> {
        let lineage = Lineage { span: span.id()?.into_u64(), generation: 0 };
        Some(TaskSpan { span, lineage: Cell::new(lineage) })
    }

    /// The submitter's current span, unless that ends too long a chain.
    #[inline]
    pub(super) fn inherited() -> Option<TaskSpan> {
        let span = current_span()?;
        let id = span.id()?.into_u64();
        let parent = LINEAGE.with(Cell::get);
        // Passing the same span on nests nothing, so it can go on for ever.
        let generation = parent.generation + u32::from(id != parent.span);
        if generation > MOST_GENERATIONS {
            drop_contained(span);
            return None;
        }
        Some(TaskSpan { span, lineage: Cell::new(Lineage { span: id, generation }) })
    }

    fn swap_lineage(&self) {
        LINEAGE.with(|current| current.swap(&self.lineage));
    }
}

impl Scope for TaskSpan {
    fn enter_scope(&self) -> Option<DefaultGuard> {
        self.swap_lineage();
        self.span.enter_scope()
    }

    fn exit_scope(&self) {
        self.span.exit_scope();
        self.swap_lineage();
    }

    fn use_subscriber(&self) -> Option<DefaultGuard> {
        self.span.use_subscriber()
    }
}

/// The span that a task runs in: a `TaskSpan`, or `()` for none.
///
/// A subscriber closes a span's parents through the thread's default subscriber. So a span must be
/// exited and dropped while the subscriber that created it is the default. The guards that these
/// methods return make that subscriber the default until they are dropped.
pub(super) trait Scope: Send + 'static {
    fn enter_scope(&self) -> Option<DefaultGuard> {
        None
    }

    fn exit_scope(&self) {}

    /// Makes the span's subscriber the default without entering the span, for a task that is
    /// dropped without running.
    fn use_subscriber(&self) -> Option<DefaultGuard> {
        None
    }
}

impl Scope for () {}

/// Unlike the guard from `Span::enter`, these methods catch a panic in the subscriber.
impl Scope for Span {
    fn enter_scope(&self) -> Option<DefaultGuard> {
        let enter = |(id, subscriber): (&Id, &Dispatch)| {
            subscriber.enter(id);
            // Setting a default has a cost, so skip it if the span's subscriber is already this
            // thread's default, as the global subscriber usually is.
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

/// Exits all of this thread's spans, and enters them again on drop.
///
/// A task with no span of its own may run on a thread that is inside other spans, for example
/// inline in a join. Its events would otherwise be attributed to those spans.
pub(super) struct OutsideSpans(Vec<Span>);

impl OutsideSpans {
    /// Bounds the loop, in case a subscriber keeps reporting a current span after each exit.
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
