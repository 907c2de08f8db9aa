//! Commands that estimate how many distinct elements were added to a string.

use super::strings::{current, patch_all};
use crate::commands::prelude::*;
use crate::error::Purpose;
use crate::keyspace::Db;
use crate::values::hyperloglog::{ESTIMATE_AT, Flaw, HyperLogLog, Union};

const PFADD: Event = Event("pfadd");

/// A change is written in pieces of this many bytes, if it has few enough of them.
const PIECE: usize = 16;
const MAX_PIECES: usize = 32;

pub const COMMANDS: &[Command] = &[
    command("pfadd", -2, &[GROW, FAST], Keys::FIRST, pfadd),
    command("pfcount", -2, &[READ, Flags::MAY_REPLICATE, LENGTHY], Keys::ALL, pfcount),
    command("pfmerge", -2, &[GROW, LENGTHY], Keys::ALL, pfmerge),
];

impl From<Flaw> for Error {
    fn from(flaw: Flaw) -> Error {
        Error::fixed(match flaw {
            Flaw::Foreign => "WRONGTYPE Key is not a valid HyperLogLog string value.",
            Flaw::Corrupt => "INVALIDOBJ Corrupted HLL object detected",
        })
    }
}

fn pfadd(call: &mut Call) -> Outcome {
    let elements = &call.args[2..];
    let changed = edit(call.db, call.args[1], |sketch| elements.iter().try_for_each(|element| sketch.add(element)))?;
    call.reply.integer(changed)
}

fn pfmerge(call: &mut Call) -> Outcome {
    let union = union_of(call.db, &call.args[1..])?;
    edit(call.db, call.args[1], |sketch| sketch.absorb(&union))?;
    call.reply.ok()
}

fn pfcount(call: &mut Call) -> Outcome {
    let &[_, key] = call.args else { return call.reply.integer(union_of(call.db, &call.args[1..])?.estimate()) };
    let (Some(value), deadline) = current(call.db, key)? else { return call.reply.integer(0) };
    let sketch = HyperLogLog::open(value)?;
    if let Some(estimate) = sketch.known_estimate() {
        return call.reply.integer(estimate);
    }
    let mut union = Union::default();
    union.include(&sketch)?;
    let estimate = union.estimate();
    // Keeping the estimate only saves work, so a read is not refused for want of room for it.
    if call.db.budget().has_room(Purpose::Data) {
        call.db.patch(key, ESTIMATE_AT, &estimate.to_le_bytes(), Attributes::until(deadline), Event::UNNAMED)?;
    }
    call.reply.integer(estimate)
}

fn union_of(db: &mut Db, keys: &[&[u8]]) -> Result<Union> {
    let mut union = Union::default();
    for key in keys {
        if let Some(value) = db.string(key)? {
            union.include(&HyperLogLog::open(value)?)?;
        }
    }
    Ok(union)
}

/// Creates the key if need be, and tells whether anything changed.
fn edit(db: &mut Db, key: &[u8], change: impl FnOnce(&mut HyperLogLog) -> Result<(), Flaw>) -> Result<bool> {
    let (old, deadline) = current(db, key)?;
    let mut sketch = old.map(HyperLogLog::open).transpose()?.unwrap_or_default();
    change(&mut sketch)?;
    let Some(new) = sketch.into_changed() else { return Ok(false) };
    match old.and_then(|old| few_differences(old, &new)) {
        Some(patches) => patch_all(db, key, &patches, deadline, PFADD)?,
        None => db.set(key, &new, Attributes::until(deadline), PFADD)?,
    }
    Ok(true)
}

/// The pieces of `new` that `old` lacks, behind their offsets. The header is always one, so there is an event.
fn few_differences<'a>(old: &[u8], new: &'a [u8]) -> Option<Vec<(usize, &'a [u8])>> {
    if old.len() != new.len() {
        return None;
    }
    let pieces = (0..).step_by(PIECE).zip(new.chunks(PIECE));
    let differing = pieces.filter(|&(offset, piece)| offset == 0 || !old[offset..].starts_with(piece));
    Some(differing.take(MAX_PIECES + 1).collect::<Vec<_>>()).filter(|patches| patches.len() <= MAX_PIECES)
}
