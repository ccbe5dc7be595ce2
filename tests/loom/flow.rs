//! The turns of streams, readers and writers, against their async ends.

use std::future::poll_fn;
use std::pin::Pin;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::*;

fn read_all<S: futures::Stream>(items: S) -> Vec<S::Item> {
    interrupt::block_on(futures::StreamExt::collect(items)).unwrap()
}

#[test]
fn a_streams_pause_against_its_reader() {
    for buffer in [1, 2] {
        model(2, move || {
            let pool = sized(1, 1).build().unwrap();
            warm_up(&pool);
            let items = read_all(pool.stream(buffer, 0..=buffer));
            assert!(items.into_iter().map(Result::unwrap).eq(0..=buffer));
            clean_up(&pool);
        });
    }
}

#[test]
fn a_stream_against_both_shutdowns() {
    for now in [false, true] {
        model(1, move || {
            let pool = sized(1, 1).build().unwrap();
            warm_up(&pool);
            let closer = beside(&pool, move |pool| match now {
                true => drop(pool.shutdown_now()),
                false => pool.shutdown(),
            });
            let mut items = read_all(pool.stream(1, 0..2));
            assert!(items.pop_if(|last| last.is_err()).is_some() || items.len() == 2);
            assert!(items.into_iter().enumerate().all(|(n, item)| item.unwrap() == n));
            closer.join().unwrap();
            clean_up(&pool);
        });
    }
}

#[test]
fn a_dropped_stream_against_its_turn() {
    model(2, || {
        let (pool, source) = (sized(1, 1).build().unwrap(), Arc::new(()));
        warm_up(&pool);
        let items = pool.stream(2, std::iter::repeat(source.clone()));
        read_all(futures::StreamExt::take(items, 1));
        finish(&pool);
        assert_eq!(Arc::strong_count(&source), 1);
    });
}

/// Takes one byte at a time and counts it, or fails if it has no count.
struct Counting(Option<Count>);

impl std::io::Write for Counting {
    fn write(&mut self, _: &[u8]) -> std::io::Result<usize> {
        self.0.as_ref().ok_or(std::io::ErrorKind::StorageFull)?.task()();
        Ok(1)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

fn write(writer: &mut Writer<Counting>, bytes: &[u8]) -> std::io::Result<usize> {
    interrupt::block_on(poll_fn(|cx| Pin::new(&mut *writer).poll_write(cx, bytes))).unwrap()
}

#[test]
fn a_writers_pause_against_more_bytes_and_its_drop() {
    model(2, || {
        let (pool, written) = (sized(1, 1).build().unwrap(), Count::default());
        warm_up(&pool);
        let mut writer = pool.writer(1, Counting(Some(written.clone())));
        (0..2).for_each(|_| assert_eq!(write(&mut writer, b"x").unwrap(), 1));
        drop(writer);
        clean_up(&pool);
        assert_eq!(written.get(), 2);
    });
}

#[test]
fn a_writers_turn_against_a_whole_write_a_flush_and_the_hand_back() {
    model(2, || {
        let (pool, written) = (sized(1, 1).build().unwrap(), Count::default());
        warm_up(&pool);
        let mut writer = pool.writer(2, Counting(Some(written.clone())));
        assert_eq!(write(&mut writer, b"x").unwrap(), 1);
        assert_eq!(write(&mut writer, b"yz").unwrap(), 2);
        interrupt::block_on(writer.into_inner()).unwrap().unwrap();
        assert_eq!(written.get(), 3);
        clean_up(&pool);
    });
}

#[test]
fn a_writers_failure_against_later_writes() {
    model(3, || {
        let pool = sized(1, 1).build().unwrap();
        warm_up(&pool);
        let mut writer = pool.writer(9, Counting(None));
        assert!([(); 3].map(|()| write(&mut writer, b"x").is_err()).is_sorted());
        assert!(interrupt::block_on(writer.into_inner()).unwrap().is_err());
        clean_up(&pool);
    });
}

#[test]
fn a_read_on_demand_against_its_caller() {
    struct Ones(Count);

    impl std::io::Read for Ones {
        fn read(&mut self, _: &mut [u8]) -> std::io::Result<usize> {
            self.0.task()();
            Ok(1)
        }
    }

    model(2, || {
        let (pool, reads) = (sized(1, 1).build().unwrap(), Count::default());
        warm_up(&pool);
        let mut reader = pool.reader(9, Ones(reads.clone()));
        for _ in 0..2 {
            let read =
                poll_fn(|cx| Pin::new(&mut reader).poll_read(cx, &mut ReadBuf::new(&mut [0])));
            interrupt::block_on(read).unwrap().unwrap();
        }
        clean_up(&pool);
        assert_eq!(reads.get(), 2);
    });
}
