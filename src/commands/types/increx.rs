//! `INCREX`: adding to a number within bounds, and setting its deadline in the same step.

use super::arithmetic::long_double;
use super::deadlines::{self, TimeFormat};
use super::strings::read_for_update;
use crate::commands::prelude::*;
use crate::number::long_double::LongDouble;
use crate::time::Deadline;

pub const COMMANDS: &[Command] = &[command("increx", -2, &[GROW, FAST], Keys::FIRST, increx)];

/// What differs between `BYINT` and `BYFLOAT`.
trait Number: Copy + PartialOrd + ToString {
    const ZERO: Self;
    const EVENT: Event;
    /// How errors go on after the name of an option that is no such number, and after "applied increment would".
    const INVALID: &str;
    const OVERFLOWS: &str;

    fn limits() -> (Self, Self);
    fn parse(text: &[u8]) -> Result<Self>;
    fn parse_stored(text: &[u8]) -> Result<Self>;
    fn plus(self, other: Self) -> Option<Self>;
    fn minus(self, other: Self) -> Option<Self>;
    fn write(self, reply: &mut Reply) -> Outcome;

    fn parse_option(text: &[u8], name: &str) -> Result<Self> {
        Self::parse(text).map_err(|_| format!("ERR {name} {}", Self::INVALID).into())
    }
}

impl Number for i64 {
    const ZERO: i64 = 0;
    const EVENT: Event = Event("incrby");
    const INVALID: &str = "is not an integer or out of range";
    const OVERFLOWS: &str = "overflow";

    fn limits() -> (i64, i64) {
        (i64::MIN, i64::MAX)
    }

    fn parse(text: &[u8]) -> Result<i64> {
        integer(text)
    }

    fn parse_stored(text: &[u8]) -> Result<i64> {
        integer(text)
    }

    fn plus(self, other: i64) -> Option<i64> {
        self.checked_add(other)
    }

    fn minus(self, other: i64) -> Option<i64> {
        self.checked_sub(other)
    }

    fn write(self, reply: &mut Reply) -> Outcome {
        reply.integer(self)
    }
}

impl Number for LongDouble {
    const ZERO: LongDouble = LongDouble::ZERO;
    const EVENT: Event = Event("incrbyfloat");
    const INVALID: &str = "is not a valid float";
    const OVERFLOWS: &str = "be Infinity";

    fn limits() -> (LongDouble, LongDouble) {
        (-LongDouble::largest(), LongDouble::largest())
    }

    fn parse(text: &[u8]) -> Result<LongDouble> {
        long_double(text)
    }

    fn parse_stored(text: &[u8]) -> Result<LongDouble> {
        Some(long_double(text)?).filter(|number| number.is_finite()).ok_or(Error::fixed("ERR value cannot be Infinity"))
    }

    fn plus(self, other: LongDouble) -> Option<LongDouble> {
        self.checked_add(other)
    }

    fn minus(self, other: LongDouble) -> Option<LongDouble> {
        self.checked_add(-other)
    }

    fn write(self, reply: &mut Reply) -> Outcome {
        reply.formatted_double(self.to_string().as_bytes())
    }
}

#[derive(Clone, Copy)]
enum Increment {
    Integer(i64),
    Float(LongDouble),
}

/// The bounds stay text until the end, because a later option may decide which kind of number they are.
#[derive(Default)]
struct Options<'a> {
    increment: Option<Increment>,
    lower: Option<&'a [u8]>,
    upper: Option<&'a [u8]>,
    saturates: bool,
    lifetime: Option<(TimeFormat, &'a [u8])>,
    persists: bool,
    /// `ENX`: a key that has a deadline keeps it.
    keeps_deadline: bool,
}

impl<'a> Options<'a> {
    fn parse(mut args: &[&'a [u8]]) -> Result<Self> {
        let mut options = Options::default();
        while let Some(option) = args.split_off_first() {
            options.take(option, &mut args)?;
        }
        Ok(options)
    }

    /// No option may come twice.
    fn take(&mut self, option: &[u8], rest: &mut &[&'a [u8]]) -> Outcome {
        let is_deadline_open = self.lifetime.is_none() && !self.persists;
        match TimeFormat::from_option(option) {
            Some(format) if is_deadline_open => self.lifetime = Some((format, next_arg(rest)?)),
            _ if is(option, "persist") && is_deadline_open && !self.keeps_deadline => self.persists = true,
            _ if is(option, "enx") && !self.keeps_deadline && !self.persists => self.keeps_deadline = true,
            _ if is(option, "saturate") && !self.saturates => self.saturates = true,
            _ if is(option, "lbound") && self.lower.is_none() => self.lower = Some(next_arg(rest)?),
            _ if is(option, "ubound") && self.upper.is_none() => self.upper = Some(next_arg(rest)?),
            _ if is(option, "byint") && self.increment.is_none() => {
                self.increment = Some(Increment::Integer(i64::parse_option(next_arg(rest)?, "Increment")?));
            }
            _ if is(option, "byfloat") && self.increment.is_none() => {
                let increment = LongDouble::parse_option(next_arg(rest)?, "Increment")?;
                if !increment.is_finite() {
                    return Err(Error::fixed("ERR BYFLOAT increment cannot be Infinity"));
                }
                self.increment = Some(Increment::Float(increment));
            }
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn bounds<N: Number>(&self) -> Result<(N, N)> {
        let (lowest, highest) = N::limits();
        let lower = self.lower.map_or(Ok(lowest), |text| N::parse_option(text, "LBOUND"))?;
        let upper = self.upper.map_or(Ok(highest), |text| N::parse_option(text, "UBOUND"))?;
        if lower > upper { Err(Error::fixed("ERR LBOUND can't be greater than UBOUND")) } else { Ok((lower, upper)) }
    }

    fn deadline(&self, call: &Call) -> Result<Option<Deadline>> {
        match self.lifetime {
            Some((format, time)) => format.positive_deadline(time, call).map(Some),
            None if self.keeps_deadline => Err(Error::fixed("ERR ENX flag requires an expiration")),
            None => Ok(None),
        }
    }
}

fn increx(call: &mut Call) -> Outcome {
    let options = Options::parse(&call.args[2..])?;
    call.db.refresh_time();
    match options.increment.unwrap_or(Increment::Integer(1)) {
        Increment::Integer(increment) => add(call, increment, &options),
        Increment::Float(increment) => add(call, increment, &options),
    }
}

/// Replies with the number and with how much it has changed.
fn add<N: Number>(call: &mut Call, increment: N, options: &Options) -> Outcome {
    let (key, (lower, upper), asked_deadline) = (call.args[1], options.bounds::<N>()?, options.deadline(call)?);
    let (value, old_deadline) = read_for_update(call.db, key)?;
    let old = value.map_or(Ok(N::ZERO), N::parse_stored)?;
    call.reply.array(2)?;
    let new = match old.plus(increment) {
        Some(sum) if (lower..=upper).contains(&sum) => sum,
        _ if !options.saturates => return old.write(&mut call.reply).and_then(|()| N::ZERO.write(&mut call.reply)),
        sum if sum.map_or(increment > N::ZERO, |sum| sum > upper) => upper,
        _ => lower,
    };
    let change = new.minus(old).ok_or_else(|| Error::from(format!("ERR applied increment would {}", N::OVERFLOWS)))?;
    [new, change].into_iter().try_for_each(|number| number.write(&mut call.reply))?;
    let (deadline, event) = match asked_deadline.filter(|_| !options.keeps_deadline || old_deadline.is_none()) {
        Some(deadline) if deadlines::is_due(call.db, deadline) => return call.db.remove(key, Event::DEL).map(drop),
        Some(deadline) => (Some(deadline), Event::EXPIRE),
        None if options.persists && old_deadline.is_some() => (None, Event::PERSIST),
        None => (old_deadline, Event::UNNAMED),
    };
    call.db.set(key, new.to_string().as_bytes(), Attributes::with_deadline(deadline), N::EVENT)?;
    call.db.add_event(key, event)
}
