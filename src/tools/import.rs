//! `larder import`: loads an RDB dump file into a data directory.
//!
//! The log is built in a subfolder, and moved into the directory only when the whole dump has proved valid.

use std::fs::{self, File};
use std::io::{BufReader, Read};
use std::path::Path;

use clap::ArgMatches;

use super::offline::{open, path, progress_bar};
use crate::background;
use crate::disk::Directory;
use crate::load::{LoadError, Loaded, load_dump};
use crate::sys::files::{is_standard_stream, open_input};

/// A diskless dump ends in this many random hex digits. `redis-cli --rdb` strips them from a file, but not from a pipe.
const END_MARK_LEN: usize = 40;

struct Counts {
    kept: usize,
    expired: usize,
    empty: usize,
}

pub fn import(matches: &ArgMatches) -> Result<(), String> {
    let (source, target) = (path(matches, "FILE"), path(matches, "data-dir"));
    let name = if is_standard_stream(source) { "standard input".into() } else { source.to_string_lossy() };
    let cannot = |why: String| format!("cannot import {name}: {why}");
    let file = open_input(source).map_err(|error| cannot(error.to_string()))?;
    let is_new = !target.exists();
    let directory = Directory::open(target)?;
    if directory.has_log()? {
        let advice = "Move its log-* files away, or choose another directory";
        return Err(cannot(format!("{} has a log already. {advice}", target.display())));
    }
    let staging = target.join("importing");
    let outcome = stage(file, &staging, matches).and_then(|counts| {
        directory.take_log_of(&staging).map(|()| counts).map_err(|error| format!("cannot move the new log: {error}"))
    });
    fs::remove_dir_all(&staging).ok();
    if outcome.is_err() {
        directory.remove_unused_lock();
        if is_new {
            fs::remove_dir(target).ok();
        }
    }
    let Counts { kept, expired, empty } = outcome.map_err(cannot)?;
    eprintln!("Imported {kept} keys into {}, and left out {expired} that had expired.", target.display());
    if empty > 0 {
        eprintln!("It also left out {empty} empty collections, as Redis does.");
    }
    Ok(())
}

fn stage(file: File, staging: &Path, matches: &ArgMatches) -> Result<Counts, String> {
    // An interrupted import may have left the staging folder behind.
    fs::remove_dir_all(staging).ok();
    let instance = open(Directory::open(staging)?, matches)?;
    let progress = progress_bar(file.metadata().map_or(0, |metadata| metadata.len()));
    let mut source = BufReader::with_capacity(64 << 10, progress.wrap_read(file));
    let mut executor = instance.background_executor(0);
    let Loaded { keys, empty } = load_dump(&mut executor, &mut source, &mut ()).map_err(|error| error.to_string())?;
    check_end(source)?;
    instance.compile_libraries(&mut executor).map_err(|error| LoadError::in_libraries(error).to_string())?;
    let tier = instance.keyspace.tier().expect("it has a directory");
    background::close(&mut executor, tier).map_err(|error| error.cause())?;
    let kept = executor.begin().total_keys();
    Ok(Counts { kept, expired: keys - kept, empty })
}

fn check_end(source: impl Read) -> Result<(), String> {
    let mut rest = Vec::new();
    source.take(END_MARK_LEN as u64 + 1).read_to_end(&mut rest).map_err(|error| error.to_string())?;
    let is_end = rest.is_empty() || rest.len() == END_MARK_LEN && rest.iter().all(u8::is_ascii_hexdigit);
    if is_end { Ok(()) } else { Err("it goes on after its end, as an append-only file does".into()) }
}
