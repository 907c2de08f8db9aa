//! Ids, intervals and counts, as stream commands spell them.

use std::ops::RangeInclusive;

use crate::commands::prelude::*;
use crate::number::decimal;
use crate::values::stream::Id;

const INVALID_ID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");
const LONGEST_ID: usize = 127;

/// `5-3`, or `5` for `5-0`.
pub fn id(arg: &[u8]) -> Result<Id> {
    id_with_default(arg, 0)
}

/// Checks every id before it gives the first.
pub fn ids(args: &[&[u8]]) -> Result<impl Iterator<Item = Id>> {
    args.iter().try_for_each(|arg| id(arg).map(drop))?;
    Ok(args.iter().flat_map(|arg| id(arg)))
}

/// As `id`, or `-` or `+` for the lowest and the highest.
pub fn id_or_extreme(arg: &[u8]) -> Result<Id> {
    extreme(arg).map_or_else(|| id(arg), Ok)
}

/// The time of an id such as `5-*`.
pub fn time_with_any_sequence(arg: &[u8]) -> Option<u64> {
    number(arg.strip_suffix(b"-*").filter(|_| arg.len() <= LONGEST_ID)?)
}

pub fn interval(start: &[u8], end: &[u8]) -> Result<RangeInclusive<Id>> {
    let start = interval_start(start)?;
    Ok(start..=bound(end, u64::MAX, Id::previous)?.ok_or(Error::fixed("ERR invalid end ID for the interval"))?)
}

pub fn interval_start(arg: &[u8]) -> Result<Id> {
    bound(arg, 0, Id::next)?.ok_or(Error::fixed("ERR invalid start ID for the interval"))
}

/// The ids above `id`.
pub fn after(id: Id) -> RangeInclusive<Id> {
    id.next().map_or(Id::MAX..=Id::MIN, |next| next..=Id::MAX)
}

/// A negative count is taken as zero.
pub fn count(arg: &[u8]) -> Result<usize> {
    Ok(usize::try_from(integer(arg)?).unwrap_or(0))
}

/// A bound that opens with `(` leaves its own id out, and so moves `inward`.
fn bound(arg: &[u8], default_seq: u64, inward: fn(Id) -> Option<Id>) -> Result<Option<Id>> {
    match arg.strip_prefix(b"(") {
        Some(excluded) => id_with_default(excluded, default_seq).map(inward),
        None => extreme(arg).map_or_else(|| id_with_default(arg, default_seq), Ok).map(Some),
    }
}

fn extreme(arg: &[u8]) -> Option<Id> {
    match arg {
        b"-" => Some(Id::MIN),
        b"+" => Some(Id::MAX),
        _ => None,
    }
}

fn id_with_default(arg: &[u8], default_seq: u64) -> Result<Id> {
    let mut parts = arg.splitn(2, |&byte| byte == b'-').map(number);
    match (parts.next().flatten(), parts.next().unwrap_or(Some(default_seq))) {
        (Some(ms), Some(seq)) if arg.len() <= LONGEST_ID => Ok(Id { ms, seq }),
        _ => Err(INVALID_ID),
    }
}

/// Redis reads the parts of an id as C does, which allows spaces, a plus and zeros in front.
fn number(text: &[u8]) -> Option<u64> {
    let text = text.trim_ascii_start();
    decimal::parse_unsigned(text.strip_prefix(b"+").unwrap_or(text))
}
