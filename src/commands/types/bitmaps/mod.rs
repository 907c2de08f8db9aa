//! Commands that treat a string as an array of bits.

mod bitfield;
mod bitop;
mod offsets;

use std::ops::Range;

use super::strings::read_for_update;
use crate::commands::prelude::*;
use bitfield::SETBIT;
use offsets::{bit_offset, is_set, locate};

pub const COMMANDS: &[Command] = &[
    command("bitcount", -2, &[READ, LENGTHY], Keys::FIRST, bitcount),
    command("bitfield", -2, &[GROW], Keys::FIRST, bitfield::bitfield).uses_at_most(MODIFY, bitfield::key_flags),
    command("bitfield_ro", -2, &[READ, FAST], Keys::FIRST, bitfield::bitfield_ro),
    command("bitop", -4, &[GROW, LENGTHY], Keys::Range { first: 2, last: -1, step: 1 }, bitop::bitop)
        .uses([OVERWRITE, ACCESS]),
    command("bitpos", -3, &[READ, LENGTHY], Keys::FIRST, bitpos),
    command("getbit", 3, &[READ, FAST], Keys::FIRST, getbit),
    command("setbit", 4, &[GROW], Keys::FIRST, setbit),
];

fn getbit(call: &mut Call) -> Outcome {
    let offset = bit_offset(call.args[2], 1)?;
    call.reply.integer(is_set(call.db.string(call.args[1])?.unwrap_or_default(), offset))
}

fn setbit(call: &mut Call) -> Outcome {
    let (key, (index, mask)) = (call.args[1], locate(bit_offset(call.args[2], 1)?));
    let bit = match call.args[3] {
        b"0" => 0,
        b"1" => mask,
        _ => return Err(Error::fixed("ERR bit is not an integer or out of range")),
    };
    let (value, deadline) = read_for_update(call.db, key)?;
    let old = value.and_then(|value| value.get(index)).copied();
    let new = old.unwrap_or(0) & !mask | bit;
    if old != Some(new) {
        call.db.patch(key, index, &[new], Attributes::with_deadline(deadline), SETBIT)?;
    }
    call.reply.integer(old.unwrap_or(0) & mask != 0)
}

/// Parses `BIT` or `BYTE` into the number of bits that one index stands for.
fn parse_unit(option: Option<&&[u8]>) -> Result<i64> {
    match option {
        Some(name) if is(name, "bit") => Ok(1),
        Some(name) if !is(name, "byte") => Err(SYNTAX),
        _ => Ok(8),
    }
}

/// Converts an inclusive range of indexes to bit offsets. As in `GETRANGE`, a `last` before the start counts as 0.
fn bits_within(bytes: &[u8], first: i64, last: i64, unit: i64) -> Range<u64> {
    let len = bytes.len() as i64 * 8 / unit;
    let [first, last] = [first, last].map(|index| (if index < 0 { len + index } else { index }).clamp(0, len));
    (first * unit) as u64..((last + 1).clamp(first, len) * unit) as u64
}

/// Splits `bits` into those before the first whole byte, the whole bytes, and those after them.
fn split_at_bytes(bytes: &[u8], bits: Range<u64>) -> (Range<u64>, &[u8], Range<u64>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let end = (bits.end / 8 * 8).max(start);
    (bits.start..start, &bytes[(start / 8) as usize..(end / 8) as usize], end..bits.end)
}

/// Reads the string, which is `None` if the key is absent. Redis reports a bad `range` ahead of a wrong type. For an
/// absent key Redis 7.0 ignores the range, and clients may rely on that.
fn string_and_range<'a, T>(db: &'a mut Db, key: &[u8], range: Result<T>) -> Result<Option<(&'a [u8], T)>> {
    db.get(key)?.map(|entry| range.and_then(|range| Ok((entry.string()?, range)))).transpose()
}

fn parse_count_range(args: &[&[u8]]) -> Result<(i64, i64, i64)> {
    match *args {
        [] => Ok((0, -1, 8)),
        [first] => Ok((integer(first)?, -1, 8)),
        [first, last] | [first, last, _] => Ok((integer(first)?, integer(last)?, parse_unit(args.get(2))?)),
        _ => Err(SYNTAX),
    }
}

fn parse_search_range(args: &[&[u8]]) -> Result<(Option<i64>, i64, Option<i64>)> {
    let index = |at: usize| args.get(at).map(|arg| integer(arg)).transpose();
    if args.len() > 3 { Err(SYNTAX) } else { Ok((index(0)?, parse_unit(args.get(2))?, index(1)?)) }
}

fn bitcount(call: &mut Call) -> Outcome {
    let (value, bits) = match string_and_range(call.db, call.args[1], parse_count_range(&call.args[2..]))? {
        Some((value, (first, last, unit))) if first <= last || first >= 0 => {
            (value, bits_within(value, first, last, unit))
        }
        _ => return call.reply.integer(0),
    };
    let (head, middle, tail) = split_at_bytes(value, bits);
    let (words, rest) = middle.as_chunks();
    let words = words.iter().map(|&word| u64::from_ne_bytes(word)).chain(rest.iter().map(|&byte| byte.into()));
    let in_middle: u64 = words.map(|word| u64::from(word.count_ones())).sum();
    call.reply.integer(in_middle + head.chain(tail).filter(|&offset| is_set(value, offset)).count() as u64)
}

fn bitpos(call: &mut Call) -> Outcome {
    let wanted = match integer(call.args[2])? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::fixed("ERR The bit argument must be 1 or 0.")),
    };
    let found = string_and_range(call.db, call.args[1], parse_search_range(&call.args[3..]))?;
    let Some((value, (first, unit, last))) = found else { return call.reply.integer(-i64::from(wanted)) };
    let bits = bits_within(value, first.unwrap_or(0), last.unwrap_or(-1), unit);
    // If the client gave no end, the string counts as followed by zeros.
    let padding = (!wanted && last.is_none() && !bits.is_empty()).then_some(bits.end);
    call.reply.integer(find_bit(value, bits, wanted).or(padding).map_or(-1, u64::cast_signed))
}

fn find_bit(bytes: &[u8], bits: Range<u64>, wanted: bool) -> Option<u64> {
    let (head, middle, tail) = split_at_bytes(bytes, bits);
    let no_match = [if wanted { 0 } else { u8::MAX }; 16];
    let skipped = middle.as_chunks().0.iter().take_while(|&&chunk| chunk == no_match).count() * no_match.len();
    let rest = head.end + 8 * skipped as u64..tail.end;
    head.chain(rest).find(|&offset| is_set(bytes, offset) == wanted)
}
