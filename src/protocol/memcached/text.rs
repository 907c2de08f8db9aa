//! Executes the classic text commands, and passes the others to `meta` and `admin`.

use super::command_stats::{self, RequestError};
use super::numbers::{Exptime, number};
use super::operations::{self, Arithmetic, Direction, IncrResult, Item, Retrieval, Storage, WriteStatus};
use super::session::Session;
use super::text_parser::{AdminVerb, UNKNOWN_COMMAND, checked_key, parse_storage, with_arguments};
use super::text_parser::{BAD_CHUNK, BAD_FORMAT, Line, LineKind, MetaVerb, NOT_A_NUMBER, TextError, TextResult, Verb};
use super::{admin, detail_stats, meta, statistics};
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::memory::Buffer;
use crate::number::decimal::{self, MAX_DIGITS};
use crate::protocol::request::{AfterReply, DataUse, Request};
use crate::stats::MemcachedCommand as Command;

const END: &[u8] = b"END\r\n";
const UNKNOWN: &[u8] = b"ERROR\r\n";
const BAD_EXPTIME: TextError = TextError::Client("invalid exptime argument");

#[inline(always)]
pub fn execute(request: &Request, session: &mut Session, context: &mut Context) -> Result<AfterReply> {
    match LineKind::of(request) {
        LineKind::FastGet => command_stats::track(
            (with_arguments, Command::Get),
            request,
            context,
            #[inline(always)]
            |context| retrieve(&request.words[..1], Retrieval::default(), context),
        )?,
        kind @ (LineKind::FastSet | LineKind::QuietFastSet) => command_stats::track(
            (with_arguments, Command::Set),
            request,
            context,
            #[inline(always)]
            |context| {
                operations::store(context.txn, &fast_set_storage(request), request.words[1])?;
                if kind == LineKind::FastSet { context.out.push(b"STORED\r\n") } else { Ok(()) }
            },
        )?,
        LineKind::Command => return execute_line(request, session, context),
        // A web page can make a browser post lines to this port.
        LineKind::Unknown if request.words.last().is_some_and(|word| word.starts_with(b"HTTP/")) => {
            return Ok(AfterReply::Close);
        }
        LineKind::Unknown => {
            context.out.push(UNKNOWN)?;
            RequestError::UnknownCommand.count_as_rejected(None, context);
        }
        LineKind::TooManyKeys => {
            context.out.push(b"SERVER_ERROR out of memory reading request\r\n")?;
            RequestError::BadRequest.count_as_rejected(None, context);
        }
        LineKind::LineTooLong => return Ok(AfterReply::Close),
    }
    Ok(AfterReply::KeepOpen)
}

pub fn data_use(request: &Request) -> DataUse {
    let line = match LineKind::of(request) {
        LineKind::FastGet => return DataUse::Read,
        LineKind::FastSet | LineKind::QuietFastSet => return DataUse::Write,
        LineKind::Command => Line::of(request),
        LineKind::Unknown | LineKind::TooManyKeys | LineKind::LineTooLong => return DataUse::None,
    };
    match line.verb {
        Verb::Get { .. } => DataUse::Read,
        Verb::GetAndTouch { .. } | Verb::Touch | Verb::Store(_) | Verb::Cas => DataUse::Write,
        Verb::Delete | Verb::IncrDecr(_) | Verb::Flush => DataUse::Write,
        Verb::Stats | Verb::Admin(_) if admin::is_dump(line.words) => DataUse::Read,
        Verb::Stats | Verb::Admin(_) | Verb::Version | Verb::Verbosity | Verb::Quit | Verb::Shutdown => DataUse::None,
        Verb::Meta(verb) => meta::data_use(verb, line.words),
    }
}

pub fn reply_error(request: &Request, error: &Error, context: &mut Context) -> Result<()> {
    let kind = LineKind::of(request);
    let line = (kind == LineKind::Command).then(|| Line::of(request));
    match &line {
        Some(line) if line.verb == Verb::Meta(MetaVerb::Set) => meta::abort_store(line, error, context)?,
        Some(Line { verb: verb @ (Verb::Store(_) | Verb::Cas), words, .. }) => {
            parse_storage(*verb, words)
                .map_or(Ok(()), |(storage, _)| operations::abort_store(context, &storage, error))?;
        }
        None if matches!(kind, LineKind::FastSet | LineKind::QuietFastSet) => {
            operations::abort_store(context, &fast_set_storage(request), error)?;
        }
        _ => {}
    }
    if has_noreply(request) {
        return Ok(());
    }
    let is_retrieval = kind == LineKind::FastGet
        || line.is_some_and(|line| matches!(line.verb, Verb::Get { .. } | Verb::GetAndTouch { .. }));
    let cause = match error {
        Error::ValueTooLarge => "object too large for cache",
        Error::ReplyTooLarge => "out of memory writing get response",
        Error::OutOfMemory | Error::Retry(_) if is_retrieval => "out of memory writing get response",
        Error::OutOfMemory | Error::OverCapacity(_) | Error::Retry(_) => "out of memory storing object",
        Error::Disk(cause) => cause,
        other => &other.to_string().replace(['\r', '\n'], " "),
    };
    write_server_error(cause, context.out)
}

pub fn write_server_error(cause: &str, out: &mut Buffer) -> Result<()> {
    out.push_all([b"SERVER_ERROR ", cause.as_bytes(), b"\r\n"])
}

pub fn has_noreply(request: &Request) -> bool {
    let kind = LineKind::of(request);
    kind == LineKind::QuietFastSet || kind == LineKind::Command && is_quiet(&Line::of(request))
}

#[inline(always)]
fn fast_set_storage<'a>(request: &Request<'a>) -> Storage<'a> {
    let (flags, exptime) = ((request.detail >> 32) as u32, Exptime(i64::from(request.detail as u32)));
    Storage { key: request.words[0], flags, exptime, ..Storage::default() }
}

/// Whether the line has `noreply`, which silences errors too, since the client will not read them.
fn is_quiet(line: &Line) -> bool {
    let may_be_quiet = match line.verb {
        Verb::Store(_) | Verb::Cas | Verb::IncrDecr(_) | Verb::Touch | Verb::Flush | Verb::Verbosity => true,
        Verb::Delete | Verb::Admin(AdminVerb::MemoryLimit) => line.words.len() > 2,
        Verb::Admin(AdminVerb::Slabs) => line.words[1] == b"automove",
        _ => false,
    };
    may_be_quiet && matches!(line.words, [.., b"noreply"])
}

#[inline(never)]
fn execute_line(request: &Request, session: &mut Session, context: &mut Context) -> Result<AfterReply> {
    let after_reply = if let Some(dump) = session.dump {
        session.dump = dump.write_piece(context)?;
        AfterReply::KeepOpen
    } else {
        let line = Line::of(request);
        command_stats::track((with_arguments, line.command), request, context, |context| run(&line, session, context))?
    };
    Ok(if session.dump.is_some() { AfterReply::Continue } else { after_reply })
}

fn run(line: &Line, session: &mut Session, context: &mut Context) -> Result<AfterReply> {
    let (words, mark) = (line.words, context.out.len());
    let result = match line.verb {
        Verb::Get { with_cas } => get(&words[1..], Retrieval { with_cas, touch: None }, context),
        Verb::GetAndTouch { with_cas } => Exptime::parse(words[1])
            .ok_or(BAD_EXPTIME)
            .and_then(|exptime| get(&words[2..], Retrieval { with_cas, touch: Some(exptime) }, context)),
        Verb::Store(_) | Verb::Cas => store(line, context),
        Verb::Delete => delete(line, context),
        Verb::IncrDecr(direction) => incr_decr(words, direction, context),
        Verb::Touch => touch(words, context),
        Verb::Flush => flush(line, context),
        Verb::Stats => stats(&words[1..], session, context),
        Verb::Version => write_line(&["VERSION ", statistics::FULL_VERSION].concat(), context),
        Verb::Verbosity => number::<u32>(words[1]).ok_or(BAD_FORMAT).and_then(|_| write_line("OK", context)),
        Verb::Quit => return Ok(AfterReply::Close),
        Verb::Shutdown => Err(TextError::line("ERROR: shutdown not enabled")),
        Verb::Admin(verb) => admin::run(verb, words, session, context),
        Verb::Meta(verb) => meta::run(verb, line, context),
    };
    match result {
        Err(TextError::Client(_)) => RequestError::BadRequest.count_as_failed(line.command, context),
        Err(TextError::Line(_)) => RequestError::UnknownCommand.count_as_failed(line.command, context),
        _ => {}
    }
    match result {
        Err(TextError::Server(error)) => return Err(error),
        _ if is_quiet(line) => context.out.truncate(mark),
        Err(TextError::Client(cause)) => context.out.push_all([b"CLIENT_ERROR ", cause.as_bytes(), b"\r\n"])?,
        Err(TextError::Line(text)) => context.out.push_all([text.as_bytes(), b"\r\n"])?,
        Ok(()) => {}
    }
    Ok(AfterReply::KeepOpen)
}

fn write_line(line: &str, context: &mut Context) -> TextResult {
    Ok(context.out.push_all([line.as_bytes(), b"\r\n"])?)
}

fn get(keys: &[&[u8]], retrieval: Retrieval, context: &mut Context) -> TextResult {
    keys.iter().try_for_each(|key| checked_key(key).map(drop))?;
    Ok(retrieve(keys, retrieval, context)?)
}

#[inline(always)]
fn retrieve(keys: &[&[u8]], retrieval: Retrieval, context: &mut Context) -> Result<()> {
    let out = &mut *context.out;
    operations::retrieve(context.txn, keys, retrieval, |key, item| write_item(out, key, item))?;
    out.push(END)
}

/// Also reserves room for `END`, because the reply must not fail after items have been touched and counted.
#[inline(always)]
fn write_item(out: &mut Buffer, key: &[u8], item: Item) -> Result<()> {
    const FRAMING: usize = b"VALUE \r\n\r\n".len() + 3 * (1 + MAX_DIGITS) + END.len();
    out.reserve(FRAMING + key.len() + item.value.len())?;
    let mut writer = SliceWriter { bytes: out.room(FRAMING + key.len()), filled: 0 };
    writer.put(b"VALUE ");
    writer.put(key);
    writer.put_number(item.attributes.flags.into());
    writer.put_number(item.value.len() as u64);
    if item.cas != 0 {
        writer.put_number(item.cas);
    }
    writer.put(b"\r\n");
    let filled = writer.filled;
    out.advance(filled);
    out.push_all([item.value, b"\r\n"])
}

/// Writes into a slice of the output that is known to be long enough.
struct SliceWriter<'a> {
    bytes: &'a mut [u8],
    filled: usize,
}

impl SliceWriter<'_> {
    #[inline(always)]
    fn put(&mut self, bytes: &[u8]) {
        self.bytes[self.filled..][..bytes.len()].copy_from_slice(bytes);
        self.filled += bytes.len();
    }

    #[inline(always)]
    fn put_number(&mut self, number: u64) {
        self.put(b" ");
        self.filled += decimal::write(number, &mut self.bytes[self.filled..]);
    }
}

fn store(line: &Line, context: &mut Context) -> TextResult {
    let (storage, len) = parse_storage(line.verb, line.words).ok_or(BAD_FORMAT)?;
    let value = line.value(len, context.txn.limits())?.ok_or(BAD_CHUNK)?;
    let status = operations::store(context.txn, &storage, value)?;
    write_status(status, "STORED", context)
}

fn write_status(status: WriteStatus, done: &str, context: &mut Context) -> TextResult {
    let line = match status {
        WriteStatus::Done => done,
        WriteStatus::NotStored => "NOT_STORED",
        WriteStatus::Exists => "EXISTS",
        WriteStatus::NotFound => "NOT_FOUND",
    };
    write_line(line, context)
}

fn delete(line: &Line, context: &mut Context) -> TextResult {
    // Old clients send a hold time after the key. memcached now accepts only zero.
    if !matches!(line.words[2..], [] | [b"0" | b"noreply"] | [b"0", b"noreply"]) {
        return Err(TextError::Client("bad command line format.  Usage: delete <key> [noreply]"));
    }
    let status = operations::delete(context.txn, checked_key(line.words[1])?, None)?;
    write_status(status, "DELETED", context)
}

fn incr_decr(words: &[&[u8]], direction: Direction, context: &mut Context) -> TextResult {
    let key = checked_key(words[1])?;
    let delta = number(words[2]).ok_or(TextError::Client("invalid numeric delta argument"))?;
    let arithmetic = Arithmetic { direction, delta, expected_cas: 0, initial: 0, rules: &[] };
    match operations::incr_decr(context.txn, key, arithmetic)? {
        IncrResult::Stored { number, .. } => write_line(itoa::Buffer::new().format(number), context),
        IncrResult::NotANumber => Err(NOT_A_NUMBER),
        IncrResult::Failed(_) => write_line("NOT_FOUND", context),
    }
}

fn touch(words: &[&[u8]], context: &mut Context) -> TextResult {
    let (key, exptime) = (checked_key(words[1])?, Exptime::parse(words[2]).ok_or(BAD_EXPTIME)?);
    let retrieval = Retrieval { with_cas: false, touch: Some(exptime) };
    let hits = operations::retrieve(context.txn, &[key], retrieval, |_, _| Ok(()))?;
    write_line(if hits > 0 { "TOUCHED" } else { "NOT_FOUND" }, context)
}

fn flush(line: &Line, context: &mut Context) -> TextResult {
    let delay = match line.words[1..] {
        [] | [b"noreply"] => Exptime::default(),
        [delay, ..] => Exptime::parse(delay).ok_or(BAD_EXPTIME)?,
    };
    operations::flush(context.txn, delay)?;
    write_line("OK", context)
}

fn stats(arguments: &[&[u8]], session: &mut Session, context: &mut Context) -> TextResult {
    let write =
        |out: &mut Buffer, name: &str, value: &[u8]| out.push_all([b"STAT ", name.as_bytes(), b" ", value, b"\r\n"]);
    match arguments {
        [b"cachedump", arguments @ ..] => admin::cachedump(arguments, context).map(|dump| session.dump = Some(dump)),
        [b"detail", b"dump", ..] => Ok(detail_stats::prefixes(context.instance, |piece| context.out.push(piece))?),
        [b"detail", state @ (b"on" | b"off"), ..] => {
            context.instance.keyspace.prefix_stats.set_on(*state == b"on");
            write_line("OK", context)
        }
        [b"detail", ..] => Err(TextError::Client("usage: stats detail on|off|dump")),
        _ => {
            let group = arguments.first().copied().unwrap_or_default();
            if !statistics::report(group, context, &write)? {
                return Err(UNKNOWN_COMMAND);
            }
            write_line(if group == statistics::RESET { "RESET" } else { "END" }, context)
        }
    }
}
