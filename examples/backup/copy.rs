//! Copying one file, link or folder.

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Write};
#[cfg(unix)]
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use surgepool::interrupt::{self, Reason};

use crate::report::context;

/// Writes under another name and then renames, so `target` is always an older copy or a whole one.
/// The other name is left behind only if the process ends first.
pub fn copy(source: &Path, target: &Path) -> io::Result<()> {
    let partial = target.with_file_name(format!(".backup-{:016x}.partial", fastrand::u64(..)));
    let result = write(source, &partial).and_then(|()| {
        // `main` may have given up on this file and listed it.
        check()?;
        fs::rename(&partial, target).map_err(cannot_write)
    });
    if result.is_err() {
        let _ = fs::remove_file(&partial);
    }
    result
}

fn write(source: &Path, partial: &Path) -> io::Result<()> {
    let metadata = fs::symlink_metadata(source).map_err(cannot_read)?;
    #[cfg(unix)]
    if metadata.is_symlink() {
        let link = fs::read_link(source).map_err(cannot_read)?;
        return std::os::unix::fs::symlink(link, partial).map_err(cannot_write);
    }
    // A FIFO or a device may never end, so it is not even opened.
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    write_contents(source, &metadata, partial)
}

fn write_contents(source: &Path, metadata: &Metadata, partial: &Path) -> io::Result<()> {
    let mut input = File::open(source).map_err(cannot_read)?;
    let mut options = File::options();
    // The copy has a new owner, so it must not be setuid.
    #[cfg(unix)]
    options.mode(metadata.mode() & 0o777);
    let mut output = options.write(true).create_new(true).open(partial).map_err(cannot_write)?;

    // `fs::copy` could not be interrupted.
    let mut buffer = [0; 64 * 1024];
    loop {
        check()?;
        match input.read(&mut buffer) {
            Ok(0) => break,
            Ok(len) => output.write_all(&buffer[..len]).map_err(cannot_write)?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(cannot_read(error)),
        }
    }
    output.set_modified(metadata.modified()?).map_err(cannot_write)?;
    // Otherwise a power cut could keep the rename and lose the contents.
    output.sync_all().map_err(cannot_write)
}

#[cfg_attr(not(unix), allow(unused_variables, unused_mut))]
pub fn make_folder(source: &Path, target: &Path) -> io::Result<()> {
    // A link from an earlier backup does not count, since it could lead out of the destination.
    if fs::symlink_metadata(target).is_ok_and(|metadata| metadata.is_dir()) {
        return Ok(());
    }
    let mut builder = fs::DirBuilder::new();
    // A private folder stays private, and a read-only one can still be filled.
    #[cfg(unix)]
    builder.mode(fs::metadata(source)?.mode() & 0o777 | 0o700);
    builder.create(target)
}

fn check() -> io::Result<()> {
    match interrupt::reason() {
        None => Ok(()),
        Some(Reason::TimedOut) => Err(io::Error::other("it took longer than the time limit")),
        Some(_) => Err(io::Error::other("it was stopped by Ctrl-C")),
    }
}

fn cannot_read(error: io::Error) -> io::Error {
    context("cannot read it", error)
}

fn cannot_write(error: io::Error) -> io::Error {
    context("cannot write its copy", error)
}
