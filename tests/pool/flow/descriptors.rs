//! Readers and writers over real pipes, sockets and files. Where a case runs on `tokio::fs::File`
//! too, that is the oracle.

#![cfg(unix)]

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::PathBuf;
use std::thread;

use surgepool::*;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::support::*;

type AnyReader = Box<dyn AsyncRead + Unpin + Send>;
type AnyWriter = Box<dyn AsyncWrite + Unpin + Send>;

const BUFFER: usize = 64 << 10;

fn tokios(file: File) -> AnyReader {
    Box::new(tokio::fs::File::from(file))
}

fn on_demand(file: File) -> AnyReader {
    Box::new(ThreadPool::current().reader(BUFFER, file))
}

fn ahead(file: File) -> AnyReader {
    Box::new(ThreadPool::current().reader(BUFFER, file).read_ahead())
}

const WRITERS: [fn(File) -> AnyWriter; 2] = [
    |file| Box::new(tokio::fs::File::from(file)),
    |file| Box::new(ThreadPool::current().writer(BUFFER, file)),
];

fn run<T>(future: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let output = runtime.block_on(async { tokio::time::timeout(PATIENCE, future).await });
    // A reader that reads ahead may be blocked on a silent socket.
    runtime.shutdown_background();
    output.expect("the case hung")
}

fn as_file(descriptor: impl Into<OwnedFd>) -> File {
    File::from(descriptor.into())
}

fn pipe() -> [File; 2] {
    let mut ends = [0; 2];
    // SAFETY: the call fills `ends` with two new descriptors, which nothing else owns.
    unsafe {
        assert_eq!(libc::pipe(ends.as_mut_ptr()), 0);
        ends.map(|end| File::from_raw_fd(end))
    }
}

struct Scratch(PathBuf);

impl Scratch {
    fn new(name: &str) -> Scratch {
        let path = format!("{}/{name}-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id());
        fs::write(&path, "").unwrap();
        Scratch(path.into())
    }

    fn append(&self) -> File {
        File::options().append(true).open(&self.0).unwrap()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        drop(fs::remove_file(&self.0));
    }
}

/// The result of one read into a large space.
async fn read_once(reader: &mut AnyReader) -> Result<Vec<u8>, ErrorKind> {
    let mut space = vec![0; BUFFER];
    let count = reader.read(&mut space).await.map_err(|error| error.kind())?;
    Ok(space[..count].to_vec())
}

/// On macOS a full datagram socket drops the packet, where Linux blocks the sender.
#[test]
#[cfg(target_os = "linux")]
fn every_byte_of_every_datagram_arrives() {
    fn far_ahead(file: File) -> AnyReader {
        Box::new(ThreadPool::current().reader(BUFFER + 4_500, file).read_ahead())
    }

    for open in [tokios, on_demand, ahead, far_ahead] {
        let (sender, receiver) = UnixDatagram::pair().unwrap();
        let packets = Vec::from_iter((0..200).map(|n| [n; 1_000]));
        let expected = packets.concat();
        thread::spawn(move || packets.iter().all(|packet| sender.send(packet).is_ok()));
        let read = run(async {
            let (mut reader, mut read) = (open(as_file(receiver)), Vec::new());
            while read.last() != Some(&199) {
                read.extend(read_once(&mut reader).await.unwrap());
            }
            read
        });
        assert!(read == expected, "{} bytes arrived", read.len());
    }
}

#[test]
fn a_flush_after_each_write_keeps_datagrams_apart() {
    for open in WRITERS {
        let (sender, receiver) = UnixDatagram::pair().unwrap();
        // All of these fit in macOS's small socket buffer, which drops what does not.
        let sizes = [1, 500, 7, 300];
        let receive = move || sizes.map(|_| receiver.recv(&mut [0; 4_096]).unwrap());
        let received = thread::spawn(receive);
        run(async {
            let mut writer = open(as_file(sender));
            for size in sizes {
                writer.write_all(&vec![0; size]).await.unwrap();
                writer.flush().await.unwrap();
            }
        });
        assert_eq!(within(|| received.join().unwrap()), sizes);
    }
}

#[test]
fn two_writers_that_append_to_one_log_tear_no_line() {
    for open in WRITERS {
        let log = Scratch::new("two-writers");
        let append = async |letter: u8| {
            let (mut writer, line) = (open(log.append()), [&[letter; 999][..], b"\n"].concat());
            for _ in 0..10_000 {
                writer.write_all(&line).await.unwrap();
            }
            writer.flush().await.unwrap();
        };
        run(futures::future::join(append(b'a'), append(b'b')));
        let text = fs::read_to_string(&log.0).unwrap();
        let whole = ["a", "b"].map(|letter| letter.repeat(999));
        assert_eq!(
            whole.map(|whole| text.lines().filter(|line| *line == whole).count()),
            [10_000; 2]
        );
    }
}

#[test]
#[cfg(target_os = "linux")]
fn two_writers_on_one_pipe_tear_no_line() {
    for open in WRITERS {
        let [mut out, into] = pipe();
        let reader = thread::spawn(move || std::io::read_to_string(&mut out).unwrap());
        let send = async |letter: u8, end: File| {
            let mut writer = open(end);
            let line = [&[letter; 99][..], b"\n"].concat();
            for _ in 0..20_000 {
                writer.write_all(&line).await.unwrap();
            }
            writer.flush().await.unwrap();
        };
        run(futures::future::join(send(b'a', into.try_clone().unwrap()), send(b'b', into)));
        let text = within(|| reader.join().unwrap());
        for whole in ["a".repeat(99), "b".repeat(99)] {
            assert_eq!(text.lines().filter(|line| *line == whole).count(), 20_000);
        }
    }
}

#[test]
fn a_reader_that_is_dropped_after_one_line_of_a_socket_leaves_the_next() {
    let pool = ThreadPool::single();
    let (mut sender, mut receiver) = UnixStream::pair().unwrap();
    let mut lines = pool.reader(1 << 20, receiver.try_clone().unwrap()).lines();
    sender.write_all(b"first\n").unwrap();
    assert_eq!(wait(lines.next_line()).unwrap().unwrap(), "first");
    drop(lines);
    sender.write_all(b"next\n").unwrap();
    drop(sender);
    finish(&pool);
    assert_eq!(std::io::read_to_string(&mut receiver).unwrap(), "next\n");
}

#[test]
fn bytes_cross_a_pipe_whole_and_its_reader_sees_the_end_when_the_writer_is_dropped() {
    let bytes = Vec::from_iter((0..3_000_000).map(|n| (n % 251) as u8));
    for open_reader in [tokios, on_demand, ahead] {
        for open_writer in WRITERS {
            let ([out, into], mut read) = (pipe(), Vec::new());
            let write = async {
                let mut writer = open_writer(into);
                writer.write_all(&bytes).await.unwrap();
                writer.shutdown().await.unwrap();
            };
            let read_all = async { open_reader(out).read_to_end(&mut read).await.unwrap() };
            run(futures::future::join(write, read_all));
            assert!(read == bytes);
        }
    }
}

#[test]
fn requests_and_replies_over_two_sockets_need_only_two_threads_on_demand() {
    let (pool, (client, server)) = (ThreadPool::fixed(2), UnixStream::pair().unwrap());
    let [mut client, mut server] = [client, server].map(|socket| {
        let lines = pool.reader(BUFFER, socket.try_clone().unwrap()).lines();
        (lines, pool.writer(BUFFER, socket))
    });
    run(async {
        for n in 0..200 {
            client.1.write_all(format!("{n}\n").as_bytes()).await.unwrap();
            let request = server.0.next_line().await.unwrap().unwrap();
            server.1.write_all(format!("re: {request}\n").as_bytes()).await.unwrap();
            assert_eq!(client.0.next_line().await.unwrap().unwrap(), format!("re: {n}"));
        }
    });
    finish(&pool);
}

#[test]
fn a_pipe_can_be_handed_on_after_one_line() {
    for open in [tokios, on_demand] {
        let [mut out, mut into] = pipe();
        into.write_all(b"first\n").unwrap();
        run(async {
            let mut reader = open(out.try_clone().unwrap());
            assert_eq!(read_once(&mut reader).await.unwrap(), b"first\n");
            // A read that nobody asked for would never end.
            ThreadPool::current().idle().await;
        });
        into.write_all(b"next\n").unwrap();
        let next = within(move || {
            let mut next = [0; 5];
            out.read_exact(&mut next).map(|()| next)
        });
        assert_eq!(&next.unwrap(), b"next\n");
    }
}

#[test]
fn a_socket_that_has_timed_out_gives_the_bytes_that_come_later() {
    for open in [tokios, on_demand] {
        let (mut sender, receiver) = UnixStream::pair().unwrap();
        receiver.set_read_timeout(Some(ms(1))).unwrap();
        run(async {
            let mut reader = open(as_file(receiver));
            for _ in 0..2 {
                assert_eq!(read_once(&mut reader).await, Err(ErrorKind::WouldBlock));
                sender.write_all(b"late").unwrap();
                assert_eq!(read_once(&mut reader).await.unwrap(), b"late");
            }
        });
    }
}

#[test]
fn a_file_that_grows_after_its_end_was_read_gives_the_new_bytes() {
    for open in [tokios, on_demand] {
        let log = Scratch::new("grows");
        run(async {
            let mut reader = open(File::open(&log.0).unwrap());
            for line in ["one\n", "two\n"] {
                assert_eq!(read_once(&mut reader).await.unwrap(), b"");
                log.append().write_all(line.as_bytes()).unwrap();
                assert_eq!(read_once(&mut reader).await.unwrap(), line.as_bytes());
            }
        });
    }
}

#[test]
fn a_read_that_its_caller_gave_up_on_loses_nothing() {
    for open in [tokios, on_demand, ahead] {
        let [out, mut into] = pipe();
        run(async {
            let mut reader = open(out);
            assert!(tokio::time::timeout(ms(1), read_once(&mut reader)).await.is_err());
            into.write_all(b"kept").unwrap();
            assert_eq!(read_once(&mut reader).await.unwrap(), b"kept");
        });
    }
}
