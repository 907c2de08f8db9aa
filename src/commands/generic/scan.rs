//! Walking keys or members that match a pattern: `KEYS`, `SCAN`, and the scans of collections.

use crate::commands::engine::reply::{Mark, Version};
use crate::commands::prelude::*;
use crate::commands::types::members::Members;
use crate::glob::Matcher;
use crate::keyspace::KeyPattern;
use crate::number::decimal;

const MAX_PATTERN: usize = 4096;

struct Options<'a> {
    count: usize,
    /// `None` lets every name through.
    pattern: Option<&'a [u8]>,
    kind: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    /// `TYPE` is an option only where `has_types`.
    fn parse(args: &[&'a [u8]], has_types: bool) -> Result<Self> {
        let mut options = Options { count: 10, pattern: None, kind: None };
        for pair in args.chunks(2) {
            match *pair {
                [name, count] if is(name, "count") => {
                    options.count = usize::try_from(integer(count)?).ok().filter(|&count| count > 0).ok_or(SYNTAX)?;
                }
                [name, text] if is(name, "match") => options.pattern = pattern(text)?,
                [name, kind] if is(name, "type") && has_types => options.kind = Some(kind),
                _ => return Err(SYNTAX),
            }
        }
        Ok(options)
    }

    fn admit(&self, matcher: &mut Matcher, name: &[u8]) -> Result<bool> {
        self.pattern.map_or(Ok(true), |pattern| matcher.matches(pattern, name))
    }
}

/// A lone star is no filter at all: it passes the empty name too.
fn pattern(text: &[u8]) -> Result<Option<&[u8]>> {
    if text.len() > MAX_PATTERN {
        return Err(format!("ERR the pattern is longer than {MAX_PATTERN} bytes").into());
    }
    Ok(Some(text).filter(|&text| text != b"*"))
}

/// Redis reads it with C's `strtoul`, which takes a sign, or nothing at all.
fn cursor(arg: &[u8]) -> Result<u64> {
    match arg {
        [] => Some(0),
        [b'-', digits @ ..] => decimal::parse_unsigned(digits).map(u64::wrapping_neg),
        [b'+', digits @ ..] | digits => decimal::parse_unsigned(digits),
    }
    .ok_or(Error::fixed("ERR invalid cursor"))
}

pub fn keys(call: &mut Call) -> Outcome {
    let (start, options) =
        (call.reply.mark(), Options { count: usize::MAX, pattern: pattern(call.args[1])?, kind: None });
    call.db.narrow_locks([KeyPattern::Names(options.pattern.map(Box::from))].into_iter());
    let (_, written) = write_keys(call, 0, &options)?;
    call.reply.insert(start, |reply| reply.array(written))
}

pub fn scan(call: &mut Call) -> Outcome {
    let (start, cursor) = (call.reply.mark(), cursor(call.args[1])?);
    let (next, written) = write_keys(call, cursor, &Options::parse(&call.args[2..], true)?)?;
    finish_page(&mut call.reply, start, next, written)
}

/// Returns the next cursor, and how many keys it wrote.
fn write_keys(call: &mut Call, cursor: u64, options: &Options) -> Result<(u64, usize)> {
    let (mut written, mut matcher) = (0, Matcher::exact());
    let next = call.db.scan(cursor, options.count, |key, kind| {
        if options.kind.is_none_or(|wanted| is(wanted, kind.name())) && options.admit(&mut matcher, key)? {
            call.reply.bulk(key)?;
            written += 1;
        }
        Ok(())
    })?;
    Ok((next, written))
}

/// The handler of `HSCAN` and its kin.
pub fn scan_members<C: Members>(call: &mut Call) -> Outcome {
    let (start, cursor) = (call.reply.mark(), cursor(call.args[2])?);
    let Some(collection) = call.db.read::<C>(call.args[1])? else { return finish_page(&mut call.reply, start, 0, 0) };
    let options = Options::parse(&call.args[3..], false)?;
    // A scan gives its values as strings under RESP3 too.
    call.reply.version = Version::Resp2;
    let (mut written, mut matcher, mut outcome) = (0, Matcher::exact(), Ok(()));
    let mut write = |element| -> Outcome {
        if options.admit(&mut matcher, C::name(&element))? {
            call.reply.bulk(C::name(&element))?;
            C::write_value(&mut call.reply, &element)?;
            written += if C::WITH_VALUES.is_some() { 2 } else { 1 };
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

fn finish_page(reply: &mut Reply, start: Mark, next: u64, written: usize) -> Outcome {
    reply.insert(start, |reply| {
        reply.array(2)?;
        reply.bulk(itoa::Buffer::new().format(next))?;
        reply.array(written)
    })
}
