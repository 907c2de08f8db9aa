//! Verifying a data directory that no server has open, and rewriting a damaged one from what is left.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::backup::link_or_copy;
use super::draft::ReplacementLog;
use super::entry::{Action, Head};
use super::files::{Files, Position, file_name};
use super::links::Links;
use super::reader::{PIECE, ReadError, Reader};
use super::salvage::{Damage, Salvage, Trace};
use super::scan::replay;
use super::value::read_value;
use super::volume::{Directory, create_private_directory};
use crate::memory::{Chain, Database};
use crate::time::Time;

/// The keys that survive lie far apart in a log that is mostly garbage.
const READ_AHEAD: usize = 16 << 10;

/// What a data directory was found to hold. It keeps the directory locked.
pub struct CheckReport {
    files: Files,
    now: Time,
    /// What follows this is a write that was cut short. `None` if a server would refuse the directory.
    sound_end: Option<Position>,
    damage: Vec<Damage>,
    /// The last entry of each key.
    survivors: Vec<(Database, Position)>,
    lost: Vec<(Database, Vec<u8>)>,
}

impl CheckReport {
    /// Reads every byte and changes none. The error is a line for the operator.
    pub fn of(path: &Path, now: Time) -> Result<CheckReport, String> {
        let mut files = Files::open(Box::new(Directory::open_existing(path)?), 0)?;
        if files.count() == 0 {
            return Err(format!("{} has no log files. Name the directory that --data-dir names", path.display()));
        }
        let sound_end = replay(&files, |_| Ok(())).ok().map(|sound| sound.end);
        files.guess_salt();
        // As in recovery, a clock that was set back undoes no expiry.
        let now = files.all().iter().filter_map(|file| Some(file.header?.created)).fold(now, Time::max);
        let mut salvage = Salvage::of(&files, sound_end.unwrap_or(files.end()));
        let (mut reader, mut survivors, mut lost) = (Reader::new(&files, READ_AHEAD), Vec::new(), Vec::new());
        for (database, trace) in salvage.take_keys() {
            let cannot = |error| format!("cannot read {}: {error}", files.describe(trace.position));
            match judge(&mut reader, trace, now).map_err(cannot)? {
                Fate::Survives => survivors.push((database, trace.position)),
                Fate::Lost(key) => lost.push((database, key)),
                Fate::Expired => {}
            }
        }
        Ok(CheckReport { files, now, sound_end, damage: salvage.damage, survivors, lost })
    }

    pub fn is_intact(&self) -> bool {
        self.sound_end.is_some() && self.damage.is_empty() && self.lost.is_empty()
    }

    pub fn report(&self, out: &mut impl Write) -> io::Result<()> {
        for Damage { file, range, cause } in &self.damage {
            let (path, len) = (self.files.volume.path().join(file_name(*file)), range.end - range.start);
            writeln!(out, "unreadable: {len} bytes of {} at offset {}: {cause}", path.display(), range.start - file)?;
        }
        for (database, key) in &self.lost {
            writeln!(out, "lost: \"{}\" in database {}", key.escape_ascii(), database.number())?;
        }
        if let Some(end) = self.sound_end.filter(|&end| end < self.files.end()) {
            writeln!(out, "torn: the last write, in {}. The next start drops it", self.files.describe(end))?;
        }
        if !self.damage.is_empty() {
            writeln!(
                out,
                "Other keys that were changed in the unreadable bytes may be missing, or have older values."
            )?;
        }
        let (keys, lost, files) = (self.survivors.len(), self.lost.len(), self.files.count());
        writeln!(out, "log files: {files}, sound keys: {keys}, lost keys: {lost}")
    }

    /// Replaces the log with one of the keys that survive, and returns the folder that the old files are in.
    /// A crash at any point leaves either the old log or the new one.
    pub fn repair(self) -> io::Result<PathBuf> {
        let (volume, old) = (&self.files.volume, self.files.all());
        let start = old.iter().map(|file| file.end()).max().unwrap_or(0) + 1;
        let mut draft = ReplacementLog::create(volume.path(), start, self.files.salt, self.now)?;
        let mut reader = Reader::new(&self.files, READ_AHEAD);
        for &(database, last) in &self.survivors {
            copy(&mut reader, database, last, &mut draft)?;
        }
        let names: Vec<_> = old.iter().map(|file| file.name()).chain(self.files.left_over.iter().cloned()).collect();
        let mut folders = (self.now.seconds()..).map(|second| volume.path().join(format!("damaged-{second}")));
        let aside = folders.find(|folder| !folder.exists()).expect("some name is free");
        create_private_directory(&aside)?;
        link_or_copy(volume.path(), &names, &aside)?;
        draft.publish()?;
        volume.sync()?;
        names.iter().try_for_each(|name| volume.remove(name))?;
        volume.sync().map(|()| aside)
    }
}

enum Fate {
    Survives,
    Expired,
    Lost(Vec<u8>),
}

fn judge(reader: &mut Reader, trace: Trace, now: Time) -> Result<Fate, ReadError> {
    let (head, extent) = reader.head(trace.position)?;
    let (key, head) = (head.key.to_vec(), Head { key: &[], ..head });
    if head.attributes.has_expired(now) {
        return Ok(Fate::Expired);
    }
    let is_whole = !trace.is_lost && read_value(reader, &head, extent, &mut |_, _| true).is_ok();
    if head.action != Action::Put || extent.body_len > PIECE {
        reader.reset(0, READ_AHEAD);
    }
    Ok(if is_whole { Fate::Survives } else { Fate::Lost(key) })
}

/// Appends the entries of the value that ends at `last`, linked by their new positions.
fn copy(reader: &mut Reader, database: Database, last: Position, draft: &mut ReplacementLog) -> io::Result<()> {
    let (head, extent) = reader.head(last)?;
    let (key, head) = (head.key.to_vec(), Head { key: &[], ..head });
    let (mut base, mut supersedes, mut bytes) = (None, None, 0);
    let mut links = Links::of(reader, &head, extent)?;
    while let Some(position) = links.next(reader)? {
        let (head, extent) = reader.head(position)?;
        let chain = Chain { base: base.unwrap_or(0), bytes, ..head.chain };
        let head = Head { database, key: &key, supersedes, chain, ..head };
        let copy = draft.append(&head, reader.body(extent)?)?;
        (base, supersedes, bytes) = (base.or(Some(copy.position)), Some(copy.position), bytes + copy.len() as u64);
    }
    Ok(())
}
