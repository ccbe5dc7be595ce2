//! A stream's turns against its reader.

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

#[test]
fn a_writers_pause_against_more_bytes_and_its_drop() {
    use tokio::io::AsyncWrite;

    struct Counting(Count);

    impl std::io::Write for Counting {
        fn write(&mut self, _: &[u8]) -> std::io::Result<usize> {
            self.0.task()();
            Ok(1)
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    model(2, || {
        let (pool, written) = (sized(1, 1).build().unwrap(), Count::default());
        warm_up(&pool);
        let mut writer = pool.writer(1, Counting(written.clone()));
        for _ in 0..2 {
            let write =
                std::future::poll_fn(|cx| std::pin::Pin::new(&mut writer).poll_write(cx, b"x"));
            interrupt::block_on(write).unwrap().unwrap();
        }
        drop(writer);
        clean_up(&pool);
        assert_eq!(written.get(), 2);
    });
}
