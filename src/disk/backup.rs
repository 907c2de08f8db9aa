//! Makes backups. The log's closed files never change, so a backup is a directory of hard links to them.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use super::directory::create_private_directory;
use super::entry::Position;
use super::log::Log;
use crate::sys::files::{sync_directory, sync_name};

/// Makes `target` a data directory with the log up to `end`, a file boundary. Compaction must be paused.
pub fn back_up(log: &Log, end: Position, target: &Path) -> io::Result<()> {
    log.sync()?;
    let (new, old) = (target.with_extension("new"), target.with_extension("old"));
    remove_if_present(&new)?;
    create_private_directory(&new)?;
    let names: Vec<_> = log.files.all().iter().take_while(|file| file.start < end).map(|file| file.name()).collect();
    link_or_copy(log.files.volume.path(), &names, &new)?;
    // A crash between these renames leaves a whole backup under one of the three names.
    if target.exists() {
        remove_if_present(&old)?;
        fs::rename(target, &old)?;
    }
    fs::rename(&new, target)?;
    sync_name(target)?;
    remove_if_present(&old)
}

/// Links or copies the named files from the directory `source` into `target`, and syncs the result.
pub fn link_or_copy(source: &Path, names: &[String], target: &Path) -> io::Result<()> {
    for (from, to) in names.iter().map(|name| (source.join(name), target.join(name))) {
        // Not every file system has hard links.
        fs::hard_link(&from, &to).or_else(|_| fs::copy(&from, &to).and_then(|_| fs::File::open(&to)?.sync_all()))?;
    }
    sync_directory(&fs::File::open(target)?)
}

fn remove_if_present(directory: &Path) -> io::Result<()> {
    fs::remove_dir_all(directory).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
