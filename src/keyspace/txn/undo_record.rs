//! The records of an undo log, and their encoding. They never leave the process, so the encoding is free to change.

use std::ops::Range;

use crate::keyspace::locks::ShardId;
use crate::memory::{Address, Attributes, CasToken, ColdEntry, Database, LogRef, Store};
use crate::number::InlineBytes;
use crate::time::Deadline;
use crate::values::{Kind, UndoLog};

const ABSENT: u8 = 0;
const WHOLE: u8 = 1;
const DETACHED: u8 = 2;
const PART: u8 = 3;
const EDIT: u8 = 4;
const MOVE: u8 = 5;
const SWAP: u8 = 6;
const COLD_INDEX: u8 = 7;

/// What it takes to reverse one change.
pub enum UndoRecord<'a> {
    /// The key was not in memory: it did not exist, or was `cold`.
    Absent {
        database: Database,
        key: &'a [u8],
        cold: Option<ColdEntry>,
    },
    Whole {
        key: &'a [u8],
        state: ItemState,
        value: &'a [u8],
    },
    /// The item was too large to copy, so it was moved to `Undo`.
    Detached {
        database: Database,
    },
    /// The value was `len` long, had `bytes` at `offset`, and was otherwise as it is now.
    Part {
        key: &'a [u8],
        state: ItemState,
        len: usize,
        offset: usize,
        bytes: &'a [u8],
    },
    /// This large collection was edited in place. The next `steps` entries of the undo log reverse the edit.
    /// A partial collection has no such entries.
    Edit {
        key: &'a [u8],
        state: ItemState,
        steps: Option<usize>,
    },
    /// The key had the large collection that `target` has now.
    Move {
        key: &'a [u8],
        state: ItemState,
        target: (Database, &'a [u8]),
    },
    Swap(Database, Database),
    /// A flushed database had cold keys, whose index was moved to `Undo`.
    ColdIndex {
        database: Database,
        shard: ShardId,
    },
}

/// All of an item but its key and value.
#[derive(Clone, Copy)]
pub struct ItemState {
    pub database: Database,
    pub kind: Kind,
    pub attributes: Attributes,
    pub log_ref: LogRef,
}

impl ItemState {
    #[inline]
    pub fn of(store: &Store, database: Database, address: Address) -> ItemState {
        let item = store.item(address);
        let attributes = Attributes { token: store.segments.known_token(address, item), ..item.attributes() };
        ItemState { database, kind: item.kind(), attributes, log_ref: item.log_ref() }
    }

    /// Encodes the database, the kind and a byte of flags, and then each of four numbers that is present.
    #[inline]
    fn encode(self) -> InlineBytes<36> {
        let Attributes { deadline, flags, stale, claimed, token } = self.attributes;
        let numbers = [
            deadline.map(|deadline| deadline.0),
            (flags != 0).then_some(flags.into()),
            token.map(CasToken::get),
            (self.log_ref != LogRef::default()).then_some(self.log_ref.0),
        ];
        let [a, b, c, d] = numbers.map(|number| u8::from(number.is_some()));
        let marks = a | b << 1 | c << 2 | d << 3 | u8::from(stale) << 4 | u8::from(claimed) << 5;
        let mut bytes = InlineBytes::new();
        let [low, high] = self.database.to_le_bytes();
        bytes.extend_from_slice(&[low, high, self.kind as u8, marks]);
        numbers.into_iter().flatten().for_each(|number| bytes.extend_from_slice(&number.to_le_bytes()));
        bytes
    }

    fn decode(bytes: &[u8]) -> Option<ItemState> {
        let (&[low, high, kind, marks], numbers) = bytes.split_first_chunk()?;
        let (has, mut numbers) = (|bit: u8| marks & 1 << bit != 0, numbers.chunks(8).filter_map(number));
        let [deadline, flags, token, log_ref] = [0, 1, 2, 3].map(|bit| if has(bit) { numbers.next() } else { None });
        Some(ItemState {
            database: Database::from_le_bytes([low, high]),
            kind: Kind::from_number(kind)?,
            attributes: Attributes {
                deadline: deadline.map(Deadline),
                flags: flags.unwrap_or(0) as u32,
                stale: has(4),
                claimed: has(5),
                token: token.and_then(CasToken::new),
            },
            log_ref: log_ref.map(LogRef).unwrap_or_default(),
        })
    }
}

fn number(bytes: &[u8]) -> Option<u64> {
    bytes.try_into().ok().map(u64::from_le_bytes)
}

fn database_in(bytes: &[u8]) -> Option<Database> {
    bytes.try_into().ok().map(Database::from_le_bytes)
}

fn bytes_of(count: usize) -> [u8; 8] {
    (count as u64).to_le_bytes()
}

#[inline]
pub fn push_absent(log: &mut UndoLog, database: Database, key: &[u8], cold: Option<ColdEntry>) -> bool {
    match cold {
        None => log.push(ABSENT, &[&database.to_le_bytes(), key]),
        Some(cold) => log.push(ABSENT, &[&database.to_le_bytes(), key, &cold.to_bytes()]),
    }
}

#[inline]
pub fn push_whole(log: &mut UndoLog, key: &[u8], state: ItemState, value: &[u8]) -> bool {
    log.push(WHOLE, &[key, &state.encode(), value])
}

pub fn push_detached(log: &mut UndoLog, database: Database) -> bool {
    log.push(DETACHED, &[&database.to_le_bytes()])
}

/// Saves a `range` of a string that is about to be overwritten. The range may reach past the end of `value`.
#[inline]
pub fn push_part(log: &mut UndoLog, key: &[u8], state: ItemState, value: &[u8], range: &Range<usize>) -> bool {
    let [start, end] = [range.start, range.end].map(|at| at.min(value.len()));
    log.push(PART, &[key, &state.encode(), &bytes_of(value.len()), &bytes_of(start), &value[start..end]])
}

#[inline]
pub fn push_edit(log: &mut UndoLog, key: &[u8], state: ItemState, steps: Option<usize>) -> bool {
    log.push(EDIT, &[key, &state.encode(), steps.map(bytes_of).as_ref().map_or(&[], |steps| steps)])
}

pub fn push_move(log: &mut UndoLog, key: &[u8], state: ItemState, target: (Database, &[u8])) -> bool {
    log.push(MOVE, &[key, &state.encode(), &target.0.to_le_bytes(), target.1])
}

pub fn push_swap(log: &mut UndoLog, first: Database, second: Database) -> bool {
    log.push(SWAP, &[&first.to_le_bytes(), &second.to_le_bytes()])
}

pub fn push_cold_index(log: &mut UndoLog, database: Database, shard: ShardId) -> bool {
    log.push(COLD_INDEX, &[&database.to_le_bytes(), &bytes_of(shard.0)])
}

impl<'a> UndoRecord<'a> {
    pub fn decode(operation: u8, fields: &[&'a [u8]]) -> Option<UndoRecord<'a>> {
        let (count, state) = (|bytes| number(bytes).map(|number| number as usize), ItemState::decode);
        Some(match (operation, fields) {
            (ABSENT, &[database, key, ref cold @ ..]) => {
                let cold = cold.first().and_then(|&bytes| bytes.try_into().ok()).map(ColdEntry::from_bytes);
                UndoRecord::Absent { database: database_in(database)?, key, cold }
            }
            (WHOLE, &[key, item, value]) => UndoRecord::Whole { key, state: state(item)?, value },
            (DETACHED, &[database]) => UndoRecord::Detached { database: database_in(database)? },
            (PART, &[key, item, len, offset, bytes]) => {
                UndoRecord::Part { key, state: state(item)?, len: count(len)?, offset: count(offset)?, bytes }
            }
            (EDIT, &[key, item, steps]) => UndoRecord::Edit { key, state: state(item)?, steps: count(steps) },
            (MOVE, &[key, item, database, target]) => {
                UndoRecord::Move { key, state: state(item)?, target: (database_in(database)?, target) }
            }
            (SWAP, &[first, second]) => UndoRecord::Swap(database_in(first)?, database_in(second)?),
            (COLD_INDEX, &[database, shard]) => {
                UndoRecord::ColdIndex { database: database_in(database)?, shard: ShardId(count(shard)?) }
            }
            _ => return None,
        })
    }
}
