//! For the tests that run an example as a program, on Linux.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Child, Command};

use crate::support::until;

pub struct Running(pub Child);

impl Running {
    pub fn start(command: &mut Command) -> Running {
        Running(command.spawn().expect("the example has been built"))
    }

    pub fn signal(&self, signal: libc::c_int) {
        // SAFETY: `kill` has no preconditions, and the child has not been waited for.
        assert_eq!(unsafe { libc::kill(self.0.id() as libc::pid_t, signal) }, 0);
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A gate for another process: its `open` of a leased file blocks. By default the kernel ends that
/// after 45 s, which is longer than a test waits.
pub struct Lease(File);

impl Lease {
    pub fn take(path: &Path) -> Lease {
        // SAFETY: this installs no handler. The signal tells a lease's holder of an `open`.
        unsafe { libc::signal(libc::SIGIO, libc::SIG_IGN) };
        let lease = Lease(File::open(path).unwrap());
        // Another test's child holds this process's descriptors until it has called `exec`.
        until(|| lease.control(libc::F_SETLEASE, libc::F_WRLCK) == 0);
        lease
    }

    pub fn await_open(&self) {
        until(|| self.control(libc::F_GETLEASE, 0) != libc::F_WRLCK);
    }

    pub fn release(&self) {
        assert_eq!(self.control(libc::F_SETLEASE, libc::F_UNLCK), 0);
    }

    fn control(&self, request: libc::c_int, argument: libc::c_int) -> libc::c_int {
        // SAFETY: the descriptor is open, and the requests for leases take no pointers.
        unsafe { libc::fcntl(self.0.as_raw_fd(), request, argument) }
    }
}
