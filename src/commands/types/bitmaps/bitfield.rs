//! `BITFIELD`: integers of any width at any bit of a string.

use std::collections::BTreeMap;
use std::ops::Range;

use super::offsets::{bit_offset, locate};
use crate::commands::prelude::*;
use crate::commands::types::strings::{patch_all, read_for_update};
use crate::number::decimal;

pub(super) const SETBIT: Event = Event("setbit");

const INVALID_TYPE: Error =
    Error::fixed("ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.");

/// An upper bound on the memory for one operation, including the nine bytes that it may change.
const MEMORY_PER_OP: usize = 512;

#[derive(Clone, Copy)]
struct Field {
    is_signed: bool,
    width: u32,
    offset: u64,
}

impl Field {
    fn parse(kind: &[u8], offset: &[u8]) -> Result<Field> {
        let width = kind.get(1..).and_then(decimal::parse_canonical);
        let (is_signed, width) = match (kind.first(), width) {
            (Some(b'i'), Some(width @ 1..=64)) => (true, width as u32),
            (Some(b'u'), Some(width @ 1..=63)) => (false, width as u32),
            _ => return Err(INVALID_TYPE),
        };
        let offset = offset.strip_prefix(b"#").map_or_else(|| bit_offset(offset, 1), |nth| bit_offset(nth, width))?;
        Ok(Field { is_signed, width, offset })
    }

    fn bytes(self) -> Range<usize> {
        locate(self.offset).0..locate(self.offset + u64::from(self.width) - 1).0 + 1
    }

    /// The number of bits that follow the field in its last byte.
    fn shift(self) -> u64 {
        self.bytes().end as u64 * 8 - self.offset - u64::from(self.width)
    }

    fn mask(self) -> i128 {
        (1 << self.width) - 1
    }

    fn min(self) -> i128 {
        if self.is_signed { -1 << (self.width - 1) } else { 0 }
    }

    fn wrap(self, number: i128) -> i128 {
        ((number - self.min()) & self.mask()) + self.min()
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i128> {
        match overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => Some(number.clamp(self.min(), self.min() + self.mask())),
            Overflow::Fail => Some(number).filter(|&number| number == self.wrap(number)),
        }
    }
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

impl Overflow {
    fn parse(name: &[u8]) -> Result<Overflow> {
        one_of(name, [("wrap", Overflow::Wrap), ("sat", Overflow::Saturate), ("fail", Overflow::Fail)])
            .ok_or(Error::fixed("ERR Invalid OVERFLOW type specified"))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Get,
    Set(i64),
    IncrBy(i64),
}

struct FieldOp {
    field: Field,
    action: Action,
    overflow: Overflow,
}

/// `BITFIELD` needs no right to write if it surely only reads.
pub(super) fn key_flags(args: &[&[u8]]) -> KeyFlags {
    let mut rest = &args[2..];
    loop {
        rest = match rest {
            [] => return ACCESS,
            [name, _, _, rest @ ..] if is(name, "get") => rest,
            [name, _, rest @ ..] if is(name, "overflow") => rest,
            _ => return MODIFY,
        };
    }
}

fn parse_ops(call: &mut Call) -> Result<Vec<FieldOp>> {
    call.db.reserve(call.args.len() / 3 * MEMORY_PER_OP)?;
    let (mut args, mut ops, mut overflow) = (&call.args[2..], Vec::new(), Overflow::Wrap);
    while let Some(name) = args.split_off_first() {
        if is(name, "overflow") {
            overflow = Overflow::parse(next_arg(&mut args)?)?;
        } else if is(name, "get") {
            let field = Field::parse(next_arg(&mut args)?, next_arg(&mut args)?)?;
            ops.push(FieldOp { field, action: Action::Get, overflow });
        } else if is(name, "set") || is(name, "incrby") {
            let action = if is(name, "set") { Action::Set } else { Action::IncrBy };
            let (kind, offset, number) = (next_arg(&mut args)?, next_arg(&mut args)?, next_arg(&mut args)?);
            ops.push(FieldOp { field: Field::parse(kind, offset)?, action: action(integer(number)?), overflow });
        } else {
            return Err(SYNTAX);
        }
    }
    Ok(ops)
}

/// A string and its changes so far. They are stored only after the reply is written, since writing it can fail.
struct Overlay<'a> {
    stored: &'a [u8],
    changed: BTreeMap<usize, u8>,
}

impl Overlay<'_> {
    fn byte(&self, index: usize) -> Option<u8> {
        self.changed.get(&index).or(self.stored.get(index)).copied()
    }

    /// Applies one operation and returns its reply. `None` means that it overflowed under `OVERFLOW FAIL`.
    fn apply(&mut self, &FieldOp { field, action, overflow }: &FieldOp) -> Option<i128> {
        let window = field.bytes().fold(0, |window, index| window << 8 | i128::from(self.byte(index).unwrap_or(0)));
        let old = field.wrap(window >> field.shift());
        let new = match action {
            Action::Get => return Some(old),
            // Redis treats a negative number for an unsigned field as a very large one.
            Action::Set(number) if !field.is_signed => field.fit(number.cast_unsigned().into(), overflow),
            Action::Set(number) => field.fit(number.into(), overflow),
            Action::IncrBy(increment) => field.fit(old + i128::from(increment), overflow),
        };
        // Even an operation that overflows extends the string to cover its field.
        let window = window ^ ((old ^ new.unwrap_or(old)) & field.mask()) << field.shift();
        for (index, byte) in field.bytes().rev().zip(window.to_le_bytes()) {
            if self.byte(index) != Some(byte) {
                self.changed.insert(index, byte);
            }
        }
        new.map(|new| if matches!(action, Action::Set(_)) { old } else { new })
    }

    /// Returns each run of changed bytes with its offset.
    fn into_patches(self) -> Vec<(usize, Vec<u8>)> {
        let mut patches: Vec<(usize, Vec<u8>)> = Vec::new();
        for (index, byte) in self.changed {
            match patches.last_mut() {
                Some((start, run)) if *start + run.len() == index => run.push(byte),
                _ => patches.push((index, vec![byte])),
            }
        }
        patches
    }
}

pub(super) fn bitfield(call: &mut Call) -> Outcome {
    let ops = parse_ops(call)?;
    run(call, &ops)
}

pub(super) fn bitfield_ro(call: &mut Call) -> Outcome {
    let ops = parse_ops(call)?;
    if ops.iter().any(|op| op.action != Action::Get) {
        return Err(Error::fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    run(call, &ops)
}

fn run(call: &mut Call, ops: &[FieldOp]) -> Outcome {
    let (value, deadline) = read_for_update(call.db, call.args[1])?;
    let mut overlay = Overlay { stored: value.unwrap_or_default(), changed: BTreeMap::new() };
    call.reply.array(ops.len())?;
    ops.iter().try_for_each(|op| call.reply.integer_or_null(overlay.apply(op)))?;
    let patches = overlay.into_patches();
    patch_all(call.db, call.args[1], &patches, deadline, SETBIT)
}
