//! `math.random` on POSIX's `rand48`, so that a seed gives the same numbers as in Redis on any platform.

use mlua::{Lua, Result};

use super::args::{Args, Library};
use super::state;

#[derive(Clone, Copy)]
pub struct Generator(u64);

impl Generator {
    fn seeded(seed: u32) -> Self {
        Self(u64::from(seed) << 16 | 0x330E)
    }

    fn next(self) -> Self {
        Self(self.0.wrapping_mul(0x5_DEEC_E66D).wrapping_add(0xB) & ((1 << 48) - 1))
    }

    fn fraction(self) -> f64 {
        f64::from((self.0 >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}

impl Default for Generator {
    fn default() -> Self {
        Self::seeded(0x1234_ABCD)
    }
}

pub fn install(lua: &Lua) -> Result<()> {
    let math = Library::open(lua, "math")?;
    math.define("random", random)?;
    math.define("randomseed", |args| {
        let generator = Generator::seeded(args.integer(1)? as u32);
        state::with(|state| state.random.set(generator));
        Ok(())
    })
}

fn random(args: &Args) -> Result<f64> {
    let fraction = state::with(|state| {
        state.random.update(Generator::next);
        state.random.get().fraction()
    });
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
