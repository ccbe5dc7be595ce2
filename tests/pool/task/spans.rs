//! Which span a task has, and that it is closed however the task ends.

use surgepool::*;
use tracing::subscriber::with_default;
use tracing::{Id, Span, Subscriber, info_span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::support::*;

struct CountCloses(Count);

impl<S: Subscriber> Layer<S> for CountCloses {
    fn on_close(&self, _: Id, _: Context<'_, S>) {
        self.0.add();
    }
}

#[test]
fn a_span_and_its_parent_are_closed_however_the_task_ends() {
    type Submit = fn(&ThreadPool) -> JoinHandle<()>;
    type End = fn(&ThreadPool, &JoinHandle<()>, &Gate);
    let plain: Submit = |pool| pool.submit(|| ());
    let series: Submit =
        |pool| pool.task().span(Span::current()).schedule_at_fixed_rate(ms(0), ms(1), || ());
    let ways: [(Submit, End); 8] = [
        (plain, |_, _, gate| gate.open()),
        (|pool| pool.submit(|| boom()), |_, _, gate| gate.open()),
        (plain, |_, handle, _| handle.abort()),
        (plain, |pool, _, _| drop(pool.shutdown_now())),
        (plain, |pool, _, _| pool.shutdown_now().into_iter().for_each(Task::run)),
        (|pool| pool.task().timeout(ms(20)).submit(|| ()), |_, _, _| ()),
        (series, |pool, _, _| pool.shutdown()),
        (series, |pool, handle, gate| {
            gate.open();
            until(|| pool.stats().completed > 3);
            handle.abort();
        }),
    ];
    for (way, (submit, end)) in ways.into_iter().enumerate() {
        let (pool, closes) = (ThreadPool::single(), Count::new());
        let (gate, _) = occupy(&pool, 1);
        let subscriber = tracing_subscriber::registry().with(CountCloses(closes.clone()));
        let handle = with_default(subscriber, || {
            info_span!("parent").in_scope(|| info_span!("child").in_scope(|| submit(&pool)))
        });
        end(&pool, &handle, &gate);
        let _ = wait(handle);
        assert_eq!(closes.get(), 2, "way {way}");
        gate.open();
    }
}

#[test]
fn a_chosen_span_replaces_the_callers_on_any_thread() {
    let name = || Span::current().metadata().map(|span| span.name());
    let pool = bounded(1, 0).rejection_policy(RejectionPolicy::CallerRuns).build().unwrap();
    with_default(tracing_subscriber::registry(), || {
        let _caller = info_span!("caller").entered();
        let check = || {
            assert_eq!(
                wait(pool.task().span(info_span!("own")).submit(name)).unwrap(),
                Some("own")
            );
            assert_eq!(wait(pool.task().span(Span::none()).submit(name)).unwrap(), None);
            assert_eq!(name(), Some("caller"));
        };
        check();
        let (gate, _) = occupy(&pool, 1);
        check();
        gate.open();
    });
}

#[test]
fn every_turn_of_a_stream_is_in_the_span_of_its_first_poll() {
    use futures::StreamExt;

    with_default(tracing_subscriber::registry(), || {
        let spans = std::iter::repeat_with(|| Span::current().id());
        let (mut items, request) = (ThreadPool::single().stream(1, spans), info_span!("request"));
        let first = request.in_scope(|| wait(items.next()));
        let later = [(); 3].map(|()| wait(items.next()));
        assert!(later.into_iter().chain([first]).all(|id| id.unwrap().unwrap() == request.id()));
    });
}

#[test]
fn a_periodic_task_has_only_a_span_that_it_is_given() {
    let (pool, closes, names) = (ThreadPool::single(), Count::new(), Log::new());
    let note = || {
        let names = names.clone();
        move || names.push(Span::current().metadata().map(|span| span.name()))
    };
    with_default(tracing_subscriber::registry().with(CountCloses(closes.clone())), || {
        info_span!("request").in_scope(|| pool.schedule_at_fixed_rate(ms(0), HOUR, note()));
        assert_eq!(closes.get(), 1);
        pool.task().span(info_span!("own")).schedule_with_fixed_delay(ms(0), HOUR, note());
    });
    until(|| names.get().len() == 2);
    assert_eq!(names.get(), [None, Some("own")]);
    finish(&pool);
}

#[test]
fn a_chain_of_tasks_keeps_a_bounded_number_of_spans_open() {
    fn step(pool: ThreadPool, opened: Count, closes: Count) {
        let _step = info_span!("step").entered();
        let number = opened.add();
        assert!(number - closes.get() <= 100);
        if number < 5_000 {
            pool.clone().submit(move || step(pool, opened, closes));
        }
    }
    alone(|| {
        let (pool, opened, closes) = (ThreadPool::single(), Count::new(), Count::new());
        let subscriber = tracing_subscriber::registry().with(CountCloses(closes.clone()));
        tracing::subscriber::set_global_default(subscriber).unwrap();
        step(pool.clone(), opened.clone(), closes.clone());
        wait(pool.idle());
        assert!(opened.get() >= 5_000 && closes.get() == opened.get());
    });
}

#[test]
fn a_chain_that_opens_no_spans_keeps_its_first() {
    fn step(pool: ThreadPool, left: usize, kept: Count) {
        if Span::current().metadata().is_some() {
            kept.add();
        }
        if left > 1 {
            pool.clone().submit(move || step(pool, left - 1, kept));
        }
    }
    let (pool, kept) = (ThreadPool::single(), Count::new());
    with_default(tracing_subscriber::registry(), || {
        info_span!("job").in_scope(|| step(pool.clone(), 200, kept.clone()));
    });
    wait(pool.idle());
    assert_eq!(kept.get(), 200);
}
