//! Works out which keys a damaged log still holds.
//!
//! Normal recovery follows a key by the positions of its entries, so a lost entry would leave it with two values.
//! Salvage replays the log by key instead.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::entry::{Action, Extent, Head, Mark, Position, decode_databases};
use super::files::{Files, LogFile};
use super::reader::{ReadError, Reader};
use super::replay::{MAX_SEARCHED_KEY, READ_AHEAD};
use crate::memory::{Database, PerDatabase};

/// An I/O error makes at least this many bytes unreadable.
const PAGE: u64 = 4096;

/// A stretch of the log that cannot be read.
pub struct Damage {
    /// The start of the file that has, or should have had, these bytes.
    pub file: Position,
    pub range: Range<Position>,
    pub cause: String,
}

/// The last entry that names a key, and whether damage has destroyed the key's value.
#[derive(Clone, Copy, PartialEq)]
pub struct LastEntry {
    pub position: Position,
    pub is_lost: bool,
}

/// An entry whose record has not ended yet. A key is identified by a 128-bit digest, which will not collide.
enum Change {
    Store { database: Database, key: u128, position: Position },
    Amend { database: Database, key: u128, position: Position, supersedes: Option<Position> },
    Remove { database: Database, key: u128 },
    Flush(Vec<Database>),
    FlushAll,
    Swap(Database, Database),
    Define { key: u128, position: Position },
    Undefine { key: u128 },
}

#[derive(Default)]
pub struct Salvage {
    pub damage: Vec<Damage>,
    keys: PerDatabase<HashMap<u128, LastEntry>>,
    catalog: HashMap<u128, LastEntry>,
    record: Vec<Change>,
    /// The position of the last entry of each intact staged chain.
    staged: HashSet<Position>,
    is_record_damaged: bool,
    /// Where the log starts according to its headers and marks.
    start: Position,
}

impl Salvage {
    /// Reads the log up to `end`.
    pub fn of(files: &Files, end: Position) -> Salvage {
        let (list, mut reader) = (files.all(), Reader::new(files, READ_AHEAD));
        let start = list.iter().filter_map(|file| Some(file.header?.log_start)).max().unwrap_or(files.start());
        let mut salvage = Salvage { start, ..Salvage::default() };
        for (number, file) in list.iter().enumerate().take_while(|(_, file)| file.start < end) {
            let next = list.get(number + 1).map_or(end, |next| next.start.min(end));
            if file.header.is_none() {
                salvage.note_damage(file, file.start..file.earliest_entry(), "the header is wrong");
            }
            if file.header.is_some_and(|header| header.salt != files.salt) {
                salvage.note_damage(file, file.start..file.end(), "it belongs to another data directory");
            } else {
                salvage.read(&mut reader, files, file, file.end().min(next));
            }
            if file.end() < next {
                salvage.note_damage(file, file.end()..next, "they are missing, or the file after this one is");
            } else if next < file.end().min(end) {
                salvage.note_damage(file, next..file.end(), "they overlap the next file");
            }
        }
        salvage.end_record(false);
        if salvage.start < files.start() {
            let (file, cause) = (salvage.start, "the file is missing".into());
            salvage.damage.insert(0, Damage { file, range: file..files.start(), cause });
        }
        salvage
    }

    /// Returns each key's database and last entry, oldest first.
    pub fn take_keys(&mut self) -> Vec<(Database, LastEntry)> {
        let databases = std::mem::take(&mut self.keys);
        let mut keys: Vec<_> =
            databases.iter().flat_map(|(database, keys)| keys.values().map(move |&last| (database, last))).collect();
        keys.sort_unstable_by_key(|(_, last)| last.position);
        keys
    }

    /// Returns the last definition of each entry of the catalog, oldest first.
    pub fn take_catalog(&mut self) -> Vec<LastEntry> {
        let mut entries = Vec::from_iter(std::mem::take(&mut self.catalog).into_values());
        entries.sort_unstable_by_key(|last| last.position);
        entries
    }

    fn read(&mut self, reader: &mut Reader, files: &Files, file: &LogFile, end: Position) {
        let mut position = file.earliest_entry();
        while position < end {
            let (head, extent) = match reader.head(position) {
                Ok(found) => found,
                Err(cause) => {
                    let next = next_head(reader, position + 1..end);
                    self.note_damage(file, position..next, cause);
                    position = next;
                    continue;
                }
            };
            let (key, head) = (xxh3_128_with_seed(head.key, files.salt), Head { key: &[], ..head });
            if extent.opens_record {
                self.end_record(false);
            }
            let verified = reader.verify_body(extent);
            self.add_to_record(reader, key, &head, extent);
            if let Err(cause) = verified {
                // A page says nothing of keys. Whichever collection needs it is found to be lost when that is read.
                let spares_record = head.action == Action::Page && !self.is_record_damaged;
                self.note_damage(file, position..extent.end().min(end), cause);
                self.is_record_damaged = !spares_record;
            }
            if extent.closes_record {
                self.end_record(true);
            }
            position = extent.end();
        }
    }

    fn add_to_record(&mut self, reader: &mut Reader, key: u128, head: &Head, extent: Extent) {
        let (database, position) = (head.database, extent.position);
        let mut databases = || decode_databases(reader.body(extent).unwrap_or_default());
        let change = match head.action {
            Action::Put | Action::Begin => Change::Store { database, key, position },
            Action::Amend => Change::Amend { database, key, position, supersedes: head.supersedes },
            Action::Remove => Change::Remove { database, key },
            // Format 1 lists every database instead. That can be told by the length, even if the body is damaged.
            Action::Flush if matches!(extent.body_len, 0 | Database::USUAL) => Change::FlushAll,
            Action::Flush => Change::Flush(databases()),
            Action::Swap => match databases()[..] {
                [one, other] => Change::Swap(one, other),
                _ => return,
            },
            Action::Mark => {
                let mark = reader.body(extent).ok().and_then(Mark::decode);
                self.start = mark.map_or(self.start, |mark| mark.start.max(self.start));
                return;
            }
            Action::Define => Change::Define { key, position },
            Action::Undefine => Change::Undefine { key },
            Action::Commit | Action::Page => return,
        };
        self.record.push(change);
    }

    fn note_damage(&mut self, file: &LogFile, range: Range<Position>, cause: impl ToString) {
        self.is_record_damaged = true;
        match self.damage.last_mut() {
            Some(last) if last.file == file.start && last.range.end == range.start => last.range.end = range.end,
            _ => self.damage.push(Damage { file: file.start, range, cause: cause.to_string() }),
        }
    }

    /// Applies the current record. A damaged one stores nothing, but what it replaced or removed must not come back. An
    /// intact one that was never closed has no effect, but may be part of a staged chain.
    fn end_record(&mut self, is_closed: bool) {
        let is_lost = std::mem::take(&mut self.is_record_damaged);
        let is_staged = !is_closed && !is_lost;
        for change in self.record.drain(..) {
            match change {
                Change::Store { position, .. } if is_staged => drop(self.staged.insert(position)),
                Change::Amend { position, supersedes: Some(last), .. } if is_staged && self.staged.remove(&last) => {
                    self.staged.insert(position);
                }
                _ if is_staged => {}
                Change::Store { database, key, position } => {
                    self.keys[database].insert(key, LastEntry { position, is_lost });
                }
                Change::Amend { database, key, position, supersedes } => {
                    let keys = &mut self.keys[database];
                    let follows = keys.get(&key).is_some_and(|last| !last.is_lost && Some(last.position) == supersedes)
                        || supersedes.is_some_and(|last| self.staged.remove(&last));
                    keys.insert(key, LastEntry { position, is_lost: is_lost || !follows });
                }
                Change::Remove { database, key } => drop(self.keys[database].remove(&key)),
                Change::Flush(databases) => databases.iter().for_each(|&database| drop(self.keys.take(database))),
                Change::Define { key, position } => drop(self.catalog.insert(key, LastEntry { position, is_lost })),
                Change::Undefine { key } => drop(self.catalog.remove(&key)),
                Change::FlushAll => self.keys = PerDatabase::default(),
                Change::Swap(one, other) => self.keys.swap(one, other),
            }
        }
    }
}

/// Returns the position of the first valid head in `range`, or the end of the range if there is none.
fn next_head(reader: &mut Reader, range: Range<Position>) -> Position {
    let mut position = range.start;
    while position < range.end {
        position += match reader.head_within(position, MAX_SEARCHED_KEY) {
            Ok(_) => return position,
            Err(ReadError::Io(_)) => PAGE - reader.offset_in_file(position) % PAGE,
            Err(_) => 1,
        };
    }
    range.end
}
