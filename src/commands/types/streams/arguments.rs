//! Parsing the ids, intervals and options that stream commands share.

use std::ops::RangeInclusive;

use crate::commands::prelude::*;
use crate::number::decimal;
use crate::values::stream::{Id, References};

const INVALID_ID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");
const MAX_ID_LEN: usize = 127;

/// Parses an id such as `5-3`. A bare `5` means `5-0`.
pub(super) fn id(arg: &[u8]) -> Result<Id> {
    id_with_default(arg, 0)
}

/// Validates all of the ids before it yields any, so that a command fails before its first change.
pub(super) fn ids(args: &[&[u8]]) -> Result<impl Iterator<Item = Id> + Clone> {
    args.iter().try_for_each(|arg| id(arg).map(drop))?;
    Ok(args.iter().flat_map(|arg| id(arg)))
}

/// Consumes what follows `IDS`: a count, and so many ids. They are not parsed yet. `errors` are for a count that is
/// invalid, and for one that is too high.
pub(super) fn counted_ids<'a>(args: &mut &'a [&'a [u8]], errors: [&'static str; 2]) -> Result<&'a [&'a [u8]]> {
    let count = at_least(1, next_arg(args)?, errors[0])?;
    args.split_off(..count).ok_or(Error::fixed(errors[1]))
}

pub(super) fn references(arg: &[u8]) -> Option<References> {
    one_of(arg, [("keepref", References::Keep), ("delref", References::Delete), ("acked", References::Respect)])
}

/// Like `id`, but also accepts `-` and `+` for the lowest and highest ids.
pub(super) fn id_or_extreme(arg: &[u8]) -> Result<Id> {
    extreme(arg).map_or_else(|| id(arg), Ok)
}

/// Returns the milliseconds of an id such as `5-*`, or `None` if `arg` has another form.
pub(super) fn ms_with_auto_sequence(arg: &[u8]) -> Option<u64> {
    number(arg.strip_suffix(b"-*").filter(|_| arg.len() <= MAX_ID_LEN)?)
}

pub(super) fn interval(start: &[u8], end: &[u8]) -> Result<RangeInclusive<Id>> {
    let start = interval_start(start)?;
    Ok(start..=bound(end, u64::MAX, Id::previous)?.ok_or(Error::fixed("ERR invalid end ID for the interval"))?)
}

pub(super) fn interval_start(arg: &[u8]) -> Result<Id> {
    bound(arg, 0, Id::next)?.ok_or(Error::fixed("ERR invalid start ID for the interval"))
}

/// The ids above `id`.
pub(super) fn after(id: Id) -> RangeInclusive<Id> {
    id.next().map_or(Id::MAX..=Id::MIN, |next| next..=Id::MAX)
}

/// A bound that starts with `(` excludes its own id, so `inward` moves it to the next id inside the interval.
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
        (Some(ms), Some(seq)) if arg.len() <= MAX_ID_LEN => Ok(Id { ms, seq }),
        _ => Err(INVALID_ID),
    }
}

/// Redis parses the parts of an id as C does, which allows leading spaces, a plus sign and leading zeros.
fn number(text: &[u8]) -> Option<u64> {
    let text = text.trim_ascii_start();
    decimal::parse_unsigned(text.strip_prefix(b"+").unwrap_or(text))
}

pub(super) fn syntax(detail: &str) -> Error {
    format!("ERR syntax error, {detail}").into()
}
