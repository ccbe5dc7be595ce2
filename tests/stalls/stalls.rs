//! Preloaded into a test, this stalls threads at random, as a very busy machine would.
//!
//! A race needs a thread to lose its CPU between two given instructions, which real load seldom
//! causes. This library wraps the libc functions that threads call as they start, sleep, wake, read
//! the clock and exit, and now and then stalls the caller before or after the call.

#![cfg(all(target_os = "linux", target_pointer_width = "64"))]

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_long, c_void};
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const LONGEST_STALL: Duration = Duration::from_millis(20);
const RTLD_NEXT: isize = -1;

type Pointer = *mut c_void;

unsafe extern "C" {
    fn dlsym(handle: Pointer, name: *const c_char) -> Pointer;
}

fn random_below(bound: u64) -> u64 {
    static STATE: AtomicU64 = AtomicU64::new(0);
    // The address differs in each process, and so seeds the sequence.
    let seed = std::ptr::from_ref(&STATE).addr() as u64;
    fastrand::Rng::with_seed(seed ^ STATE.fetch_add(1, Relaxed)).u64(..bound)
}

/// Stalls once in `odds` calls. The thread yields and does not sleep, because the CPU limit would
/// take a sleeping thread to be blocked.
fn maybe_stall(odds: u64) {
    // A stall reads the clock, which must not start another.
    thread_local!(static IS_STALLED: Cell<bool> = const { Cell::new(false) });
    if random_below(odds) == 0 && !IS_STALLED.replace(true) {
        // Most stalls are short, so that the tests stay quick.
        let length = LONGEST_STALL / (1 << random_below(8));
        let start = Instant::now();
        while start.elapsed() < length {
            std::thread::yield_now();
        }
        IS_STALLED.set(false);
    }
}

macro_rules! wrap {
    ($(1 in $odds:literal: fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $type),*) -> $result {
            // A `OnceLock` could wait through `syscall`, and so recurse.
            static REAL: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());
            if REAL.load(Relaxed).is_null() {
                let name = concat!(stringify!($name), "\0");
                // SAFETY: the name ends in a nul.
                REAL.store(unsafe { dlsym(RTLD_NEXT as Pointer, name.as_ptr().cast()) }, Relaxed);
            }
            // SAFETY: this is libc's function of the same name and signature.
            let real: unsafe extern "C" fn($($type),*) -> $result =
                unsafe { std::mem::transmute(REAL.load(Relaxed)) };
            maybe_stall($odds);
            // SAFETY: the arguments are the caller's.
            let result = unsafe { real($($argument),*) };
            maybe_stall($odds);
            result
        }
    )*};
}

wrap! {
    1 in 4: fn pthread_create(a: Pointer, b: Pointer, c: Pointer, d: Pointer) -> c_int;
    // std calls this as a thread starts, and again after the thread's closure has returned.
    1 in 4: fn sigaltstack(a: Pointer, b: Pointer) -> c_int;
    // std's locks wait and wake through this. It is variadic, which makes no difference to how
    // 64-bit Linux passes integers.
    1 in 64: fn syscall(n: c_long, a: c_long, b: c_long, c: c_long, d: c_long, e: c_long, f: c_long) -> c_long;
    1 in 4096: fn clock_gettime(clock: c_int, time: Pointer) -> c_int;
}
