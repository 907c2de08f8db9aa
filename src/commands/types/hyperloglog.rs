//! Commands on HyperLogLogs, which are strings that estimate how many distinct elements were added to them.

use super::strings::{patch_all, read_for_update};
use crate::commands::prelude::*;
use crate::values::hyperloglog::{ESTIMATE_OFFSET, FormatError, HyperLogLog, Union};

const PFADD: Event = Event("pfadd");

/// A change is compared in chunks of this size. Up to `MAX_PATCHES` chunks are patched; more rewrite the whole string.
const CHUNK_SIZE: usize = 16;
const MAX_PATCHES: usize = 32;

pub const COMMANDS: &[Command] = &[
    command("pfadd", -2, &[GROW, FAST], Keys::FIRST, pfadd).uses([INSERT]),
    command("pfcount", -2, &[READ, Flags::MAY_REPLICATE, LENGTHY], Keys::ALL, pfcount)
        .uses([KeyFlags::RW.union(KeyFlags::ACCESS)]),
    command("pfmerge", -2, &[GROW, LENGTHY], Keys::ALL, pfmerge).uses([INSERT.union(KeyFlags::ACCESS), ACCESS]),
];

impl From<FormatError> for Error {
    fn from(error: FormatError) -> Error {
        Error::fixed(match error {
            FormatError::WrongType => "WRONGTYPE Key is not a valid HyperLogLog string value.",
            FormatError::Corrupt => "INVALIDOBJ Corrupted HLL object detected",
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
    edit(call.db, call.args[1], |sketch| sketch.merge(&union))?;
    call.reply.ok()
}

fn pfcount(call: &mut Call) -> Outcome {
    let &[_, key] = call.args else { return call.reply.integer(union_of(call.db, &call.args[1..])?.estimate()) };
    let (Some(value), deadline) = read_for_update(call.db, key)? else { return call.reply.integer(0) };
    let sketch = HyperLogLog::open(value)?;
    if let Some(estimate) = sketch.cached_estimate() {
        return call.reply.integer(estimate);
    }
    let mut union = Union::default();
    union.include(&sketch)?;
    let estimate = union.estimate();
    // Caching the estimate only saves work. Skip it where a write could fail, so that the read is not refused.
    if call.db.may_cache_result() {
        let attributes = Attributes::with_deadline(deadline);
        call.db.patch(key, ESTIMATE_OFFSET, &estimate.to_le_bytes(), attributes, Event::UNNAMED)?;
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

/// Applies `change` to the sketch at `key`, creating it if needed. Returns whether anything changed.
fn edit(db: &mut Db, key: &[u8], change: impl FnOnce(&mut HyperLogLog) -> Result<(), FormatError>) -> Result<bool> {
    let (old, deadline) = read_for_update(db, key)?;
    let mut sketch = old.map(HyperLogLog::open).transpose()?.unwrap_or_default();
    change(&mut sketch)?;
    let Some(new) = sketch.into_changed() else { return Ok(false) };
    match old.and_then(|old| small_diff(old, &new)) {
        Some(patches) => patch_all(db, key, &patches, deadline, PFADD)?,
        None => db.set(key, &new, Attributes::with_deadline(deadline), PFADD)?,
    }
    Ok(true)
}

/// Returns the chunks of `new` that differ from `old`, with their offsets, or `None` if there are too many.
/// The header is always included, so that there is at least one write to send the keyspace event.
fn small_diff<'a>(old: &[u8], new: &'a [u8]) -> Option<Vec<(usize, &'a [u8])>> {
    if old.len() != new.len() {
        return None;
    }
    let chunks = (0..).step_by(CHUNK_SIZE).zip(new.chunks(CHUNK_SIZE));
    let differing = chunks.filter(|&(offset, chunk)| offset == 0 || !old[offset..].starts_with(chunk));
    Some(differing.take(MAX_PATCHES + 1).collect::<Vec<_>>()).filter(|patches| patches.len() <= MAX_PATCHES)
}
