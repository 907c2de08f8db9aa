//! Commands that read and move deadlines. They leave the value alone, and so its memcached flags too.

use crate::commands::engine::arguments::quoted;
use crate::commands::prelude::*;
use crate::keyspace::Db;
use crate::time::{Deadline, Time};

pub const COMMANDS: &[Command] = &[
    command("expire", -3, &[WRITE, FAST], Keys::FIRST, |call| expire(call, Timescale::Seconds)),
    command("expireat", -3, &[WRITE, FAST], Keys::FIRST, |call| expire(call, Timescale::UnixSeconds)),
    command("expiretime", 2, &[READ, FAST], Keys::FIRST, |call| ttl(call, Timescale::UnixSeconds)),
    command("persist", 2, &[WRITE, FAST], Keys::FIRST, persist),
    command("pexpire", -3, &[WRITE, FAST], Keys::FIRST, |call| expire(call, Timescale::Millis)),
    command("pexpireat", -3, &[WRITE, FAST], Keys::FIRST, |call| expire(call, Timescale::UnixMillis)),
    command("pexpiretime", 2, &[READ, FAST], Keys::FIRST, |call| ttl(call, Timescale::UnixMillis)),
    command("pttl", 2, &[READ, FAST], Keys::FIRST, |call| ttl(call, Timescale::Millis)),
    command("ttl", 2, &[READ, FAST], Keys::FIRST, |call| ttl(call, Timescale::Seconds)),
];

/// How a client gives a time: in which unit, and whether from now or from 1970.
#[derive(Clone, Copy, PartialEq)]
pub enum Timescale {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Timescale {
    pub fn of_option(option: &[u8]) -> Option<Timescale> {
        let scales =
            [("ex", Self::Seconds), ("px", Self::Millis), ("exat", Self::UnixSeconds), ("pxat", Self::UnixMillis)];
        one_of(option, scales)
    }

    /// The deadline of a command that refuses a time of zero or less.
    pub fn positive_deadline(self, time: &[u8], call: &Call) -> Result<Deadline> {
        match integer(time)? {
            time @ 1.. => self.deadline(time, call),
            _ => Err(invalid_time(call)),
        }
    }

    fn deadline(self, time: i64, call: &Call) -> Result<Deadline> {
        let (origin, unit) = self.origin_and_unit(call.db.now());
        let millis = time.checked_mul(unit as i64).and_then(|millis| millis.checked_add_unsigned(origin));
        millis.map(|millis| Deadline(millis.max(0) as u64)).ok_or_else(|| invalid_time(call))
    }

    /// To the nearest unit.
    fn express(self, deadline: Deadline, now: Time) -> u64 {
        let (origin, unit) = self.origin_and_unit(now);
        deadline.0.saturating_sub(origin).saturating_add(unit / 2) / unit
    }

    /// Both in milliseconds.
    fn origin_and_unit(self, now: Time) -> (u64, u64) {
        match self {
            Timescale::Seconds => (now.millis(), 1000),
            Timescale::Millis => (now.millis(), 1),
            Timescale::UnixSeconds => (0, 1000),
            Timescale::UnixMillis => (0, 1),
        }
    }
}

#[cold]
fn invalid_time(call: &Call) -> Error {
    format!("ERR invalid expire time in '{}' command", call.name()).into()
}

bitflags::bitflags! {
    /// The options of `EXPIRE`.
    #[derive(Clone, Copy, PartialEq)]
    struct Conditions: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
    }
}

impl Conditions {
    fn parse(options: &[&[u8]]) -> Result<Conditions> {
        let named = |option: &&[u8]| {
            let known = one_of(option, Self::all().iter_names());
            known.ok_or_else(|| Error::from(format!("ERR Unsupported option {}", quoted(option, 128))))
        };
        let conditions: Conditions = options.iter().map(named).collect::<Result<_>>()?;
        if conditions.contains(Self::NX) && conditions != Self::NX {
            Err(Error::fixed("ERR NX and XX, GT or LT options at the same time are not compatible"))
        } else if conditions.contains(Self::GT | Self::LT) {
            Err(Error::fixed("ERR GT and LT options at the same time are not compatible"))
        } else {
            Ok(conditions)
        }
    }

    fn allow(self, old: Option<Deadline>, new: Deadline) -> bool {
        let mut met = if old.is_some() { Self::XX } else { Self::NX };
        met.set(Self::GT, new > old.unwrap_or(Deadline::NEVER));
        met.set(Self::LT, new < old.unwrap_or(Deadline::NEVER));
        met.contains(self)
    }
}

fn expire(call: &mut Call, scale: Timescale) -> Outcome {
    let (key, conditions) = (call.args[1], Conditions::parse(&call.args[3..])?);
    call.db.refresh_time();
    let deadline = scale.deadline(integer(call.args[2])?, call)?;
    let applies = call.db.summary(key)?.is_some_and(|summary| conditions.allow(summary.deadline, deadline));
    if applies {
        set_deadline(call.db, key, deadline)?;
    }
    call.reply.integer(applies)
}

fn persist(call: &mut Call) -> Outcome {
    call.reply.integer(clear_deadline(call.db, call.args[1])?)
}

fn ttl(call: &mut Call, scale: Timescale) -> Outcome {
    match call.db.summary(call.args[1])?.map(|summary| summary.deadline) {
        None => call.reply.integer(-2),
        Some(None) => call.reply.integer(-1),
        Some(Some(deadline)) => call.reply.integer(scale.express(deadline, call.db.now())),
    }
}

/// A deadline of this very millisecond removes the key too, so that `EXPIRE key 0` does.
pub fn set_deadline(db: &mut Db, key: &[u8], deadline: Deadline) -> Outcome {
    if deadline.0 <= db.now().millis() {
        db.remove(key, Event::DEL)?;
    } else if let Some(attributes) = db.peek(key)?.map(|entry| entry.attributes()) {
        db.set_attributes(key, Attributes { deadline: Some(deadline), ..attributes }, Event::EXPIRE)?;
    }
    Ok(())
}

/// Tells whether the key had a deadline.
pub fn clear_deadline(db: &mut Db, key: &[u8]) -> Result<bool> {
    match db.peek(key)?.map(|entry| entry.attributes()) {
        Some(attributes @ Attributes { deadline: Some(_), .. }) => {
            db.set_attributes(key, Attributes { deadline: None, ..attributes }, Event("persist"))
        }
        _ => Ok(false),
    }
}
