//! Adds the pieces of a dumped value to a collection, and keeps a batch of them for a transaction that may run twice.

use crate::error::{Error, Result};
use crate::keyspace::Event;
use crate::memory::Limits;
use crate::number::little_endian;
use crate::rdb::{self, Piece, Sink};
use crate::time::Deadline;
use crate::values::stream::{Delivery, Group, Id, PendingEntry, Producer, Producers, Step};
use crate::values::{Collection, Editor, End, Hash, List, Malformed, Set, SortedSet, Stream, step_codec};

pub const RESTORE: Event = Event("restore");

/// About how much is stored between two reports of progress.
pub const BATCH_BYTES: usize = 32 << 10;

const DAMAGED: rdb::Error = rdb::Error::Corrupt("collection");

/// A collection that can be built from pieces.
pub trait Loadable: Collection {
    /// Returns false for a piece that is a duplicate or out of place.
    fn try_add(collection: &mut Editor<Self>, piece: Piece) -> bool;

    fn add(collection: &mut Editor<Self>, piece: Piece) -> rdb::Result<()> {
        if Self::try_add(collection, piece) { Ok(()) } else { Err(DAMAGED) }
    }
}

impl Loadable for List {
    fn try_add(list: &mut Editor<List>, piece: Piece) -> bool {
        let Piece::Text(element) = piece else { return false };
        list.push(End::Back, element);
        true
    }
}

impl Loadable for Set {
    fn try_add(set: &mut Editor<Set>, piece: Piece) -> bool {
        matches!(piece, Piece::Text(member) if set.add(member))
    }
}

impl Loadable for Hash {
    fn try_add(hash: &mut Editor<Hash>, piece: Piece) -> bool {
        let Piece::Field { name, value, deadline } = piece else { return false };
        let is_new = hash.set(name, value);
        if deadline.is_some() {
            hash.set_deadline(name, deadline);
        }
        is_new
    }
}

impl Loadable for SortedSet {
    fn try_add(set: &mut Editor<SortedSet>, piece: Piece) -> bool {
        matches!(piece, Piece::Scored { member, score } if set.set(member, score).is_none())
    }
}

impl Loadable for Stream {
    fn try_add(stream: &mut Editor<Stream>, piece: Piece) -> bool {
        let group_named = |name| stream.view().group(name);
        let pending = |group, id| group_named(group)?.pending(id);
        let step = match piece {
            Piece::Stream(step) => step,
            Piece::Owned { group, id, consumer } => {
                let Some(PendingEntry::Released { rank: at, count }) = pending(group, id) else { return false };
                return stream.apply(Step::SetPending { group, consumer, id, delivery: Delivery { at, count } });
            }
            Piece::Released { group, id, rank } => {
                let Some(PendingEntry::Released { rank: at, count }) = pending(group, id) else { return false };
                return rank == at || stream.apply(Step::Release { group, id, rank, count });
            }
            _ => return false,
        };
        match step {
            Step::Release { group, id, .. } => pending(group, id).is_none() && stream.apply(step),
            Step::SetMetadata(metadata) => stream.apply(step) || stream.view().metadata() == metadata,
            Step::SetGroup { group, .. } => group_named(group).is_none() && stream.apply(step),
            Step::SetConsumer { group, consumer, .. } => {
                group_named(group).is_some_and(|group| group.consumer(consumer).is_none()) && stream.apply(step)
            }
            Step::Record { producer, message, .. } => {
                stream.view().producers().is_some_and(|it| it.recorded(producer, message).is_none())
                    && stream.apply(step)
            }
            _ => stream.apply(step),
        }
    }
}

/// Estimates how many bytes a piece adds to its collection or to the log, and refuses one that is too long.
pub fn footprint(piece: Piece, limits: Limits) -> Result<usize> {
    const RECORD: usize = 128;
    let bytes = match piece {
        Piece::Text(text) | Piece::Scored { member: text, .. } => text.len(),
        Piece::Field { name, value, .. } => name.len() + value.len(),
        Piece::Stream(Step::Add { pairs, .. }) => pairs.iter().map(|text| 1 + text.len()).sum(),
        Piece::Stream(Step::Release { group, .. }) => 2 * Group::INDEX_FOOTPRINT + group.len(),
        Piece::Stream(Step::SetGroup { group, .. }) | Piece::Released { group, .. } => RECORD + group.len(),
        Piece::Stream(Step::SetConsumer { group, consumer, .. }) | Piece::Owned { group, consumer, .. } => {
            RECORD + group.len() + consumer.len()
        }
        // The record may be its producer's first.
        Piece::Stream(Step::Record { producer, message, .. }) => {
            Producer::footprint(producer) + Producers::record_footprint(message)
        }
        Piece::Stream(_) => RECORD,
    };
    // The index of a large hash's deadlines has each name twice more.
    let index = if let Piece::Field { name, deadline: Some(_), .. } = piece { name.len() + 32 } else { 0 };
    if bytes <= 2 * limits.max_value() { Ok(bytes + index) } else { Err(Error::ValueTooLarge) }
}

/// Separates the other pieces from a stream's steps, whose operations are small numbers.
const TEXT: u8 = 0xf0;
const FIELD: u8 = 0xf1;
const SCORED: u8 = 0xf2;
const OWNED: u8 = 0xf3;
const RELEASED: u8 = 0xf4;

/// Copies of pieces, encoded as journal steps are.
#[derive(Default)]
pub struct PieceBatch(Vec<u8>);

impl PieceBatch {
    pub fn push(&mut self, piece: Piece) {
        let mut encode = |operation, fields: &[&[u8]]| {
            step_codec::encode(operation, fields, |bytes| self.0.extend_from_slice(bytes));
        };
        match piece {
            Piece::Text(text) => encode(TEXT, &[text]),
            Piece::Field { name, value, deadline: None } => encode(FIELD, &[name, value]),
            Piece::Field { name, value, deadline: Some(it) } => encode(FIELD, &[name, value, &it.0.to_le_bytes()]),
            Piece::Scored { member, score } => encode(SCORED, &[member, &score.to_le_bytes()]),
            Piece::Stream(step) => step.encode(&mut encode),
            Piece::Owned { group, id, consumer } => encode(OWNED, &[group, &id.to_bytes(), consumer]),
            Piece::Released { group, id, rank } => encode(RELEASED, &[group, &id.to_bytes(), &rank.to_le_bytes()]),
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn replay(&self, sink: Sink) -> rdb::Result<()> {
        let mut failure = DAMAGED;
        let id_from = |bytes: &[u8]| bytes.try_into().map(Id::from_bytes).or(Err(Malformed));
        let outcome = step_codec::decode(&self.0, |operation, fields| {
            let piece = match (operation, fields) {
                (TEXT, &[text]) => Piece::Text(text),
                (FIELD, &[name, value]) => Piece::Field { name, value, deadline: None },
                (FIELD, &[name, value, millis]) => {
                    Piece::Field { name, value, deadline: Some(Deadline(little_endian::unsigned(millis))) }
                }
                (SCORED, &[member, score]) => {
                    Piece::Scored { member, score: f64::from_le_bytes(score.try_into().or(Err(Malformed))?) }
                }
                (OWNED, &[group, id, consumer]) => Piece::Owned { group, id: id_from(id)?, consumer },
                (RELEASED, &[group, id, rank]) => {
                    Piece::Released { group, id: id_from(id)?, rank: little_endian::unsigned(rank) }
                }
                _ => Piece::Stream(Step::decode(operation, fields)?),
            };
            sink(piece).map_err(|error| {
                failure = error;
                Malformed
            })
        });
        outcome.or(Err(failure))
    }
}
