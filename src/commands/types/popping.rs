//! `LMPOP`, `ZMPOP` and their blocking forms, and the key positions of the blocking pops.

use crate::commands::prelude::*;
use crate::values::Kind;

pub(super) const ALL_BUT_TIMEOUT: Keys = Keys::Range { first: 1, last: -2, step: 1 };
pub(super) const COUNTED_AFTER_TIMEOUT: Keys = Keys::Counted { at: 2, after_target: false };

/// An end of a collection to pop from: left or right for a list, min or max for a sorted set.
pub(super) trait PopEnd: Copy {
    const KIND: Kind;
    const NAMES: [(&str, Self); 2];

    /// Pops up to `count` elements, and replies with the key and them. Returns false if the key does not exist.
    fn pop_with_key(self, call: &mut Call, key: &[u8], count: usize) -> Result<bool>;

    fn parse(arg: &[u8]) -> Result<Self> {
        one_of(arg, Self::NAMES).ok_or(SYNTAX)
    }
}

pub(super) fn multi_pop<E: PopEnd>(call: &mut Call) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::<E>::parse(&call.args[1..])?;
    for key in keys {
        if end.pop_with_key(call, key, count)? {
            return Ok(());
        }
    }
    call.reply.null_array()
}

pub(super) fn blocking_multi_pop<E: PopEnd>(call: &mut Call) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::<E>::parse(&call.args[2..])?;
    let timeout = Timeout::seconds(call.args[1])?;
    call.take_or_block(keys, E::KIND, timeout, |call, key| end.pop_with_key(call, key, count).map(drop))
}

/// The arguments `numkeys key [key ...] end [COUNT count]`.
struct MultiPop<'a, E> {
    keys: &'a [&'a [u8]],
    end: E,
    count: usize,
}

impl<'a, E: PopEnd> MultiPop<'a, E> {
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
