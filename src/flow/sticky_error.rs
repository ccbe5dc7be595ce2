//! The error that has stopped a reader or a writer, which every later call repeats.

use std::io;

pub(super) struct StickyError {
    /// The original error, which the first `report` returns. `io::Error` is not `Clone`, so later
    /// calls build a new error from `kind` and `text`.
    unreported: Option<io::Error>,
    kind: io::ErrorKind,
    text: String,
}

impl StickyError {
    pub(super) fn new(error: io::Error) -> StickyError {
        StickyError { kind: error.kind(), text: error.to_string(), unreported: Some(error) }
    }

    pub(super) fn report(&mut self) -> io::Error {
        self.unreported.take().unwrap_or_else(|| io::Error::new(self.kind, self.text.clone()))
    }

    pub(super) fn unreported(&self) -> Option<&io::Error> {
        self.unreported.as_ref()
    }
}
