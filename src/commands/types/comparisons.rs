//! Comparing a string with a value or a digest that the client knows: `DIGEST`, `DELEX`, `DELIFEQ`, and `SET`'s `IFEQ`.

use xxhash_rust::xxh3::xxh3_64;

use crate::commands::prelude::*;

const DIGEST_LEN: usize = 16;

/// One of the options `IFEQ`, `IFNE`, `IFDEQ` and `IFDNE`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Comparison {
    Equal,
    Different,
    EqualDigest,
    DifferentDigest,
}

impl Comparison {
    pub fn from_option(option: &[u8]) -> Option<Comparison> {
        use Comparison::*;
        one_of(option, [("ifeq", Equal), ("ifne", Different), ("ifdeq", EqualDigest), ("ifdne", DifferentDigest)])
    }

    /// An absent key differs from everything.
    pub fn holds(self, value: Option<&[u8]>, given: &[u8]) -> Result<bool> {
        let is_equal = match (self, value) {
            (_, None) => false,
            (Self::Equal | Self::Different, Some(value)) => value == given,
            _ if given.len() != DIGEST_LEN => {
                return Err(Error::fixed("ERR must be exactly 16 hexadecimal characters"));
            }
            (_, Some(value)) => is(given, &digest_of(value)),
        };
        Ok(is_equal == matches!(self, Self::Equal | Self::EqualDigest))
    }
}

fn digest_of(value: &[u8]) -> String {
    format!("{:0DIGEST_LEN$x}", xxh3_64(value))
}

pub(super) fn digest(call: &mut Call) -> Outcome {
    call.reply.bulk_or_null(call.db.string(call.args[1])?.map(digest_of))
}

pub(super) fn delex_key_flags(args: &[&[u8]]) -> KeyFlags {
    if args[2..].iter().any(|arg| Comparison::from_option(arg).is_some()) { DELETE } else { REMOVE }
}

pub(super) fn delex(call: &mut Call) -> Outcome {
    const NOT_A_STRING: Error = Error::fixed("ERR Key should be of string type if conditions are specified");
    const UNKNOWN: Error = Error::fixed("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE");
    let is_due = match *call.args {
        [_, _] => true,
        [_, key, option, given] => match call.db.get(key)? {
            Some(entry) => {
                let value = entry.string().or(Err(NOT_A_STRING))?;
                Comparison::from_option(option).ok_or(UNKNOWN)?.holds(Some(value), given)?
            }
            None => false,
        },
        _ => return Err(wrong_arity(call.name())),
    };
    remove_if(call, is_due)
}

pub(super) fn delifeq(call: &mut Call) -> Outcome {
    let is_equal = call.db.string(call.args[1])? == Some(call.args[2]);
    remove_if(call, is_equal)
}

fn remove_if(call: &mut Call, is_due: bool) -> Outcome {
    call.reply.integer(is_due && call.db.remove(call.args[1], Event::DEL)?)
}
