//! Per-worker state.

use std::any::Any;
use std::cell::RefCell;
use std::cmp::Reverse;
use std::convert::Infallible;
use std::fmt;
use std::sync::{Arc, Weak};

use crate::sys::contain::{catch, drop_contained};
use crate::sys::id_map::IdMap;
use crate::sys::runtime::{Entered, Runtime};
use crate::sys::sync::per_thread;
use crate::task::current;

/// One worker's value for one `WorkerLocal`. The `WorkerLocal` is identified by the address of
/// `key`, and the `Weak` keeps that address from being reused.
struct Stored {
    key: Weak<()>,
    value: Box<dyn Any>,
    /// The runtime that the value was made in, which its destructor may need.
    runtime: Option<Runtime>,
}

impl Drop for Stored {
    fn drop(&mut self) {
        let _entered = Entered::new(self.runtime.as_ref());
        drop_contained(std::mem::replace(&mut self.value, Box::new(())));
    }
}

/// A worker searches its values for those of dropped `WorkerLocal`s once its new values, times
/// this, are as many as all its values. So the searches cost each new value a bounded time.
const VALUES_PER_NEW: usize = 16;

/// One worker's values, except those that a call of `with` is using.
struct Values {
    /// By the address of the key. Each has the count of `uses` at its last use.
    by_key: IdMap<(u64, Stored)>,
    uses: u64,
    made_since_search: usize,
}

impl Values {
    const fn new() -> Values {
        Values { by_key: IdMap::new(), uses: 0, made_since_search: 0 }
    }

    /// Returns the value that a nested call has left under the same key.
    fn put(&mut self, stored: Stored) -> Option<Stored> {
        self.uses += 1;
        let (_, nested) = self.by_key.insert(address(stored.key.as_ptr()), (self.uses, stored))?;
        Some(nested)
    }

    /// Counts a new value. Returns whether to look for the values of dropped `WorkerLocal`s.
    fn note_new_value(&mut self) -> bool {
        self.made_since_search += 1;
        let is_due = self.made_since_search * VALUES_PER_NEW >= self.by_key.len();
        if is_due {
            self.made_since_search = 0;
        }
        is_due
    }

    /// The keys of the values that match, from the one that was used last.
    fn keys_where(&self, test: impl Fn(&Stored) -> bool) -> Vec<Weak<()>> {
        let mut found: Vec<_> = self.by_key.values().filter(|(_, stored)| test(stored)).collect();
        found.sort_unstable_by_key(|(last_use, _)| Reverse(*last_use));
        found.into_iter().map(|(_, stored)| Weak::clone(&stored.key)).collect()
    }
}

/// A call of `with` in progress on this thread.
struct Loan {
    key: *const (),
    is_discarded: bool,
}

per_thread! {
    static VALUES: RefCell<Values> = RefCell::new(Values::new());
}
per_thread! {
    /// The calls of `with` in progress on this thread, innermost last.
    static LOANS: RefCell<Vec<Loan>> = RefCell::new(Vec::new());
}

/// A value that each worker makes for itself on first use, and lends to its tasks as `&mut`.
///
/// The value need not be `Send`: it is dropped on its own thread, in the tokio runtime that it was
/// made in, when the worker leaves and before `on_thread_stop`. Dropping the `WorkerLocal` does not
/// drop the values at once: a worker does so as it makes values for other `WorkerLocal`s. If `init`
/// fails, that task gets the error and the next one tries again. Clones share the same values.
///
/// [The end of `main`](crate::guide::shutdown) waits for the values to be dropped only if their pool
/// has been shut down or dropped, or is the runtime's own. So shut down a pool that lives in a
/// `static`, such as the [`global`](crate::global) one, if its values must be flushed.
///
/// ```
/// use surgepool::{ThreadPool, WorkerLocal};
///
/// # futures::executor::block_on(async {
/// let pool = ThreadPool::single();
/// // For an `init` that cannot fail, naming the type makes the error `Infallible`.
/// let log: WorkerLocal<Vec<&str>> = WorkerLocal::new(|| Ok(Vec::new()));
/// for (line, count) in [("first", 1), ("second", 2)] {
///     let append = log.lend(move |lines| {
///         lines.push(line);
///         lines.len()
///     });
///     assert_eq!(pool.run(append).await??, count);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
/// ```
///
/// The next task gets the value as the last one left it. So a task that returns between a request
/// and its reply must [`discard`](Self::discard) its connection.
///
/// Three cases cost an extra `init`:
/// - A panic while the value is lent drops it, since it may be half changed.
/// - A thread that is not a worker, as under `CallerRuns`, makes a value for that one call.
/// - A call nested in another, as in a child task run by `blocking_join`, makes its own value.
pub struct WorkerLocal<S, E = Infallible> {
    key: Arc<()>,
    init: Arc<dyn Fn() -> Result<S, E> + Send + Sync>,
}

impl<S: 'static, E: 'static> WorkerLocal<S, E> {
    /// State that `init` makes on each worker that needs it.
    pub fn new(init: impl Fn() -> Result<S, E> + Send + Sync + 'static) -> WorkerLocal<S, E> {
        WorkerLocal { key: Arc::new(()), init: Arc::new(init) }
    }

    /// Calls `f` with this thread's value. For use inside a task.
    ///
    /// # Errors
    ///
    /// If there was no value and `init` failed.
    pub fn with<T>(&self, f: impl FnOnce(&mut S) -> T) -> Result<T, E> {
        if !current::is_worker() {
            return Ok(f(&mut (self.init)()?));
        }
        let mut stored = match self.take() {
            Some(stored) => stored,
            None => {
                if VALUES.with(|values| values.borrow_mut().note_new_value()) {
                    drop_where(|old| old.key.strong_count() == 0);
                }
                let key = Arc::downgrade(&self.key);
                let runtime = Runtime::current();
                Stored { key, value: Box::new((self.init)()?), runtime }
            }
        };
        let loan = Loan { key: Arc::as_ptr(&self.key), is_discarded: false };
        LOANS.with(|loans| loans.borrow_mut().push(loan));
        let output = catch(|| f(stored.value.downcast_mut().expect("a key has one type of value")));
        let loan = LOANS.with(|loans| loans.borrow_mut().pop()).expect("this call's loan");
        if output.is_ok() && !loan.is_discarded {
            let nested = VALUES.with(|values| values.borrow_mut().put(stored));
            drop(nested);
        } else {
            drop(stored);
        }
        match output {
            Ok(output) => Ok(output),
            Err(payload) => std::panic::resume_unwind(payload),
        }
    }

    /// Drops this thread's value, such as a connection that has broken, so that the next call
    /// makes a new one. If the value is lent, that happens when it is given back.
    ///
    /// A task that returns between a request and its reply, as on an interrupt, must call this.
    /// Otherwise the worker's next task reads that reply as its own.
    ///
    /// ```no_run
    /// use std::io::{self, Read, Write};
    /// use std::net::TcpStream;
    /// use surgepool::{WorkerLocal, interrupt};
    ///
    /// fn ping(server: &mut TcpStream) -> io::Result<[u8; 4]> {
    ///     server.write_all(b"PING")?;
    ///     interrupt::check()?;
    ///     let mut reply = [0; 4];
    ///     server.read_exact(&mut reply)?;
    ///     Ok(reply)
    /// }
    ///
    /// # let pool = surgepool::ThreadPool::fixed(4);
    /// let connection = WorkerLocal::new(|| TcpStream::connect("localhost:7000"));
    /// let handle = pool.submit(move || {
    ///     let reply = connection.with(ping)?;
    ///     if reply.is_err() {
    ///         connection.discard();
    ///     }
    ///     reply
    /// });
    /// ```
    pub fn discard(&self) {
        if !current::is_worker() {
            return;
        }
        LOANS.with(|loans| {
            for loan in loans.borrow_mut().iter_mut() {
                if loan.key == Arc::as_ptr(&self.key) {
                    loan.is_discarded = true;
                }
            }
        });
        drop(self.take());
    }

    /// Turns `f` into a task that calls it [`with`](Self::with) the value, for any method that runs
    /// a task once. A periodic task calls `with` itself.
    pub fn lend<F, T>(&self, f: F) -> impl FnOnce() -> Result<T, E> + Send + use<S, E, F, T>
    where
        F: FnOnce(&mut S) -> T + Send + 'static,
    {
        let local = self.clone();
        move || local.with(f)
    }

    fn take(&self) -> Option<Stored> {
        take(Arc::as_ptr(&self.key))
    }
}

impl<S, E> Clone for WorkerLocal<S, E> {
    fn clone(&self) -> WorkerLocal<S, E> {
        WorkerLocal { key: Arc::clone(&self.key), init: Arc::clone(&self.init) }
    }
}

impl<S, E> fmt::Debug for WorkerLocal<S, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WorkerLocal").finish_non_exhaustive()
    }
}

fn address(key: *const ()) -> u64 {
    key.addr() as u64
}

fn take(key: *const ()) -> Option<Stored> {
    let (_, stored) = VALUES.with(|values| values.borrow_mut().by_key.remove(address(key)))?;
    Some(stored)
}

/// Drops the matching values one at a time, with `VALUES` not borrowed, because a destructor may
/// use another `WorkerLocal`.
fn drop_where(test: impl Fn(&Stored) -> bool) {
    loop {
        let keys = VALUES.with(|values| values.borrow().keys_where(&test));
        if keys.is_empty() {
            return;
        }
        for key in keys {
            drop(take(key.as_ptr()));
        }
    }
}

pub(crate) fn has_values() -> bool {
    VALUES.with(|values| values.borrow().by_key.len() > 0)
}

/// Drops the values of a worker that is leaving.
pub(crate) fn drop_all() {
    drop_where(|_| true);
}
