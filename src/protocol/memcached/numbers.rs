//! Parses numbers and expiry times as memcached does, which is with C's `strtol` family.

use crate::number::decimal;
use crate::time::{Deadline, Time};

/// A larger expiry time is a Unix time.
pub const MAX_RELATIVE_SECONDS: i64 = 30 * 24 * 60 * 60;

/// memcached keeps a value's length, including its CRLF, in a C `int`.
const MAX_LENGTH: usize = i32::MAX as usize - 2;

/// White space and a sign may come first. Anything may follow, after white space or a zero byte.
fn parse(text: &[u8]) -> Option<i128> {
    let is_space = |byte: &u8| matches!(byte, b' ' | b'\t'..=b'\r');
    let (sign, rest) = match &text[text.iter().position(|byte| !is_space(byte))?..] {
        [b'-', rest @ ..] => (-1, rest),
        [b'+', rest @ ..] | rest => (1, rest),
    };
    let digits = rest.split(|byte| is_space(byte) || *byte == 0).next()?;
    Some(sign * i128::from(decimal::parse_unsigned(digits)?))
}

pub fn number<T: TryFrom<i128>>(text: &[u8]) -> Option<T> {
    parse(text)?.try_into().ok()
}

/// Parses the length of a data block.
pub fn length(text: &[u8]) -> Option<usize> {
    number(text).filter(|&len| len <= MAX_LENGTH)
}

/// Seconds from now, or a Unix time. Zero means never, and a negative number means already expired.
#[derive(Clone, Copy, Default)]
pub struct Exptime(pub i64);

impl Exptime {
    pub fn parse(text: &[u8]) -> Option<Exptime> {
        number(text).map(Exptime)
    }

    #[inline]
    pub fn deadline(self, now: Time) -> Option<Deadline> {
        match self.0 {
            0 => None,
            ..0 => Some(Deadline(0)),
            seconds @ 1..=MAX_RELATIVE_SECONDS => Some(Deadline(now.millis() + seconds as u64 * 1000)),
            seconds => Some(Deadline(seconds.saturating_mul(1000) as u64)),
        }
    }
}

/// Whole seconds until `deadline`, rounded up, or -1 for none.
pub fn seconds_left(deadline: Option<Deadline>, now: Time) -> i64 {
    deadline.map_or(-1, |deadline| deadline.seconds_left(now) as i64)
}
