//! `larder import`: a dump file into a data directory.
//!
//! The keys go into a folder of their own, whose files become the directory's only when the whole dump has proved sound.

use std::fs::{self, File};
use std::path::Path;

use clap::ArgMatches;

use super::{count_keys, failure_at, open, path, progress_bar, request, review_budget};
use crate::background;
use crate::commands::load_value;
use crate::disk::Directory;
use crate::keyspace::Attributes;
use crate::rdb::file::{Input, Listing};

pub fn import(matches: &ArgMatches) -> Result<(), String> {
    let (source, target) = (path(matches, "FILE"), path(matches, "data-dir"));
    let cannot = |why: String| format!("cannot import {}: {why}", source.display());
    let file = File::open(source).map_err(|error| cannot(error.to_string()))?;
    let len = file.metadata().map_or(0, |metadata| metadata.len());
    let input = Input::open(file).map_err(|error| cannot(error.to_string()))?;
    let is_new = !target.exists();
    let directory = Directory::open(target)?;
    if directory.has_log()? {
        return Err(cannot(format!(
            "{} has a log already. Move its log-* files away, or choose another directory",
            target.display()
        )));
    }
    let staging = target.join("importing");
    let outcome = stage(input, len, &staging, matches).and_then(|counts| {
        directory.take_log_of(&staging).map(|()| counts).map_err(|error| format!("cannot move the new log: {error}"))
    });
    fs::remove_dir_all(&staging).ok();
    if outcome.is_err() {
        directory.abandon();
        if is_new {
            fs::remove_dir(target).ok();
        }
    }
    let (listed, kept) = outcome.map_err(cannot)?;
    eprintln!("Imported {kept} keys into {}, and left out {} that had expired.", target.display(), listed - kept);
    Ok(())
}

/// Returns how many keys the dump has, and how many of them were kept.
fn stage(mut input: Input, len: u64, staging: &Path, matches: &ArgMatches) -> Result<(usize, usize), String> {
    // An import that was interrupted leaves it behind.
    fs::remove_dir_all(staging).ok();
    let instance = open(Directory::open(staging)?, matches)?;
    let (mut db, progress, mut listed) = (instance.background_db(0), progress_bar(len), 0);
    let longest = db.limits().value();
    while let Some(listing) = input.next_key(longest).map_err(|error| error.to_string())? {
        let (Listing { database, deadline, encoding, key }, start) = (listing, input.position());
        request(&mut db, |db| {
            input.rewind(start)?;
            db.select(database);
            load_value(db, &key, encoding, &mut input, Attributes::until(deadline))
        })
        .map_err(|error| failure_at(&key, error))?;
        progress.set_position(input.position());
        listed += 1;
        review_budget(&db, listed);
    }
    let tier = instance.keyspace.tier().expect("it has a directory");
    background::close(&mut db, tier).map_err(|error| error.cause())?;
    Ok((listed, count_keys(&mut db)))
}
