//! Detects data files that Redis left behind, so that Larder does not start empty in its place.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::files::start_of;

/// Fails if one of Redis's files is newer than the log in `data_dir`. The error is a message for the operator.
pub fn check_imported(redis_files: &[PathBuf], data_dir: Option<&Path>) -> Result<(), String> {
    let ours = data_dir.and_then(|directory| last_change_in(directory, |name| start_of(name).is_some()));
    let Some(file) = redis_files.iter().find(|file| last_change(file) > ours) else { return Ok(()) };
    let directory = data_dir.unwrap_or(Path::new("DIR")).display();
    let dump = redis_files[0].display();
    let first = if *file == redis_files[0] { "Run" } else { "Have Redis SAVE and stop, then run" };
    Err(format!(
        "{} holds Redis data that has not been imported. {first} larder import {dump} --data-dir {directory}, \
         or move it away to do without it",
        file.display()
    ))
}

/// When a file, or any file in a directory, was last modified. Empty files do not count.
fn last_change(path: &Path) -> Option<SystemTime> {
    if path.is_dir() { last_change_in(path, |_| true) } else { modified(path) }
}

fn last_change_in(directory: &Path, counts: fn(&str) -> bool) -> Option<SystemTime> {
    let files = fs::read_dir(directory).ok()?.flatten().filter(|file| counts(&file.file_name().to_string_lossy()));
    files.filter_map(|file| modified(&file.path())).max()
}

fn modified(file: &Path) -> Option<SystemTime> {
    fs::metadata(file).ok().filter(|found| found.len() > 0)?.modified().ok()
}
