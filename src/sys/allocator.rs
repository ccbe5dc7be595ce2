//! Keeping glibc's allocator from leaking large aligned buffers, such as a password hash's.
//!
//! To align a block, glibc 2.36 cuts small fragments off its ends and frees them into the thread's
//! cache. Cached fragments never merge with their neighbours, so the freed block is too small for
//! the next request of the same size (glibc bug 14581). The thread then keeps several unused
//! buffers, or maps and faults in a new one for every task.

use std::hint::black_box;

/// How many blocks of each size a thread's cache holds, by default.
const CACHED: usize = 7;
/// A request for each size of fragment that an alignment of up to 64 bytes can leave.
const SIZES: [usize; 5] = [24, 40, 56, 72, 88];

/// Fills this thread's cache of small blocks, so that fragments bypass the cache and can merge.
#[cold]
pub(crate) fn fill_thread_cache() {
    if cfg!(all(target_os = "linux", target_env = "gnu")) {
        SIZES
            .into_iter()
            .for_each(|size| drop(black_box([size; CACHED].map(Vec::<u8>::with_capacity))));
    }
}
