//! The arguments that the popping commands of lists, sets and sorted sets share.

use super::prelude::*;

pub const BLOCKS: Flags = Flags::BLOCKING.union(Flags::NOSCRIPT);
pub const ALL_BUT_TIMEOUT: Keys = Keys::Range { first: 1, last: -2, step: 1 };

/// The arguments of `LMPOP` and `ZMPOP`, from the number of keys on.
pub struct MultiPop<'a, End> {
    pub keys: &'a [&'a [u8]],
    pub end: End,
    pub count: usize,
}

impl<'a, End> MultiPop<'a, End> {
    pub fn parse(args: &'a [&'a [u8]], end: fn(&[u8]) -> Result<End>) -> Result<Self> {
        let key_count = key_count(args[0])?;
        let Some((keys, [side, options @ ..])) = args[1..].split_at_checked(key_count) else { return Err(SYNTAX) };
        let end = end(side)?;
        let (count, rest) = match options {
            [name, count, rest @ ..] if is(name, "count") => {
                (at_least(1, count, "ERR count should be greater than 0")?, rest)
            }
            _ => (1, options),
        };
        if rest.is_empty() { Ok(MultiPop { keys, end, count }) } else { Err(SYNTAX) }
    }
}

pub fn key_count(arg: &[u8]) -> Result<usize> {
    at_least(1, arg, "ERR numkeys should be greater than 0")
}

/// The count that may follow the key.
pub fn optional_count(args: &[&[u8]]) -> Result<Option<usize>> {
    match args {
        [] => Ok(None),
        [count] => at_least(0, count, "ERR value is out of range, must be positive").map(Some),
        _ => Err(SYNTAX),
    }
}
