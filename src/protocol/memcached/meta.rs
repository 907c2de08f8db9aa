//! Executes the meta commands, whose flags say what to do with a key and what to return about it.

use super::meta_flags::{MetaFlags, decode_key, parse_ttl_rule};
use super::numbers::seconds_left;
use super::operations::{self, Arithmetic, Direction, IncrResult, MetaGet, MetaHit, Mode, Storage, WriteStatus};
use super::text_parser::{BAD_CHUNK, BAD_FORMAT, Line, MetaVerb, NOT_A_NUMBER, TextError, TextResult};
use super::text_parser::{check_meta_line, checked_key, meta_set_length};
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::memory::Buffer;
use crate::protocol::permissions::{Equivalent, allows_side_effect};
use crate::protocol::request::DataUse;
use crate::time::{Deadline, Time};

pub fn run(verb: MetaVerb, line: &Line, context: &mut Context) -> TextResult {
    match verb {
        MetaVerb::Get => get(&parse_flags(verb, line.words)?, context),
        MetaVerb::Set => set(line, context),
        MetaVerb::Delete => delete(&parse_flags(verb, line.words)?, context),
        MetaVerb::Arithmetic => incr_decr(&parse_flags(verb, line.words)?, context),
        MetaVerb::Debug => debug(line.words, context),
        MetaVerb::Noop => Ok(context.out.push(b"MN\r\n")?),
    }
}

pub fn data_use(verb: MetaVerb, words: &[&[u8]]) -> DataUse {
    let sets_ttl = |flag: &&[u8]| matches!(flag, [b'T' | b'N', ..]);
    match verb {
        MetaVerb::Get if words.iter().skip(2).any(sets_ttl) => DataUse::Write,
        MetaVerb::Get | MetaVerb::Debug => DataUse::Read,
        MetaVerb::Set | MetaVerb::Delete | MetaVerb::Arithmetic => DataUse::Write,
        MetaVerb::Noop => DataUse::None,
    }
}

fn parse_flags<'a>(verb: MetaVerb, words: &'a [&'a [u8]]) -> Result<MetaFlags<'a>, TextError> {
    check_meta_line(verb, words)?;
    let flags = match verb {
        MetaVerb::Get => MetaFlags::parse(words[1], &words[2..])?,
        MetaVerb::Set => MetaFlags::parse(words[1], &words[3..])?,
        _ => MetaFlags::parse(words[1], &words[2..]).map_err(|_| TextError::Client("invalid or duplicate flag"))?,
    };
    flags.check_opaque()?;
    Ok(flags)
}

/// The values that flags can ask for. A flag whose value is `None` is left out of the reply.
#[derive(Default)]
struct ReplyFields {
    cas: Option<u64>,
    client_flags: Option<u32>,
    size: Option<usize>,
    was_fetched: Option<bool>,
    idle_seconds: Option<u64>,
    ttl: Option<TtlState>,
}

/// Starts as the item's deadline before the request. `t` returns it as changed by the flags that precede `t`.
#[derive(Clone, Copy)]
struct TtlState {
    deadline: Option<Deadline>,
    is_new: bool,
    now: Time,
}

fn write_flags(out: &mut Buffer, flags: &MetaFlags, mut fields: ReplyFields) -> Result<()> {
    for word in flags.words {
        let (letter, mut digits) = (word[0], itoa::Buffer::new());
        let text = match letter {
            b'O' => Some(&word[1..]),
            b'k' => Some(flags.raw_key),
            b'c' => fields.cas.map(|cas| digits.format(cas).as_bytes()),
            b'f' => fields.client_flags.map(|client_flags| digits.format(client_flags).as_bytes()),
            b's' => fields.size.map(|size| digits.format(size).as_bytes()),
            b'h' => fields.was_fetched.map(|was_fetched| digits.format(u8::from(was_fetched)).as_bytes()),
            b'l' => fields.idle_seconds.map(|seconds| digits.format(seconds).as_bytes()),
            b't' => fields.ttl.map(|ttl| digits.format(seconds_left(ttl.deadline, ttl.now)).as_bytes()),
            _ => None,
        };
        if let Some(text) = text {
            out.push_all([&[b' ', letter], text, if letter == b'k' && flags.has(b'b') { b" b" } else { b"" }])?;
        } else if let (Some(ttl), Some(rule)) = (&mut fields.ttl, parse_ttl_rule(word)) {
            ttl.deadline = rule.apply(ttl.deadline, ttl.is_new, ttl.now);
        }
    }
    Ok(())
}

/// Writes a hit, with the value if `v` asks for it. `marks` are the `Z`, `X` and `W` flags, which come last.
fn write_hit(out: &mut Buffer, flags: &MetaFlags, fields: ReplyFields, marks: [&[u8]; 3], value: &[u8]) -> Result<()> {
    if flags.has(b'v') {
        out.push_all([b"VA ", itoa::Buffer::new().format(value.len()).as_bytes()])?;
    } else {
        out.push(b"HD")?;
    }
    write_flags(out, flags, fields)?;
    out.push_all(marks)?;
    if flags.has(b'v') { out.push_all([b"\r\n", value, b"\r\n"]) } else { out.push(b"\r\n") }
}

fn write_code(out: &mut Buffer, code: &[u8], flags: &MetaFlags, fields: ReplyFields) -> TextResult {
    out.push(code)?;
    write_flags(out, flags, fields)?;
    Ok(out.push(b"\r\n")?)
}

fn write_status(out: &mut Buffer, status: WriteStatus, flags: &MetaFlags, fields: ReplyFields) -> TextResult {
    let code = match status {
        WriteStatus::Done if flags.has(b'q') => return Ok(()),
        WriteStatus::Done => b"HD",
        WriteStatus::NotStored => b"NS",
        WriteStatus::Exists => b"EX",
        WriteStatus::NotFound => b"NF",
    };
    write_code(out, code, flags, fields)
}

fn get(flags: &MetaFlags, context: &mut Context) -> TextResult {
    let (out, now) = (&mut *context.out, context.txn.now());
    let may_store = allows_side_effect(context.client, Equivalent::SET, &flags.key);
    let options = MetaGet {
        key: &flags.key,
        rules: &flags.rules,
        with_cas: flags.has(b'c'),
        bumps_lru: !flags.has(b'u'),
        may_store,
    };
    let has_replied = operations::meta_get(context.txn, options, |MetaHit { item, usage, has_won }| {
        let fields = ReplyFields {
            cas: Some(item.cas),
            client_flags: Some(item.attributes.flags),
            size: Some(item.value.len()),
            was_fetched: Some(usage.is_some_and(|usage| usage.fetched)),
            idle_seconds: Some(usage.map_or(0, |usage| usage.idle_seconds(now))),
            ttl: Some(TtlState { deadline: item.attributes.deadline, is_new: usage.is_none(), now }),
        };
        let marks = [(item.attributes.claimed, " Z"), (item.attributes.stale, " X"), (has_won, " W")];
        write_hit(out, flags, fields, marks.map(|(is_set, mark)| if is_set { mark } else { "" }.as_bytes()), item.value)
    })?;
    if has_replied || flags.has(b'q') { Ok(()) } else { write_code(out, b"EN", flags, ReplyFields::default()) }
}

fn storage<'a>(flags: &'a MetaFlags) -> Result<Storage<'a>, TextError> {
    let mode = match flags.mode {
        None | Some(b'S') => Mode::Set,
        Some(b'E') => Mode::Add,
        Some(b'N') => Mode::New,
        Some(b'R') => Mode::Replace,
        Some(b'A') => Mode::Append,
        Some(b'P') => Mode::Prepend,
        Some(_) => return Err(TextError::Client("invalid mode for ms M token")),
    };
    Ok(Storage {
        key: &flags.key,
        mode,
        flags: flags.client_flags,
        exptime: flags.exptime.unwrap_or_default(),
        expected_cas: flags.expected_cas,
        accepts_old_cas: flags.has(b'I'),
        is_meta: true,
    })
}

fn set(line: &Line, context: &mut Context) -> TextResult {
    let len = meta_set_length(line.words)?;
    let flags = parse_flags(MetaVerb::Set, line.words)?;
    let storage = storage(&flags)?;
    let value = line.value(len, context.txn.limits())?.ok_or(BAD_CHUNK)?;
    let status = operations::store(context.txn, &storage, value)?;
    let returns_cas = status == WriteStatus::Done && flags.has(b'c') && !flags.has(b'q');
    let cas = Some(operations::cas_token(context.txn, storage.key, returns_cas)?);
    write_status(context.out, status, &flags, ReplyFields { cas, ..ReplyFields::default() })
}

/// Cleans up after a well-formed `ms` that failed.
pub fn abort_store(line: &Line, error: &Error, context: &mut Context) -> Result<()> {
    let Ok(flags) = meta_set_length(line.words).and_then(|_| parse_flags(MetaVerb::Set, line.words)) else {
        return Ok(());
    };
    storage(&flags).map_or(Ok(()), |storage| operations::abort_store(context, &storage, error))
}

fn delete(flags: &MetaFlags, context: &mut Context) -> TextResult {
    let status = if flags.has(b'I') {
        operations::invalidate(context.txn, &flags.key, flags.expected_cas, flags.exptime)?
    } else {
        context.txn.as_memcached_command("md", |txn| operations::delete(txn, &flags.key, flags.expected_cas))?
    };
    write_status(context.out, status, flags, ReplyFields::default())
}

fn incr_decr(flags: &MetaFlags, context: &mut Context) -> TextResult {
    let direction = match flags.mode {
        None | Some(b'I' | b'+') => Direction::Incr,
        Some(b'D' | b'-') => Direction::Decr,
        Some(_) => return Err(TextError::Client("invalid mode for ma M token")),
    };
    let (delta, expected_cas) = (flags.delta.unwrap_or(1), flags.expected_cas.unwrap_or(0));
    let arithmetic = Arithmetic { direction, delta, expected_cas, initial: flags.initial, rules: &flags.rules };
    match operations::incr_decr(context.txn, &flags.key, arithmetic)? {
        IncrResult::Stored { is_new: false, .. } if flags.has(b'q') => Ok(()),
        IncrResult::Stored { number, is_new, old_deadline } => {
            let cas = Some(operations::cas_token(context.txn, &flags.key, flags.has(b'c'))?);
            let ttl = Some(TtlState { deadline: old_deadline, is_new, now: context.txn.now() });
            let fields = ReplyFields { cas, ttl, ..ReplyFields::default() };
            Ok(write_hit(context.out, flags, fields, [b""; 3], itoa::Buffer::new().format(number).as_bytes())?)
        }
        IncrResult::NotANumber => Err(NOT_A_NUMBER),
        IncrResult::Failed(status) => write_status(context.out, status, flags, ReplyFields::default()),
    }
}

fn debug(words: &[&[u8]], context: &mut Context) -> TextResult {
    let raw_key = checked_key(words.get(1).ok_or(BAD_FORMAT)?)?;
    let key = match words[2..] {
        [b"b", ..] => &decode_key(raw_key).ok_or(BAD_FORMAT)?,
        _ => raw_key,
    };
    let (now, cas) = (context.txn.now(), operations::cas_token(context.txn, key, true)?);
    let Some(entry) = context.txn.peek(key)?.filter(|entry| entry.string().is_ok()) else {
        return Ok(context.out.push(b"EN\r\n")?);
    };
    let (left, idle) = (seconds_left(entry.attributes().deadline, now), entry.usage().idle_seconds(now));
    let fetched = if entry.usage().fetched { "yes" } else { "no" };
    let fields = format!(" exp={left} la={idle} cas={cas} fetch={fetched} cls=1 size={}\r\n", entry.footprint());
    Ok(context.out.push_all([b"ME ", raw_key, fields.as_bytes()])?)
}
