//! Verifies a data directory that no server has open, and rewrites a damaged one from what is left.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::backup::link_or_copy;
use super::catalog::CatalogKey;
use super::chain::ChainWalk;
use super::directory::{Directory, create_private_directory};
use super::entry::{Action, Extent, Head, Position};
use super::files::{Files, file_name};
use super::offline_pages::{OfflinePages, copy_collection, has_sound_pages};
use super::reader::{PIECE, ReadResult, Reader};
use super::replacement::ReplacementLog;
use super::replay::replay;
use super::salvage::{Damage, LastEntry, Salvage};
use super::value::{LoadedValue, read_value};
use crate::history::Lineage;
use crate::memory::{Chain, Database};
use crate::time::Time;

/// Read-ahead is small, since the surviving entries may lie far apart in a log that is mostly garbage.
const READ_AHEAD: usize = 16 << 10;

/// The result of checking a data directory. The directory stays locked while this exists.
pub struct CheckReport {
    files: Arc<Files>,
    now: Time,
    /// Where the valid log ends and any torn write begins. `None` if a server would refuse the directory.
    valid_end: Option<Position>,
    is_partial_copy: bool,
    damage: Vec<Damage>,
    /// The last entry of each key whose value is intact.
    survivors: Vec<(Database, Position)>,
    lost: Vec<(Database, Vec<u8>)>,
    /// The same two lists for the catalog.
    definitions: Vec<Position>,
    lost_definitions: Vec<CatalogKey>,
}

impl CheckReport {
    /// Checks every byte of the directory and changes none. The error is a message for the operator.
    pub fn of(path: &Path, now: Time) -> Result<CheckReport, String> {
        let mut files = Files::open(Box::new(Directory::open_existing(path)?), 0)?;
        if files.count() == 0 {
            return Err(format!("{} has no log files. Name the directory that --data-dir names", path.display()));
        }
        let summary = replay(&files, |_| Ok(())).ok();
        let valid_end = summary.map(|summary| summary.end);
        let is_partial_copy = summary.is_some_and(|summary| summary.lineage.lineage == Lineage::PartialCopy);
        files.guess_salt();
        let files = Arc::new(files);
        // As in recovery, go by the newest file's time if that is later, since the clock may have been set back.
        let now = files.all().iter().filter_map(|file| Some(file.header?.created)).fold(now, Time::max);
        let mut salvage = Salvage::of(&files, valid_end.unwrap_or(files.end()));
        let (mut reader, mut survivors, mut lost) = (Reader::new(&*files, READ_AHEAD), Vec::new(), Vec::new());
        for (database, last) in salvage.take_keys() {
            let cannot = |error| format!("cannot read {}: {error}", files.describe(last.position));
            match check_key(&mut reader, &files, last, now).map_err(cannot)? {
                KeyState::Survives => survivors.push((database, last.position)),
                KeyState::Lost(key) => lost.push((database, key)),
                KeyState::Expired => {}
            }
        }
        let (mut definitions, mut lost_definitions) = (Vec::new(), Vec::new());
        for LastEntry { position, is_lost } in salvage.take_catalog() {
            let cannot = |error| format!("cannot read {}: {error}", files.describe(position));
            match is_lost {
                true => lost_definitions.push(CatalogKey::from_bytes(reader.head(position).map_err(cannot)?.0.key)),
                false => definitions.push(position),
            }
        }
        let damage = salvage.damage;
        Ok(CheckReport {
            files,
            now,
            valid_end,
            is_partial_copy,
            damage,
            survivors,
            lost,
            definitions,
            lost_definitions,
        })
    }

    pub fn is_intact(&self) -> bool {
        self.valid_end.is_some() && self.damage.is_empty() && self.lost.is_empty() && self.lost_definitions.is_empty()
    }

    /// Whether the log ends in the middle of a full sync.
    pub fn is_partial_copy(&self) -> bool {
        self.is_partial_copy
    }

    pub fn report(&self, out: &mut impl Write) -> io::Result<()> {
        for Damage { file, range, cause } in &self.damage {
            let (path, len) = (self.files.volume.path().join(file_name(*file)), range.end - range.start);
            writeln!(out, "unreadable: {len} bytes of {} at offset {}: {cause}", path.display(), range.start - file)?;
        }
        for (database, key) in &self.lost {
            writeln!(out, "lost: \"{}\" in database {}", key.escape_ascii(), database.number())?;
        }
        self.lost_definitions.iter().try_for_each(|key| writeln!(out, "lost: {key}"))?;
        if let Some(end) = self.valid_end.filter(|&end| end < self.files.end()) {
            writeln!(out, "torn: the last write, in {}. The next start drops it", self.files.describe(end))?;
        }
        if !self.damage.is_empty() {
            let caveat = "Other keys that were changed in the unreadable bytes may be missing, or have older values.";
            writeln!(out, "{caveat}")?;
        }
        if let (sound, lost @ 1..) | (sound @ 1.., lost) = (self.definitions.len(), self.lost_definitions.len()) {
            writeln!(out, "sound libraries: {sound}, lost libraries: {lost}")?;
        }
        let (keys, lost, files) = (self.survivors.len(), self.lost.len(), self.files.count());
        writeln!(out, "log files: {files}, sound keys: {keys}, lost keys: {lost}")
    }

    /// Replaces the log with one that holds all that survives, and returns the folder that the old files were moved
    /// to. A crash at any point leaves either the old log or the new one.
    pub fn repair(self) -> io::Result<PathBuf> {
        let (volume, old) = (&self.files.volume, self.files.all());
        let start = old.iter().map(|file| file.end()).max().unwrap_or(0) + 1;
        let mut new_log = ReplacementLog::create(volume.path(), start, self.files.salt, self.now)?;
        let mut reader = Reader::new(&*self.files, READ_AHEAD);
        for &position in &self.definitions {
            let (key, extent) = reader.head(position).map(|(head, extent)| (head.key.to_vec(), extent))?;
            new_log.append(&Head { key: &key, ..Head::of(Action::Define) }, reader.body(extent)?)?;
        }
        for &(database, last) in &self.survivors {
            copy(&mut reader, &self.files, (database, last), &mut new_log)?;
        }
        let names: Vec<_> = old.iter().map(|file| file.name()).chain(self.files.leftovers.iter().cloned()).collect();
        let mut folders = (self.now.seconds()..).map(|second| volume.path().join(format!("damaged-{second}")));
        let aside = folders.find(|folder| !folder.exists()).expect("some name is free");
        create_private_directory(&aside)?;
        link_or_copy(volume.path(), &names, &aside)?;
        new_log.publish()?;
        volume.sync()?;
        names.iter().try_for_each(|name| volume.remove(name))?;
        volume.sync().map(|()| aside)
    }
}

enum KeyState {
    Survives,
    Expired,
    Lost(Vec<u8>),
}

fn check_key(reader: &mut Reader, files: &Arc<Files>, last: LastEntry, now: Time) -> ReadResult<KeyState> {
    let (head, extent) = reader.head(last.position)?;
    let (key, head) = (head.key.to_vec(), Head { key: &[], ..head });
    if head.has_expired(now) {
        return Ok(KeyState::Expired);
    }
    let is_whole = !last.is_lost
        && match read_offline(reader, files, &head, extent) {
            Ok(LoadedValue::Large(mut object, _)) => has_sound_pages(&mut *object),
            outcome => outcome.is_ok(),
        };
    if head.action != Action::Put || extent.body_len > PIECE {
        reader.reset(0, READ_AHEAD);
    }
    Ok(if is_whole { KeyState::Survives } else { KeyState::Lost(key) })
}

fn read_offline<'r>(
    reader: &'r mut Reader,
    files: &Arc<Files>,
    head: &Head,
    extent: Extent,
) -> ReadResult<LoadedValue<'r>> {
    read_value(reader, head, extent, &|| Arc::new(OfflinePages(Arc::clone(files))), &mut |_, _| true)
}

/// Appends the entries of the value that ends at `last`, linked by their new positions.
fn copy(
    reader: &mut Reader,
    files: &Arc<Files>,
    (database, last): (Database, Position),
    new_log: &mut ReplacementLog,
) -> io::Result<()> {
    let (head, extent) = reader.head(last)?;
    let (key, head) = (head.key.to_vec(), Head { key: &[], ..head });
    if head.chain.paged > 0
        && let LoadedValue::Large(mut object, _) = read_offline(reader, files, &head, extent)?
    {
        let head = Head { database, key: &key, ..head };
        return copy_collection(files, &mut *object, &head, new_log).map_err(|error| io::Error::other(error.cause()));
    }
    let (mut base, mut supersedes, mut bytes) = (None, None, 0);
    let mut walk = ChainWalk::of(reader, &head, extent)?;
    while let Some(position) = walk.next(reader)? {
        let (head, extent) = reader.head(position)?;
        let chain = Chain { base: base.unwrap_or(0), bytes, ..head.chain };
        let head = Head { database, key: &key, supersedes, chain, ..head };
        let copy = new_log.append(&head, reader.body(extent)?)?;
        (base, supersedes, bytes) = (base.or(Some(copy.position)), Some(copy.position), bytes + copy.len() as u64);
    }
    Ok(())
}
