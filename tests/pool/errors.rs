//! What the errors show of a panic's message.

use std::error::Error;
use std::io::{self, Read, Write};

use futures::StreamExt;
use surgepool::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

const MESSAGE: &str = "secret\nERROR \u{1b}[0m\"forged\"";

fn leak<T>() -> T {
    std::panic::resume_unwind(Box::new(MESSAGE))
}

struct Leaks;

impl Read for Leaks {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        leak()
    }
}

impl Write for Leaks {
    fn write(&mut self, _: &[u8]) -> io::Result<usize> {
        leak()
    }

    fn flush(&mut self) -> io::Result<()> {
        leak()
    }
}

fn panicked() -> JoinError {
    wait(ThreadPool::single().submit(leak::<()>)).unwrap_err()
}

#[test]
fn a_join_error_quotes_the_message_and_escapes_control_characters() {
    let error = panicked();
    let quoted = r#""secret\nERROR \u{1b}[0m\"forged\"""#;
    let text = format!("task {} panicked with message {quoted}", error.id());
    assert_eq!(error.to_string(), text);
    assert_eq!(format!("{error:?}"), format!("JoinError({text})"));
}

#[test]
fn no_io_error_shows_the_message() {
    let pool = ThreadPool::single();
    let mut produced = pool.produce(1, |_: &Emitter<()>| leak::<io::Result<()>>());
    let mut errors: Vec<io::Error> =
        vec![panicked().into(), wait(produced.next()).unwrap().unwrap_err().into()];
    // The first failure of a reader or writer is the original error, and the second is a copy.
    for mut reader in [pool.reader(9, Leaks), pool.reader(9, Leaks).read_ahead()] {
        errors.extend([(); 2].map(|()| wait(reader.read_u8()).unwrap_err()));
    }
    let mut writer = pool.writer(9, Leaks);
    errors.extend([(); 2].map(|()| wait(writer.flush()).unwrap_err()));
    for error in errors {
        let shown = format!("{error} {error:?} {error:#?} {:?}", error.source());
        assert!(shown.contains("panicked") && !shown.contains("secret"), "{shown}");
    }
}

#[test]
fn the_payload_can_be_taken_out_of_an_io_error() {
    let error = io::Error::from(panicked()).downcast::<JoinError>().unwrap();
    assert_eq!(error.into_panic().downcast_ref(), Some(&MESSAGE));
}
