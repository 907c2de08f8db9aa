//! The `bit` library: operations on 32-bit integers.

use mlua::{Lua, Result};

use super::args::{Args, Library};

type Operator = fn(i32, i32) -> i32;

const FOLDS: [(&str, Operator); 3] = [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];
const SHIFTS: [(&str, Operator); 5] = [
    ("lshift", |bits, by| bits << by),
    ("rshift", |bits, by| (bits as u32 >> by) as i32),
    ("arshift", |bits, by| bits >> by),
    ("rol", |bits, by| bits.rotate_left(by as u32)),
    ("ror", |bits, by| bits.rotate_right(by as u32)),
];

pub fn install(lua: &Lua) -> Result<()> {
    let bit = Library::open(lua, "bit")?;
    for (name, combine) in FOLDS {
        bit.define(name, move |args| {
            (2..=args.count()).try_fold(bits(args, 1)?, |sum, position| Ok(combine(sum, bits(args, position)?)))
        })?;
    }
    for (name, shift) in SHIFTS {
        bit.define(name, move |args| Ok(shift(bits(args, 1)?, bits(args, 2)? & 31)))?;
    }
    bit.define("tobit", |args| bits(args, 1))?;
    bit.define("bnot", |args| Ok(!bits(args, 1)?))?;
    bit.define("bswap", |args| Ok(bits(args, 1)?.swap_bytes()))?;
    bit.define("tohex", tohex)
}

/// Reads an argument as 32 bits. Adding 2^52 + 2^51 rounds it and leaves its low bits at the end of the mantissa.
fn bits(args: &Args, position: usize) -> Result<i32> {
    Ok((args.number(position)? + (3u64 << 51) as f64).to_bits() as i32)
}

fn tohex(args: &Args) -> Result<String> {
    let value = bits(args, 1)?;
    let width = if args.count() < 2 { 8 } else { bits(args, 2)? };
    let digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    Ok(digits[8 - width.unsigned_abs().min(8) as usize..].into())
}
