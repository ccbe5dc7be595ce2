//! The `tracing` events of the whole process.

use std::fmt::Write;

use tracing::field::Field;
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;

use crate::support::Log;

/// Records each event as its level, its span's name and its fields.
struct Events(Log<String>);

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Events {
    fn on_event(&self, event: &Event<'_>, cx: Context<'_, S>) {
        let span = cx.event_span(event).map_or("-", |span| span.name());
        let mut line = format!("{} {span}", event.metadata().level());
        event.record(&mut |field: &Field, value: &dyn std::fmt::Debug| {
            write!(line, " {field}={value:?}").unwrap();
        });
        self.0.push(line);
    }
}

/// Installs a subscriber. The function that it returns gives the events so far that have a word.
pub fn events() -> impl Fn(&str) -> Vec<String> {
    let log = Log::new();
    let subscriber = tracing_subscriber::registry().with(Events(log.clone()));
    tracing::subscriber::set_global_default(subscriber).unwrap();
    move |word| log.get().into_iter().filter(|line| line.contains(word)).collect()
}
