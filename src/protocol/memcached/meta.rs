//! The meta commands: a key, and flags that say what to do with it and what to tell of it.

use super::lines::Line;
use super::meta_flags::{Flags, decode_key, lifetime};
use super::numbers::{self, seconds_left};
use super::operations::{self, Arithmetic, Direction, Examination, Mode, Sight, Storage, Sum, Verdict};
use super::text::{BAD_BLOCK, BAD_FORMAT, Failure, NOT_A_NUMBER, Outcome, checked_key};
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::keyspace::Db;
use crate::memory::Buffer;
use crate::time::{Deadline, Time};

/// With the command's name and its key.
const MAX_WORDS: usize = 19;

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Get,
    Set,
    Delete,
    Arithmetic,
    Debug,
    Noop,
}

pub fn run(verb: Verb, line: &Line, context: &mut Context) -> Outcome {
    match verb {
        Verb::Get => get(&read_flags(verb, line.words)?, context),
        Verb::Set => set(line, context),
        Verb::Delete => delete(&read_flags(verb, line.words)?, context),
        Verb::Arithmetic => calculate(&read_flags(verb, line.words)?, context),
        Verb::Debug => debug(line.words, context),
        Verb::Noop => Ok(context.out.push(b"MN\r\n")?),
    }
}

fn check_line(verb: Verb, words: &[&[u8]]) -> Outcome {
    checked_key(words[1])?;
    match verb {
        _ if words.len() <= MAX_WORDS => Ok(()),
        Verb::Get => Err(Failure::Client("options flags are too long")),
        _ => Err(Failure::Client("options flags too long")),
    }
}

fn read_flags<'a>(verb: Verb, words: &'a [&'a [u8]]) -> Result<Flags<'a>, Failure> {
    check_line(verb, words)?;
    let flags = match verb {
        Verb::Get => Flags::read(words[1], &words[2..])?,
        Verb::Set => Flags::read(words[1], &words[3..])?,
        _ => Flags::read(words[1], &words[2..]).map_err(|_| Failure::Client("invalid or duplicate flag"))?,
    };
    flags.check_opaque()?;
    Ok(flags)
}

/// What a reply can tell. A flag that asks for something that is not here is passed over.
#[derive(Default)]
struct Facts {
    token: Option<u64>,
    client_flags: Option<u32>,
    size: Option<usize>,
    was_fetched: Option<bool>,
    idle_seconds: Option<u64>,
    life: Option<Life>,
}

/// An item's deadline before the request. `t` tells it as the flags before it have left it.
#[derive(Clone, Copy)]
struct Life {
    deadline: Option<Deadline>,
    is_new: bool,
    now: Time,
}

fn write_flags(out: &mut Buffer, flags: &Flags, mut facts: Facts) -> Result<()> {
    for word in flags.words {
        let (letter, mut digits) = (word[0], itoa::Buffer::new());
        let told = match letter {
            b'O' => Some(&word[1..]),
            b'k' => Some(flags.written_key),
            b'c' => facts.token.map(|token| digits.format(token).as_bytes()),
            b'f' => facts.client_flags.map(|client_flags| digits.format(client_flags).as_bytes()),
            b's' => facts.size.map(|size| digits.format(size).as_bytes()),
            b'h' => facts.was_fetched.map(|was_fetched| digits.format(u8::from(was_fetched)).as_bytes()),
            b'l' => facts.idle_seconds.map(|seconds| digits.format(seconds).as_bytes()),
            b't' => facts.life.map(|life| digits.format(seconds_left(life.deadline, life.now)).as_bytes()),
            _ => None,
        };
        if let Some(told) = told {
            out.push_all([&[b' ', letter], told, if letter == b'k' && flags.has(b'b') { b" b" } else { b"" }])?;
        } else if let (Some(life), Some(lifetime)) = (&mut facts.life, lifetime(word)) {
            life.deadline = lifetime.apply(life.deadline, life.is_new, life.now);
        }
    }
    Ok(())
}

/// A reply that has the value if `v` asks for it. `marks` follow the flags.
fn write_hit(out: &mut Buffer, flags: &Flags, facts: Facts, marks: [&[u8]; 3], value: &[u8]) -> Result<()> {
    if flags.has(b'v') {
        out.push_all([b"VA ", itoa::Buffer::new().format(value.len()).as_bytes()])?;
    } else {
        out.push(b"HD")?;
    }
    write_flags(out, flags, facts)?;
    out.push_all(marks)?;
    if flags.has(b'v') { out.push_all([b"\r\n", value, b"\r\n"]) } else { out.push(b"\r\n") }
}

fn write_status(out: &mut Buffer, code: &[u8], flags: &Flags, facts: Facts) -> Outcome {
    out.push(code)?;
    write_flags(out, flags, facts)?;
    Ok(out.push(b"\r\n")?)
}

fn write_verdict(out: &mut Buffer, verdict: Verdict, flags: &Flags, facts: Facts) -> Outcome {
    let code = match verdict {
        Verdict::Done if flags.has(b'q') => return Ok(()),
        Verdict::Done => b"HD",
        Verdict::NotStored => b"NS",
        Verdict::Exists => b"EX",
        Verdict::NotFound => b"NF",
    };
    write_status(out, code, flags, facts)
}

fn get(flags: &Flags, context: &mut Context) -> Outcome {
    let (out, now) = (&mut *context.out, context.db.now());
    let examination =
        Examination { lifetimes: flags.lifetimes(), with_token: flags.has(b'c'), counts_as_use: !flags.has(b'u') };
    let is_shown = operations::examine(context.db, &flags.key, examination, |Sight { item, usage, has_won }| {
        let facts = Facts {
            token: Some(item.token),
            client_flags: Some(item.attributes.flags),
            size: Some(item.value.len()),
            was_fetched: Some(usage.is_some_and(|usage| usage.fetched)),
            idle_seconds: Some(usage.map_or(0, |usage| usage.idle_seconds(now))),
            life: Some(Life { deadline: item.attributes.deadline, is_new: usage.is_none(), now }),
        };
        let marks = [(item.attributes.claimed, " Z"), (item.attributes.stale, " X"), (has_won, " W")];
        write_hit(out, flags, facts, marks.map(|(is_set, mark)| if is_set { mark } else { "" }.as_bytes()), item.value)
    })?;
    if is_shown || flags.has(b'q') { Ok(()) } else { write_status(out, b"EN", flags, Facts::default()) }
}

/// The length of the value that follows an `ms` line. It is expected even if the flags are wrong.
pub fn announced_length(words: &[&[u8]]) -> Result<usize, Failure> {
    check_line(Verb::Set, words)?;
    words.get(2).and_then(|word| numbers::length(word)).ok_or(BAD_FORMAT)
}

fn storage<'a>(flags: &'a Flags) -> Result<Storage<'a>, Failure> {
    let mode = match flags.mode {
        None | Some(b'S') => Mode::Set,
        Some(b'E') => Mode::Add,
        Some(b'R') => Mode::Replace,
        Some(b'A') => Mode::Append,
        Some(b'P') => Mode::Prepend,
        Some(_) => return Err(Failure::Client("invalid mode for ms M token")),
    };
    Ok(Storage {
        key: &flags.key,
        mode,
        flags: flags.client_flags,
        exptime: flags.exptime.unwrap_or_default(),
        expected: flags.expected,
        accepts_outdated: flags.has(b'I'),
    })
}

fn set(line: &Line, context: &mut Context) -> Outcome {
    let len = announced_length(line.words)?;
    let flags = read_flags(Verb::Set, line.words)?;
    let storage = storage(&flags)?;
    let value = line.value(len, context.db.limits())?.ok_or(BAD_BLOCK)?;
    let verdict = operations::store(context.db, &storage, value)?;
    let is_told = verdict == Verdict::Done && flags.has(b'c') && !flags.has(b'q');
    let token = Some(operations::token(context.db, storage.key, is_told)?);
    write_verdict(context.out, verdict, &flags, Facts { token, ..Facts::default() })
}

/// Ends an `ms` that was understood and then refused.
pub fn abandon(line: &Line, error: &Error, db: &mut Db) -> Result<()> {
    let Ok(flags) = announced_length(line.words).and_then(|_| read_flags(Verb::Set, line.words)) else { return Ok(()) };
    storage(&flags).map_or(Ok(()), |storage| operations::abandon(db, &storage, error))
}

fn delete(flags: &Flags, context: &mut Context) -> Outcome {
    let verdict = if flags.has(b'I') {
        operations::invalidate(context.db, &flags.key, flags.expected, flags.exptime)?
    } else {
        operations::delete(context.db, &flags.key, flags.expected)?
    };
    write_verdict(context.out, verdict, flags, Facts::default())
}

fn calculate(flags: &Flags, context: &mut Context) -> Outcome {
    let direction = match flags.mode {
        None | Some(b'I' | b'+') => Direction::Up,
        Some(b'D' | b'-') => Direction::Down,
        Some(_) => return Err(Failure::Client("invalid mode for ma M token")),
    };
    let (delta, expected) = (flags.delta.unwrap_or(1), flags.expected.unwrap_or(0));
    let arithmetic = Arithmetic { direction, delta, expected, initial: flags.initial, lifetimes: flags.lifetimes() };
    match operations::calculate(context.db, &flags.key, arithmetic)? {
        Sum::Stored { is_new: false, .. } if flags.has(b'q') => Ok(()),
        Sum::Stored { number, is_new, old_deadline } => {
            let token = Some(operations::token(context.db, &flags.key, flags.has(b'c'))?);
            let life = Some(Life { deadline: old_deadline, is_new, now: context.db.now() });
            let facts = Facts { token, life, ..Facts::default() };
            Ok(write_hit(context.out, flags, facts, [b""; 3], itoa::Buffer::new().format(number).as_bytes())?)
        }
        Sum::NotANumber => Err(NOT_A_NUMBER),
        Sum::Declined(verdict) => write_verdict(context.out, verdict, flags, Facts::default()),
    }
}

fn debug(words: &[&[u8]], context: &mut Context) -> Outcome {
    let written_key = checked_key(words.get(1).ok_or(BAD_FORMAT)?)?;
    let key = match words[2..] {
        [b"b", ..] => &decode_key(written_key).ok_or(BAD_FORMAT)?,
        _ => written_key,
    };
    let (now, token) = (context.db.now(), operations::token(context.db, key, true)?);
    let Some(entry) = context.db.peek(key)?.filter(|entry| entry.string().is_ok()) else {
        return Ok(context.out.push(b"EN\r\n")?);
    };
    let (left, idle) = (seconds_left(entry.attributes().deadline, now), entry.usage().idle_seconds(now));
    let fetched = if entry.usage().fetched { "yes" } else { "no" };
    let facts = format!(" exp={left} la={idle} cas={token} fetch={fetched} cls=1 size={}\r\n", entry.footprint());
    Ok(context.out.push_all([b"ME ", written_key, facts.as_bytes()])?)
}
