//! Finding the files, and making the folders for their copies.

use std::fs::{self, ReadDir};
use std::io;
use std::path::{Path, PathBuf};

use surgepool::ThreadPool;

use crate::copy::make_folder;
use crate::report::{Missed, context, escape};

#[derive(Clone)]
pub struct Job {
    pub source: PathBuf,
    pub target: PathBuf,
}

/// Yields everything but the folders that it has made. It holds only the path to its present folder.
pub struct Walk {
    folders: Vec<Folder>,
    /// Once this has shut down, the walk makes no more folders.
    copiers: ThreadPool,
}

struct Folder {
    source: PathBuf,
    entries: ReadDir,
    /// `None` if it was not made, so that its contents are only listed.
    target: Option<PathBuf>,
}

impl Walk {
    pub fn new(source: &Path, destination: &Path, copiers: ThreadPool) -> io::Result<Walk> {
        let in_source = |error| context(&escape(source), error);
        let in_destination = |error| context(&escape(destination), error);
        let entries = fs::read_dir(source).map_err(in_source)?;
        let origin = source.canonicalize().map_err(in_source)?;
        let target = resolve(destination).map_err(in_destination)?;
        // The backup would copy its own copies, or write over the originals.
        if target.starts_with(&origin) || origin.starts_with(&target) {
            return Err(io::Error::other("the source and the destination must not overlap"));
        }
        make_folder(source, &target).map_err(in_destination)?;
        let root = Folder { source: source.to_owned(), entries, target: Some(target) };
        Ok(Walk { folders: vec![root], copiers })
    }

    fn enter(&mut self, source: PathBuf, target: Option<PathBuf>) -> Result<(), Missed> {
        // This adds the slash that marks a folder in the list.
        let name = source.join("");
        let entries = fs::read_dir(&source).map_err(|error| unreadable(&source, error))?;
        let made = match target {
            Some(target) if !self.copiers.is_shutdown() => match make_folder(&source, &target) {
                Ok(()) => Ok(target),
                Err(error) => Err(Missed::failed(name, context("cannot make its copy", error))),
            },
            _ => Err(Missed::skipped(name)),
        };
        self.folders.push(Folder { source, entries, target: made.as_ref().ok().cloned() });
        made.map(drop)
    }
}

impl Iterator for Walk {
    type Item = Result<Job, Missed>;

    fn next(&mut self) -> Option<Result<Job, Missed>> {
        loop {
            let folder = self.folders.last_mut()?;
            let entry = match folder.entries.next() {
                Some(Ok(entry)) => entry,
                Some(Err(error)) => {
                    return Some(Err(unreadable(&self.folders.pop()?.source, error)));
                }
                None => {
                    self.folders.pop();
                    continue;
                }
            };
            let source = entry.path();
            let target = folder.target.as_ref().map(|target| target.join(entry.file_name()));
            if !entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                return Some(match target {
                    Some(target) => Ok(Job { source, target }),
                    None => Err(Missed::skipped(source)),
                });
            }
            if let Err(missed) = self.enter(source, target) {
                return Some(Err(missed));
            }
        }
    }
}

fn unreadable(folder: &Path, error: io::Error) -> Missed {
    Missed::failed(folder.join(""), context("cannot read the folder", error))
}

/// `canonicalize`, for a path whose last part may not exist yet.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) if !path.exists() => Ok(parent.canonicalize()?.join(name)),
        _ => path.canonicalize(),
    }
}
