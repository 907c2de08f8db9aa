//! `math.random` on POSIX's `rand48`, so that a seed gives the same numbers as in Redis on any platform.

use mlua::{Lua, Result};

use super::args::{Args, Library};
use super::state::{self, State};

const DEFAULT_SEED: u32 = 0x1234_ABCD;

fn seeded(seed: u32) -> u64 {
    u64::from(seed) << 16 | 0x330E
}

/// Advances the generator, and returns a number in `0.0..1.0`.
fn next_fraction(state: &State) -> f64 {
    let previous = state.random.get().unwrap_or(seeded(DEFAULT_SEED));
    let next = previous.wrapping_mul(0x5_DEEC_E66D).wrapping_add(0xB) & ((1 << 48) - 1);
    state.random.set(Some(next));
    f64::from((next >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
}

pub fn install(lua: &Lua) -> Result<()> {
    let math = Library::open(lua, "math")?;
    math.define("random", random)?;
    math.define("randomseed", |args| {
        let generator = seeded(args.integer(1)? as u32);
        state::with(|state| state.random.set(Some(generator)));
        Ok(())
    })
}

fn random(args: &Args) -> Result<f64> {
    let fraction = state::with(next_fraction);
    let bound = |position| args.integer(position).map(|bound| f64::from(bound as i32));
    let (low, high) = match args.count() {
        0 => return Ok(fraction),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(args.error("wrong number of arguments")),
    };
    if low > high {
        return Err(args.bad(args.count(), "interval is empty"));
    }
    Ok((fraction * (high - low + 1.0)).floor() + low)
}
