//! `HSCAN`, `SSCAN` and `ZSCAN`, and the cursor, options and reply format that `SCAN` shares with them.

use super::members::Members;
use crate::commands::engine::reply::{Mark, Version};
use crate::commands::prelude::*;
use crate::glob::Matcher;
use crate::number::decimal;
use crate::values::Kind;

const MAX_PATTERN_LEN: usize = 4096;

pub struct ScanOptions<'a> {
    pub count: usize,
    /// `None` matches every name.
    pub pattern: Option<&'a [u8]>,
    pub kind: Option<&'a [u8]>,
    /// `NOVALUES` for a hash, or `NOSCORES` for a sorted set.
    pub omits_values: bool,
}

impl<'a> ScanOptions<'a> {
    /// `scanned` is the type of the collection, or `None` for the keys of a database.
    pub fn parse(mut args: &[&'a [u8]], scanned: Option<Kind>) -> Result<Self> {
        let mut options = ScanOptions { count: 10, pattern: None, kind: None, omits_values: false };
        while let Some(name) = args.split_off_first() {
            match scanned {
                _ if is(name, "count") => {
                    let count = usize::try_from(integer(next_arg(&mut args)?)?);
                    options.count = count.ok().filter(|&count| count > 0).ok_or(SYNTAX)?;
                }
                _ if is(name, "match") => options.pattern = parse_pattern(next_arg(&mut args)?)?,
                None if is(name, "type") => options.kind = Some(next_arg(&mut args)?),
                Some(Kind::Hash) if is(name, "novalues") => options.omits_values = true,
                Some(Kind::SortedSet) if is(name, "noscores") => options.omits_values = true,
                _ if is(name, "novalues") => return Err(Error::fixed("ERR NOVALUES option can only be used in HSCAN")),
                _ => return Err(SYNTAX),
            }
        }
        Ok(options)
    }

    pub fn matches_name(&self, matcher: &mut Matcher, name: &[u8]) -> Result<bool> {
        self.pattern.map_or(Ok(true), |pattern| matcher.matches(pattern, name))
    }
}

/// Returns `None` for a lone `*`, which unlike other patterns must match the empty name too.
pub fn parse_pattern(text: &[u8]) -> Result<Option<&[u8]>> {
    if text.len() > MAX_PATTERN_LEN {
        return Err(format!("ERR the pattern is longer than {MAX_PATTERN_LEN} bytes").into());
    }
    Ok(Some(text).filter(|&text| text != b"*"))
}

/// Redis 7.0 parses a cursor with C's `strtoul`, which accepts a sign and the empty string.
pub fn parse_cursor(arg: &[u8]) -> Result<u64> {
    match arg {
        [] => Some(0),
        [b'-', digits @ ..] => decimal::parse_unsigned(digits).map(u64::wrapping_neg),
        [b'+', digits @ ..] | digits => decimal::parse_unsigned(digits),
    }
    .ok_or(Error::fixed("ERR invalid cursor"))
}

pub(super) fn scan_members<C: Members>(call: &mut Call) -> Outcome {
    let (start, cursor) = (call.reply.mark(), parse_cursor(call.args[2])?);
    let Some(collection) = call.db.read_live::<C>(call.args[1])? else {
        return finish_page(&mut call.reply, start, 0, 0);
    };
    let options = ScanOptions::parse(&call.args[3..], Some(C::KIND))?;
    // A scan replies with scores as strings, even under RESP3.
    call.reply.version = Version::Resp2;
    let (mut written, mut matcher, mut outcome) = (0, Matcher::exact(), Ok(()));
    let mut write = |element| -> Outcome {
        if options.matches_name(&mut matcher, C::name(&element))? {
            call.reply.bulk(C::name(&element))?;
            written += 1;
            if C::VALUES_OPTION.is_some() && !options.omits_values {
                C::write_value(&mut call.reply, &element)?;
                written += 1;
            }
        }
        Ok(())
    };
    let next = collection.scan(cursor, options.count, |element| {
        if outcome.is_ok() {
            outcome = write(element);
        }
    });
    outcome?;
    finish_page(&mut call.reply, start, next, written)
}

/// Inserts the next cursor and the array header in front of the `written` strings that begin at `start`.
pub fn finish_page(reply: &mut Reply, start: Mark, next: u64, written: usize) -> Outcome {
    reply.insert(start, |reply| {
        reply.array(2)?;
        reply.bulk(itoa::Buffer::new().format(next))?;
        reply.array(written)
    })
}
