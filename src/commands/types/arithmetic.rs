//! Incrementing a number that is stored as text, in a string or in a hash field.

use crate::commands::prelude::*;
use crate::number::long_double::LongDouble;

pub(super) fn add_integers(number: i64, increment: i64) -> Result<i64> {
    number.checked_add(increment).ok_or(Error::fixed("ERR increment or decrement would overflow"))
}

pub(super) fn long_double(text: &[u8]) -> Result<LongDouble> {
    LongDouble::parse(text).ok_or(NOT_A_FLOAT)
}

/// Returns the sum as the text to store and reply with, which can be up to five kilobytes long.
pub(super) fn add_floats(number: Option<LongDouble>, increment: LongDouble) -> Result<String> {
    let sum = number.unwrap_or(LongDouble::ZERO).checked_add(increment);
    sum.map(|sum| sum.to_string()).ok_or(Error::fixed("ERR increment would produce NaN or Infinity"))
}
