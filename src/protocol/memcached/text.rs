//! The classic text commands, and the errors that the meta commands share with them.

use std::iter;

use super::calls::{self, Mistake};
use super::lines::{self, Line, Shape, Verb};
use super::numbers::{self, Exptime, number};
use super::operations::{self, Arithmetic, Direction, Item, Retrieval, Storage, Sum, Verdict};
use super::{MAX_KEY, Wire, meta, statistics};
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::memory::Buffer;
use crate::number::decimal::{self, MAX_DIGITS};
use crate::protocol::request::{AfterReply, Request};
use crate::stats::MemcachedCommand as Command;

const END: &[u8] = b"END\r\n";
const UNKNOWN: &[u8] = b"ERROR\r\n";

pub enum Failure {
    /// What is wrong with the request, in memcached's words.
    Client(&'static str),
    Server(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        Failure::Server(error)
    }
}

pub const BAD_FORMAT: Failure = Failure::Client("bad command line format");
pub const BAD_BLOCK: Failure = Failure::Client("bad data chunk");
pub const NOT_A_NUMBER: Failure = Failure::Client("cannot increment or decrement non-numeric value");
const BAD_EXPTIME: Failure = Failure::Client("invalid exptime argument");

pub type Outcome = Result<(), Failure>;

#[inline(always)]
pub fn execute(request: &Request, context: &mut Context) -> Result<AfterReply> {
    match Shape::of(request) {
        Shape::PlainGet => calls::run(
            (Wire::Text, Command::Get),
            request,
            context,
            #[inline(always)]
            |context| retrieve(&request.words[..1], Retrieval::default(), context),
        )?,
        shape @ (Shape::PlainSet | Shape::QuietPlainSet) => calls::run(
            (Wire::Text, Command::Set),
            request,
            context,
            #[inline(always)]
            |context| {
                operations::store(context.db, &plain_storage(request), request.words[1])?;
                if shape == Shape::PlainSet { context.out.push(b"STORED\r\n") } else { Ok(()) }
            },
        )?,
        Shape::Command => return execute_line(request, context),
        // A web page can make a browser post lines to this port.
        Shape::Unknown if request.words.last().is_some_and(|word| word.starts_with(b"HTTP/")) => {
            return Ok(AfterReply::Close);
        }
        Shape::Unknown => {
            context.out.push(UNKNOWN)?;
            Mistake::UnknownCommand.count_as_rejected(None, context);
        }
        Shape::TooManyKeys => {
            context.out.push(b"SERVER_ERROR out of memory reading request\r\n")?;
            Mistake::BadRequest.count_as_rejected(None, context);
        }
        Shape::Overlong => return Ok(AfterReply::Close),
    }
    Ok(AfterReply::KeepOpen)
}

pub fn refuse(request: &Request, error: &Error, context: &mut Context) -> Result<()> {
    let shape = Shape::of(request);
    let line = (shape == Shape::Command).then(|| Line::of(request));
    match &line {
        Some(line) if line.verb == Verb::Meta(meta::Verb::Set) => meta::abandon(line, error, context.db)?,
        Some(Line { verb: verb @ (Verb::Store(_) | Verb::Cas), words, .. }) => {
            read_storage(*verb, words)
                .map_or(Ok(()), |(storage, _)| operations::abandon(context.db, &storage, error))?;
        }
        None if matches!(shape, Shape::PlainSet | Shape::QuietPlainSet) => {
            operations::abandon(context.db, &plain_storage(request), error)?;
        }
        _ => {}
    }
    if shape == Shape::QuietPlainSet || line.as_ref().is_some_and(is_quiet) {
        return Ok(());
    }
    let is_retrieval = shape == Shape::PlainGet
        || line.is_some_and(|line| matches!(line.verb, Verb::Get { .. } | Verb::GetAndTouch { .. }));
    let cause = match error {
        Error::ValueTooLarge => "object too large for cache",
        Error::ReplyTooLarge => "out of memory writing get response",
        Error::OutOfMemory | Error::Retry(_) if is_retrieval => "out of memory writing get response",
        Error::OutOfMemory | Error::OverCapacity(_) | Error::Retry(_) => "out of memory storing object",
        Error::Disk(cause) => cause,
        other => &other.to_string().replace(['\r', '\n'], " "),
    };
    context.out.push_all([b"SERVER_ERROR ", cause.as_bytes(), b"\r\n"])
}

#[inline(always)]
fn plain_storage<'a>(request: &Request<'a>) -> Storage<'a> {
    let (flags, exptime) = ((request.detail >> 32) as u32, Exptime(i64::from(request.detail as u32)));
    Storage { key: request.words[0], flags, exptime, ..Storage::default() }
}

/// Hands `show` the words after the command's name, and the value if there is one.
pub fn with_arguments(request: &Request, show: impl FnOnce(&[&[u8]], Option<&[u8]>)) {
    match Shape::of(request) {
        Shape::Command => show(&request.words[1..], Line::of(request).whole_value()),
        Shape::PlainSet | Shape::QuietPlainSet => {
            let line = request.bytes.split(|&byte| byte == b'\n').next().unwrap_or_default();
            let words = lines::split(line.strip_suffix(b"\r").unwrap_or(line));
            show(&Vec::from_iter(words.skip(1)), Some(request.words[1]));
        }
        _ => show(request.words, None),
    }
}

/// `noreply` silences errors too, since the client will not read them.
fn is_quiet(line: &Line) -> bool {
    let may_be_quiet = match line.verb {
        Verb::Store(_) | Verb::Cas | Verb::Calculate(_) | Verb::Touch | Verb::Flush | Verb::Verbosity => true,
        Verb::Delete => line.words.len() > 2,
        _ => false,
    };
    may_be_quiet && matches!(line.words, [.., b"noreply"])
}

#[inline(never)]
fn execute_line(request: &Request, context: &mut Context) -> Result<AfterReply> {
    let line = Line::of(request);
    calls::run((Wire::Text, line.verb.command()), request, context, |context| run(&line, context))
}

fn run(line: &Line, context: &mut Context) -> Result<AfterReply> {
    let (words, mark) = (line.words, context.out.len());
    let outcome = match line.verb {
        Verb::Get { with_token } => get(&words[1..], Retrieval { with_token, touch: None }, context),
        Verb::GetAndTouch { with_token } => Exptime::parse(words[1])
            .ok_or(BAD_EXPTIME)
            .and_then(|exptime| get(&words[2..], Retrieval { with_token, touch: Some(exptime) }, context)),
        Verb::Store(_) | Verb::Cas => store(line, context),
        Verb::Delete => delete(line, context),
        Verb::Calculate(direction) => calculate(words, direction, context),
        Verb::Touch => touch(words, context),
        Verb::Flush => flush(line, context),
        Verb::Stats => stats(words.get(1).copied().unwrap_or_default(), context),
        Verb::Version => say(&["VERSION ", statistics::FULL_VERSION].concat(), context),
        Verb::Verbosity => number::<u32>(words[1]).ok_or(BAD_FORMAT).and_then(|_| say("OK", context)),
        Verb::Quit => return Ok(AfterReply::Close),
        Verb::Shutdown => {
            Mistake::UnknownCommand.count_as_failed(Command::Shutdown, context);
            say("ERROR: shutdown not enabled", context)
        }
        Verb::Meta(verb) => meta::run(verb, line, context),
    };
    if matches!(outcome, Err(Failure::Client(_))) {
        Mistake::BadRequest.count_as_failed(line.verb.command(), context);
    }
    match outcome {
        Err(Failure::Server(error)) => return Err(error),
        _ if is_quiet(line) => context.out.truncate(mark),
        Err(Failure::Client(cause)) => context.out.push_all([b"CLIENT_ERROR ", cause.as_bytes(), b"\r\n"])?,
        Ok(()) => {}
    }
    Ok(AfterReply::KeepOpen)
}

fn say(line: &str, context: &mut Context) -> Outcome {
    Ok(context.out.push_all([line.as_bytes(), b"\r\n"])?)
}

pub fn checked_key(key: &[u8]) -> Result<&[u8], Failure> {
    if key.len() <= MAX_KEY { Ok(key) } else { Err(BAD_FORMAT) }
}

fn get(keys: &[&[u8]], retrieval: Retrieval, context: &mut Context) -> Outcome {
    keys.iter().try_for_each(|key| checked_key(key).map(drop))?;
    Ok(retrieve(keys, retrieval, context)?)
}

#[inline(always)]
fn retrieve(keys: &[&[u8]], retrieval: Retrieval, context: &mut Context) -> Result<()> {
    let out = &mut *context.out;
    operations::retrieve(context.db, keys, retrieval, |key, item| write_item(out, key, item))?;
    out.push(END)
}

/// Leaves room for the end of the reply, which must not fail once items have been touched and counted.
#[inline(always)]
fn write_item(out: &mut Buffer, key: &[u8], item: Item) -> Result<()> {
    const FRAMING: usize = b"VALUE \r\n\r\n".len() + 3 * (1 + MAX_DIGITS) + END.len();
    out.reserve(FRAMING + key.len() + item.value.len())?;
    let mut room = Room { bytes: out.room(FRAMING + key.len()), filled: 0 };
    room.put(b"VALUE ");
    room.put(key);
    room.put_number(item.attributes.flags.into());
    room.put_number(item.value.len() as u64);
    if item.token != 0 {
        room.put_number(item.token);
    }
    room.put(b"\r\n");
    let filled = room.filled;
    out.advance(filled);
    out.push_all([item.value, b"\r\n"])
}

/// Space in the output that is known to be enough.
struct Room<'a> {
    bytes: &'a mut [u8],
    filled: usize,
}

impl Room<'_> {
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

/// What a storage command's line asks for, and the length of its value.
pub fn read_storage<'a>(verb: Verb, words: &[&'a [u8]]) -> Option<(Storage<'a>, usize)> {
    let (key, flags, exptime) = (checked_key(words[1]).ok()?, number(words[2])?, Exptime::parse(words[3])?);
    let storage = Storage { key, flags, exptime, ..Storage::default() };
    let storage = match verb {
        Verb::Store(mode) => Storage { mode, ..storage },
        _ => Storage { expected: Some(number(words[5])?), ..storage },
    };
    Some((storage, numbers::length(words[4])?))
}

fn store(line: &Line, context: &mut Context) -> Outcome {
    let (storage, len) = read_storage(line.verb, line.words).ok_or(BAD_FORMAT)?;
    let value = line.value(len, context.db.limits())?.ok_or(BAD_BLOCK)?;
    let verdict = operations::store(context.db, &storage, value)?;
    say_verdict(verdict, "STORED", context)
}

fn say_verdict(verdict: Verdict, done: &str, context: &mut Context) -> Outcome {
    let line = match verdict {
        Verdict::Done => done,
        Verdict::NotStored => "NOT_STORED",
        Verdict::Exists => "EXISTS",
        Verdict::NotFound => "NOT_FOUND",
    };
    say(line, context)
}

fn delete(line: &Line, context: &mut Context) -> Outcome {
    // Old clients send a time to hold the key for, of which only zero is still allowed.
    if !matches!(line.words[2..], [] | [b"0" | b"noreply"] | [b"0", b"noreply"]) {
        return Err(Failure::Client("bad command line format.  Usage: delete <key> [noreply]"));
    }
    let verdict = operations::delete(context.db, checked_key(line.words[1])?, None)?;
    say_verdict(verdict, "DELETED", context)
}

fn calculate(words: &[&[u8]], direction: Direction, context: &mut Context) -> Outcome {
    let key = checked_key(words[1])?;
    let delta = number(words[2]).ok_or(Failure::Client("invalid numeric delta argument"))?;
    let arithmetic = Arithmetic { direction, delta, expected: 0, initial: 0, lifetimes: iter::empty() };
    match operations::calculate(context.db, key, arithmetic)? {
        Sum::Stored { number, .. } => say(itoa::Buffer::new().format(number), context),
        Sum::NotANumber => Err(NOT_A_NUMBER),
        Sum::Declined(_) => say("NOT_FOUND", context),
    }
}

fn touch(words: &[&[u8]], context: &mut Context) -> Outcome {
    let (key, exptime) = (checked_key(words[1])?, Exptime::parse(words[2]).ok_or(BAD_EXPTIME)?);
    let retrieval = Retrieval { with_token: false, touch: Some(exptime) };
    let hits = operations::retrieve(context.db, &[key], retrieval, |_, _| Ok(()))?;
    say(if hits > 0 { "TOUCHED" } else { "NOT_FOUND" }, context)
}

fn flush(line: &Line, context: &mut Context) -> Outcome {
    let delay = match line.words[1..] {
        [] | [b"noreply"] => Exptime::default(),
        [delay, ..] => Exptime::parse(delay).ok_or(BAD_EXPTIME)?,
    };
    operations::flush(context.db, delay)?;
    say("OK", context)
}

fn stats(group: &[u8], context: &mut Context) -> Outcome {
    let Some(report) = statistics::report(group, context) else {
        Mistake::UnknownCommand.count_as_failed(Command::Stats, context);
        return Ok(context.out.push(UNKNOWN)?);
    };
    for (name, value) in report {
        context.out.push_all([b"STAT ", name.as_bytes(), b" ", value.as_bytes(), b"\r\n"])?;
    }
    say(if group == statistics::RESET { "RESET" } else { "END" }, context)
}
