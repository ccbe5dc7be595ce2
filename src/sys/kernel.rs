//! The system calls that std does not offer. Each gives `None` outside Linux, and in a loom model.

pub(crate) use calls::{affinity, thread_cpu_time, thread_id};

#[cfg(all(any(target_os = "linux", target_os = "android"), not(miri), not(surgepool_loom)))]
mod calls {
    use std::collections::BTreeSet;
    use std::time::Duration;

    use rustix::thread::{CpuSet, Pid, gettid, sched_getaffinity};
    use rustix::time::{ClockId, DynamicClockId, clock_gettime_dynamic};

    /// The CPUs that a thread may run on. `None` stands for this thread.
    pub(crate) fn affinity(thread: Option<i32>) -> Option<BTreeSet<usize>> {
        let set = sched_getaffinity(thread.and_then(Pid::from_raw)).ok()?;
        let allowed = (0..CpuSet::MAX_CPU).filter(|cpu| set.is_set(*cpu));
        Some(allowed.take(set.count() as usize).collect())
    }

    pub(crate) fn thread_cpu_time() -> Option<Duration> {
        // The plain `clock_gettime` panics if a sandbox refuses the call.
        let time = clock_gettime_dynamic(DynamicClockId::Known(ClockId::ThreadCPUTime)).ok()?;
        time.try_into().ok()
    }

    pub(crate) fn thread_id() -> Option<u32> {
        gettid().as_raw_nonzero().get().try_into().ok()
    }
}

#[cfg(not(all(any(target_os = "linux", target_os = "android"), not(miri), not(surgepool_loom))))]
mod calls {
    use std::collections::BTreeSet;
    use std::time::Duration;

    pub(crate) fn affinity(_: Option<i32>) -> Option<BTreeSet<usize>> {
        None
    }

    pub(crate) fn thread_cpu_time() -> Option<Duration> {
        None
    }

    pub(crate) fn thread_id() -> Option<u32> {
        None
    }
}
