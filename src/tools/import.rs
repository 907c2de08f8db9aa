//! `larder import`: loads an RDB dump file into a data directory.
//!
//! The log is built in a subfolder, and moved into the directory only when the whole dump has proved valid.

use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::path::Path;

use clap::ArgMatches;

use super::offline::{describe_failure, open, path, progress_bar, refresh_budget, request};
use crate::commands::load_value;
use crate::disk::{Directory, create_private_file};
use crate::keyspace::Attributes;
use crate::rdb::file::{self, Header, Input, KeyHeader};
use crate::sys::files::{is_standard_stream, open_input};
use crate::{background, rdb};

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
    let file = seekable(file, staging).map_err(|error| error.to_string())?;
    let progress = progress_bar(file.metadata().map_or(0, |metadata| metadata.len()));
    let mut input = Input::open(file).map_err(|error| error.to_string())?;
    let (mut executor, mut loaded, mut empty) = (instance.background_executor(0), 0, 0);
    let longest = executor.limits().max_value();
    while let Some(header) = input.next_key(longest).map_err(|error| error.to_string())? {
        let (KeyHeader { database, deadline, encoding, key }, start) = (header, input.position());
        let outcome = request(&mut executor, |db| {
            input.rewind(start)?;
            db.select(database);
            load_value(db, &key, encoding, &mut input, Attributes::with_deadline(deadline))
        });
        match outcome {
            Ok(()) => loaded += 1,
            Err(rdb::Error::Empty) => empty += 1,
            Err(error) => return Err(describe_failure(&key, error)),
        }
        progress.set_position(input.position());
        refresh_budget(&executor, loaded + empty);
    }
    let tier = instance.keyspace.tier().expect("it has a directory");
    background::close(&mut executor, tier).map_err(|error| error.cause())?;
    let kept = executor.begin().total_keys();
    Ok(Counts { kept, expired: loaded - kept, empty })
}

/// Copies piped input to a file in `folder`, since a value is read again when room has to be made for it. The copy also
/// lets a server that sends the dump finish without waiting for the import.
fn seekable(mut source: File, folder: &Path) -> io::Result<File> {
    if source.metadata()?.is_file() {
        return Ok(source);
    }
    // Check the header first: input that is not a dump might never end, and would fill the disk.
    let mut header = Header::default();
    source.read_exact(&mut header).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => io::Error::other("it is empty or too short to be an RDB file"),
        _ => error,
    })?;
    file::version(&header)?;
    let path = folder.join("dump");
    let mut copy = create_private_file(&path)?;
    // Unlink the file at once, so that its space is freed however the import ends.
    fs::remove_file(&path)?;
    io::copy(&mut header.chain(source), &mut copy)
        .map_err(|error| io::Error::other(format!("cannot copy it into {}: {error}", folder.display())))?;
    copy.rewind()?;
    Ok(copy)
}
