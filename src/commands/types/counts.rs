//! Parsing the counts and limits that the commands of several types take.

use crate::commands::prelude::*;

pub(super) fn key_count(arg: &[u8]) -> Result<usize> {
    at_least(1, arg, "ERR numkeys should be greater than 0")
}

/// Parses the count that may follow the key in `LPOP`, `SPOP`, `ZPOPMIN` and the like.
pub(super) fn optional_count(args: &[&[u8]]) -> Result<Option<usize>> {
    match args {
        [] => Ok(None),
        [count] => at_least(0, count, "ERR value is out of range, must be positive").map(Some),
        _ => Err(SYNTAX),
    }
}

pub(super) fn zero_as_unlimited(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}
