//! Parses text and meta requests: finds where each ends and which command it is.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use memchr::{memchr, memchr2};

use super::command_stats::ShowArguments;
use super::numbers::{self, Exptime, number};
use super::operations::{Direction, MAX_KEY, Mode, Storage};
use crate::error::{Error, Result};
use crate::memory::Limits;
use crate::protocol::request::{Frame, Parsed, Progress, Request};
use crate::stats::MemcachedCommand as Command;

/// Like memcached, the server closes the connection at an unfinished line of this length, except for a retrieval.
const MAX_UNFINISHED_LINE: usize = 2048;

/// memcached accepts a line up to this length if it arrives complete in the read buffer.
const MAX_LINE: usize = 16 << 10;

/// More words than any command takes, except for a retrieval.
const MAX_WORDS: usize = 24;

/// The most words in a meta command, including its name and key.
const MAX_META_WORDS: usize = 19;

/// Nine digits always fit in 32 bits.
const MAX_SHORT_DIGITS: usize = 9;

pub enum TextError {
    /// A malformed request, with memcached's text for the `CLIENT_ERROR` reply.
    Client(&'static str),
    /// A refusal in another form, with the whole line of the reply.
    Line(Cow<'static, str>),
    Server(Error),
}

impl TextError {
    pub const fn line(text: &'static str) -> TextError {
        TextError::Line(Cow::Borrowed(text))
    }
}

impl From<Error> for TextError {
    fn from(error: Error) -> TextError {
        TextError::Server(error)
    }
}

pub const UNKNOWN_COMMAND: TextError = TextError::line("ERROR");
pub const BAD_FORMAT: TextError = TextError::Client("bad command line format");
pub const BAD_CHUNK: TextError = TextError::Client("bad data chunk");
pub const NOT_A_NUMBER: TextError = TextError::Client("cannot increment or decrement non-numeric value");

pub type TextResult = Result<(), TextError>;

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Get { with_cas: bool },
    GetAndTouch { with_cas: bool },
    Store(Mode),
    Cas,
    Delete,
    IncrDecr(Direction),
    Touch,
    Flush,
    Stats,
    Version,
    Verbosity,
    Quit,
    Shutdown,
    Meta(MetaVerb),
    Admin(AdminVerb),
}

#[derive(Clone, Copy, PartialEq)]
pub enum AdminVerb {
    Crawler,
    Lru,
    Slabs,
    MemoryLimit,
    Watch,
}

#[derive(Clone, Copy, PartialEq)]
pub enum MetaVerb {
    Get,
    Set,
    Delete,
    Arithmetic,
    Debug,
    Noop,
}

const ANY: usize = usize::MAX;

/// Each command's name, its row in the statistics, how to execute it, and how many words its line may have.
static COMMANDS: [(&[u8], Command, Verb, RangeInclusive<usize>); 31] = [
    (b"get", Command::Get, Verb::Get { with_cas: false }, 2..=ANY),
    (b"mg", Command::MetaGet, Verb::Meta(MetaVerb::Get), 2..=ANY),
    (b"ms", Command::MetaSet, Verb::Meta(MetaVerb::Set), 2..=ANY),
    (b"set", Command::Set, Verb::Store(Mode::Set), 5..=6),
    (b"gets", Command::Gets, Verb::Get { with_cas: true }, 2..=ANY),
    (b"gat", Command::Gat, Verb::GetAndTouch { with_cas: false }, 2..=ANY),
    (b"gats", Command::Gats, Verb::GetAndTouch { with_cas: true }, 2..=ANY),
    (b"add", Command::Add, Verb::Store(Mode::Add), 5..=6),
    (b"replace", Command::Replace, Verb::Store(Mode::Replace), 5..=6),
    (b"append", Command::Append, Verb::Store(Mode::Append), 5..=6),
    (b"prepend", Command::Prepend, Verb::Store(Mode::Prepend), 5..=6),
    (b"cas", Command::Cas, Verb::Cas, 6..=7),
    (b"delete", Command::Delete, Verb::Delete, 2..=4),
    (b"incr", Command::Incr, Verb::IncrDecr(Direction::Incr), 3..=4),
    (b"decr", Command::Decr, Verb::IncrDecr(Direction::Decr), 3..=4),
    (b"touch", Command::Touch, Verb::Touch, 3..=4),
    (b"md", Command::MetaDelete, Verb::Meta(MetaVerb::Delete), 2..=ANY),
    (b"ma", Command::MetaArithmetic, Verb::Meta(MetaVerb::Arithmetic), 2..=ANY),
    (b"mn", Command::MetaNoop, Verb::Meta(MetaVerb::Noop), 1..=ANY),
    (b"me", Command::MetaDebug, Verb::Meta(MetaVerb::Debug), 1..=ANY),
    (b"flush_all", Command::FlushAll, Verb::Flush, 1..=3),
    (b"stats", Command::Stats, Verb::Stats, 1..=ANY),
    (b"version", Command::Version, Verb::Version, 1..=ANY),
    (b"verbosity", Command::Verbosity, Verb::Verbosity, 2..=3),
    (b"quit", Command::Quit, Verb::Quit, 1..=ANY),
    (b"shutdown", Command::Shutdown, Verb::Shutdown, 1..=ANY),
    (b"lru_crawler", Command::LruCrawler, Verb::Admin(AdminVerb::Crawler), 2..=3),
    (b"lru", Command::Lru, Verb::Admin(AdminVerb::Lru), 2..=ANY),
    (b"slabs", Command::Slabs, Verb::Admin(AdminVerb::Slabs), 2..=ANY),
    (b"cache_memlimit", Command::CacheMemlimit, Verb::Admin(AdminVerb::MemoryLimit), 2..=3),
    (b"watch", Command::Watch, Verb::Admin(AdminVerb::Watch), 1..=ANY),
];

impl Verb {
    /// The index of the first key, for a command that takes any number of keys.
    fn first_of_many_keys(self) -> Option<usize> {
        match self {
            Verb::Get { .. } => Some(1),
            Verb::GetAndTouch { .. } => Some(2),
            _ => None,
        }
    }

    /// The length of the data block that follows the line. A malformed line is taken to have none.
    fn announced_length(self, words: &[&[u8]]) -> Option<usize> {
        match self {
            Verb::Store(_) | Verb::Cas => parse_storage(self, words).map(|(_, len)| len),
            Verb::Meta(MetaVerb::Set) => meta_set_length(words).ok(),
            _ => None,
        }
    }
}

/// The `Frame::code` of a text request.
#[derive(Clone, Copy, PartialEq)]
pub enum LineKind {
    /// A `get` from the fast path. Its one word is the key.
    FastGet,
    /// A `set` from the fast path. Its words are the key and the value, and its detail is `flags << 32 | exptime`.
    FastSet,
    QuietFastSet,
    /// Any other known command, to be read with [`Line::of`].
    Command,
    Unknown,
    TooManyKeys,
    /// Closes the connection, because the start of the next request is unknown.
    LineTooLong,
}

impl LineKind {
    #[inline]
    pub fn of(request: &Request) -> LineKind {
        use LineKind::*;
        [FastGet, FastSet, QuietFastSet, Command, Unknown, TooManyKeys, LineTooLong][request.code as usize]
    }

    #[inline]
    fn frame(self, len: usize) -> Frame {
        Frame { len, code: self as u32, ..Frame::default() }
    }
}

pub fn command(request: &Request) -> Option<Command> {
    match LineKind::of(request) {
        LineKind::FastGet => Some(Command::Get),
        LineKind::FastSet | LineKind::QuietFastSet => Some(Command::Set),
        LineKind::Command => Some(Line::of(request).command),
        LineKind::Unknown | LineKind::TooManyKeys | LineKind::LineTooLong => None,
    }
}

pub fn with_arguments(request: &Request, show: &mut ShowArguments) {
    match LineKind::of(request) {
        LineKind::Command => show(&request.words[1..], Line::of(request).complete_value()),
        LineKind::FastSet | LineKind::QuietFastSet => {
            let line = request.bytes.split(|&byte| byte == b'\n').next().unwrap_or_default();
            let words = split(line.strip_suffix(b"\r").unwrap_or(line));
            show(&Vec::from_iter(words.skip(1)), Some(request.words[1]));
        }
        _ => show(request.words, None),
    }
}

/// A known command with a valid number of words.
pub struct Line<'a> {
    pub command: Command,
    pub verb: Verb,
    /// The command's name, and then its arguments.
    pub words: &'a [&'a [u8]],
    /// The data block after the line, as far as it has arrived.
    block: &'a [u8],
}

impl<'a> Line<'a> {
    fn detail(row: usize, line_len: usize) -> u64 {
        (line_len as u64) << 8 | row as u64
    }

    pub fn of(request: &Request<'a>) -> Line<'a> {
        let (row, line_len) = (request.detail as u8, (request.detail >> 8) as usize);
        let (_, command, verb, _) = COMMANDS[usize::from(row)];
        Line { command, verb, words: request.words, block: &request.bytes[line_len..] }
    }

    /// The value that follows the line, if it has one and all of it has arrived.
    pub fn complete_value(&self) -> Option<&'a [u8]> {
        self.block.get(..self.verb.announced_length(self.words)?)
    }

    /// The value of `len` bytes that the line announced, or `None` if CRLF does not follow it.
    pub fn value(&self, len: usize, limits: Limits) -> Result<Option<&'a [u8]>> {
        let is_buffered = len <= limits.max_item() && self.block.len() == len + 2;
        if is_buffered { Ok(self.block.strip_suffix(b"\r\n")) } else { Err(Error::ValueTooLarge) }
    }
}

#[inline(always)]
pub fn parse<'a>(input: &'a [u8], words: &mut Vec<&'a [u8]>, progress: Progress, limits: Limits) -> Parsed {
    if words.capacity() - words.len() < MAX_WORDS {
        return Parsed::NeedsWords(MAX_WORDS);
    }
    let fast = match input {
        [b'g', b'e', b't', b' ', ..] => parse_fast_get(input, words),
        [b's', b'e', b't', b' ', ..] => parse_fast_set(input, words, limits),
        _ => None,
    };
    fast.map_or_else(|| parse_general(input, words, progress, limits), Parsed::Complete)
}

/// Finds the end of the word after `get ` or `set `, if the word is short enough to be a key.
#[inline(always)]
fn key_end(input: &[u8]) -> Option<usize> {
    Some(4 + memchr2(b' ', b'\n', &input[4..input.len().min(4 + MAX_KEY + 1)])?)
}

/// The fast path for exactly `get <key>\r\n`.
#[inline(always)]
fn parse_fast_get<'a>(input: &'a [u8], words: &mut Vec<&'a [u8]>) -> Option<Frame> {
    let end = key_end(input)?;
    words.push(input[4..=end].strip_suffix(b"\r\n").filter(|key| !key.is_empty())?);
    Some(Frame { keys: 0..1, ..LineKind::FastGet.frame(end + 1) })
}

/// The fast path for a complete `set` with single spaces and short unsigned numbers.
#[inline(always)]
fn parse_fast_set<'a>(input: &'a [u8], words: &mut Vec<&'a [u8]>, limits: Limits) -> Option<Frame> {
    let end = key_end(input).filter(|&end| end > 4)?;
    let (flags, rest) = parse_short_number(&input[end..])?;
    let (exptime, rest) = parse_short_number(rest)?;
    let (len, rest) = parse_short_number(rest).filter(|&(len, _)| len as usize <= limits.max_item())?;
    let (kind, block) = match rest.strip_prefix(b"\r\n") {
        Some(block) => (LineKind::FastSet, block),
        None => (LineKind::QuietFastSet, rest.strip_prefix(b" noreply\r\n")?),
    };
    let (value, rest) = block.split_at_checked(len as usize)?;
    let rest = rest.strip_prefix(b"\r\n")?;
    words.push(&input[4..end]);
    words.push(value);
    let detail = u64::from(flags) << 32 | u64::from(exptime);
    Some(Frame { detail, keys: 0..1, ..kind.frame(input.len() - rest.len()) })
}

/// Parses a space and up to nine digits. Returns the number and the rest of `text`.
#[inline(always)]
fn parse_short_number(text: &[u8]) -> Option<(u32, &[u8])> {
    let digits = text.strip_prefix(b" ")?;
    let mut number = 0;
    for (at, byte) in digits.iter().enumerate().take(MAX_SHORT_DIGITS + 1) {
        if !byte.is_ascii_digit() {
            return (at > 0).then(|| (number, &digits[at..]));
        }
        number = u32::wrapping_mul(number, 10).wrapping_add(u32::from(byte - b'0'));
    }
    None
}

#[inline(never)]
fn parse_general<'a>(input: &'a [u8], words: &mut Vec<&'a [u8]>, progress: Progress, limits: Limits) -> Parsed {
    let line_len = match line_length(input, progress, limits) {
        Ok(len) => len,
        Err(stop) => return stop,
    };
    let line = &input[..line_len - 1];
    let mut split = split(line.strip_suffix(b"\r").unwrap_or(line));
    let first_word = words.len();
    words.extend(split.by_ref().take(MAX_WORDS));
    let fits = |(name, .., arity): &(&[u8], Command, Verb, RangeInclusive<usize>)| {
        words.get(first_word) == Some(name) && arity.contains(&(words.len() - first_word))
    };
    let Some(row) = COMMANDS.iter().position(fits) else { return Parsed::Complete(LineKind::Unknown.frame(line_len)) };
    let (verb, mut frame) =
        (COMMANDS[row].2, Frame { detail: Line::detail(row, line_len), ..LineKind::Command.frame(line_len) });
    if let Some(first_key) = verb.first_of_many_keys() {
        let count = words.len() - first_word + split.clone().count();
        if count > limits.max_args() {
            return Parsed::Complete(LineKind::TooManyKeys.frame(line_len));
        } else if first_word + count > words.capacity() {
            return Parsed::NeedsWords(count);
        }
        words.extend(split);
        return Parsed::Complete(Frame { keys: first_key..count, ..frame });
    }
    let words = &words[first_word..];
    if let Some(len) = verb.announced_length(words) {
        frame.len += len + 2;
        if len <= limits.max_item() && input.len() < frame.len {
            return Parsed::needs(frame.len);
        }
    }
    let is_barrier = matches!(verb, Verb::Flush | Verb::Stats | Verb::Admin(_));
    Parsed::Complete(Frame { keys: 1..words.len().min(2), is_barrier, ..frame })
}

fn split(line: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    line.split(|&byte| byte == b' ').filter(|word| !word.is_empty())
}

/// The length of the first line, including its line ending.
fn line_length(input: &[u8], progress: Progress, limits: Limits) -> Result<usize, Parsed> {
    let (max_complete, max_unfinished) = if input.len() > MAX_UNFINISHED_LINE && is_retrieval(input) {
        (limits.max_request(), limits.max_request() - 1)
    } else {
        (MAX_LINE, MAX_UNFINISHED_LINE)
    };
    let unscanned = input.get(progress.offset..input.len().min(max_complete)).unwrap_or_default();
    match memchr(b'\n', unscanned) {
        Some(at) => Ok(progress.offset + at + 1),
        None if input.len() > max_unfinished => Err(Parsed::Complete(LineKind::LineTooLong.frame(input.len()))),
        None => Err(Parsed::Incomplete(Progress { needs: input.len() + 1, offset: input.len(), remaining: 0 })),
    }
}

fn is_retrieval(input: &[u8]) -> bool {
    /// Room for the spaces that memcached tolerates before the name, and for the name.
    const START: usize = 106;
    let start = input[..START].trim_ascii_start();
    start.starts_with(b"g") && matches!(split(start).next(), Some(b"get" | b"gets" | b"gat" | b"gats"))
}

pub fn checked_key(key: &[u8]) -> Result<&[u8], TextError> {
    if key.len() <= MAX_KEY { Ok(key) } else { Err(BAD_FORMAT) }
}

/// Parses a storage command's line into its parameters and the length of its value.
pub fn parse_storage<'a>(verb: Verb, words: &[&'a [u8]]) -> Option<(Storage<'a>, usize)> {
    let (key, flags, exptime) = (checked_key(words[1]).ok()?, number(words[2])?, Exptime::parse(words[3])?);
    let storage = Storage { key, flags, exptime, ..Storage::default() };
    let storage = match verb {
        Verb::Store(mode) => Storage { mode, ..storage },
        _ => Storage { expected_cas: Some(number(words[5])?), ..storage },
    };
    Some((storage, numbers::length(words[4])?))
}

pub fn check_meta_line(verb: MetaVerb, words: &[&[u8]]) -> TextResult {
    checked_key(words[1])?;
    match verb {
        _ if words.len() <= MAX_META_WORDS => Ok(()),
        MetaVerb::Get => Err(TextError::Client("options flags are too long")),
        _ => Err(TextError::Client("options flags too long")),
    }
}

/// The length of the value that follows an `ms` line. The value is consumed even if the flags are invalid.
pub fn meta_set_length(words: &[&[u8]]) -> Result<usize, TextError> {
    check_meta_line(MetaVerb::Set, words)?;
    words.get(2).and_then(|word| numbers::length(word)).ok_or(BAD_FORMAT)
}
