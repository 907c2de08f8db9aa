//! What the popping commands of lists, sets and sorted sets share.

use crate::commands::prelude::*;
use crate::values::Kind;

pub const BLOCKS: Flags = Flags::BLOCKING.union(Flags::NOSCRIPT);
pub const ALL_BUT_TIMEOUT: Keys = Keys::Range { first: 1, last: -2, step: 1 };
pub const COUNTED_AFTER_TIMEOUT: Keys = Keys::Counted { at: 2, after_target: false };

/// The two ends that a kind of collection is popped from.
pub trait Ends: Copy {
    const KIND: Kind;
    const NAMES: [(&str, Self); 2];

    /// If the key exists, replies with it and with up to `count` elements that it loses.
    fn pop_named(self, call: &mut Call, key: &[u8], count: usize) -> Result<bool>;

    fn parse(arg: &[u8]) -> Result<Self> {
        one_of(arg, Self::NAMES).ok_or(SYNTAX)
    }
}

/// The handler of `LMPOP` and `ZMPOP`.
pub fn multi_pop<E: Ends>(call: &mut Call) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::<E>::parse(&call.args[1..])?;
    for key in keys {
        if end.pop_named(call, key, count)? {
            return Ok(());
        }
    }
    call.reply.null_array()
}

/// The handler of `BLMPOP` and `BZMPOP`.
pub fn blocking_multi_pop<E: Ends>(call: &mut Call) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::<E>::parse(&call.args[2..])?;
    let timeout = Timeout::seconds(call.args[1])?;
    call.take_or_block(keys, E::KIND, timeout, |call, key| end.pop_named(call, key, count).map(drop))
}

/// Their arguments, from the number of keys on.
struct MultiPop<'a, E> {
    keys: &'a [&'a [u8]],
    end: E,
    count: usize,
}

impl<'a, E: Ends> MultiPop<'a, E> {
    fn parse(args: &'a [&'a [u8]]) -> Result<Self> {
        let key_count = key_count(args[0])?;
        let Some((keys, [side, options @ ..])) = args[1..].split_at_checked(key_count) else { return Err(SYNTAX) };
        let end = E::parse(side)?;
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
