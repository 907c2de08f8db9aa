//! Parsing and changing a key's deadline, for `EXPIRE` and its variants and for the options of `SET` and `GETEX`.

use crate::commands::prelude::*;
use crate::time::{Deadline, Time};

/// How a command gives a time: in which unit, and whether it counts from now or from 1970.
#[derive(Clone, Copy, PartialEq)]
pub enum TimeFormat {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl TimeFormat {
    pub fn from_option(option: &[u8]) -> Option<TimeFormat> {
        let formats =
            [("ex", Self::Seconds), ("px", Self::Millis), ("exat", Self::UnixSeconds), ("pxat", Self::UnixMillis)];
        one_of(option, formats)
    }

    /// Parses `time` for a command that refuses a time of zero or less.
    pub fn positive_deadline(self, time: &[u8], call: &Call) -> Result<Deadline> {
        match integer(time)? {
            time @ 1.. => self.deadline(time, call),
            _ => Err(invalid_time(call)),
        }
    }

    pub fn deadline(self, time: i64, call: &Call) -> Result<Deadline> {
        let (origin, unit) = self.origin_and_unit(call.db.now());
        let millis = time.checked_mul(unit as i64).and_then(|millis| millis.checked_add_unsigned(origin));
        millis.map(|millis| Deadline(millis.max(0) as u64)).ok_or_else(|| invalid_time(call))
    }

    /// Converts `deadline` to this format, rounding to the nearest unit.
    pub fn to_client_time(self, deadline: Deadline, now: Time) -> u64 {
        let (origin, unit) = self.origin_and_unit(now);
        deadline.0.saturating_sub(origin).saturating_add(unit / 2) / unit
    }

    /// As `to_client_time`, rounding up, as Redis does for the fields of a hash.
    pub fn to_client_time_rounding_up(self, deadline: Deadline, now: Time) -> u64 {
        let (origin, unit) = self.origin_and_unit(now);
        deadline.0.saturating_sub(origin).div_ceil(unit)
    }

    /// Returns the time that this format counts from and the length of its unit, both in milliseconds.
    fn origin_and_unit(self, now: Time) -> (u64, u64) {
        match self {
            TimeFormat::Seconds => (now.millis(), 1000),
            TimeFormat::Millis => (now.millis(), 1),
            TimeFormat::UnixSeconds => (0, 1000),
            TimeFormat::UnixMillis => (0, 1),
        }
    }
}

#[cold]
pub fn invalid_time(call: &Call) -> Error {
    format!("ERR invalid expire time in '{}' command", call.name()).into()
}

/// Whether setting this deadline removes the key at once, as `EXPIRE key 0` does. A replica leaves that to its primary.
pub fn is_due(db: &Db, deadline: Deadline) -> bool {
    deadline.0 <= db.now().millis() && !db.is_from_primary()
}

pub fn set_deadline(db: &mut Db, key: &[u8], deadline: Deadline) -> Outcome {
    if is_due(db, deadline) {
        db.remove(key, Event::DEL)?;
    } else if let Some(attributes) = db.peek(key)?.map(|entry| entry.attributes()) {
        db.set_attributes(key, Attributes { deadline: Some(deadline), ..attributes }, Event::EXPIRE)?;
    }
    Ok(())
}

/// Returns whether the key had a deadline.
pub fn clear_deadline(db: &mut Db, key: &[u8]) -> Result<bool> {
    match db.peek(key)?.map(|entry| entry.attributes()) {
        Some(attributes @ Attributes { deadline: Some(_), .. }) => {
            db.set_attributes(key, Attributes { deadline: None, ..attributes }, Event::PERSIST)
        }
        _ => Ok(false),
    }
}
