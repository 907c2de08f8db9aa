//! Finding where a text or meta request ends, and which command it is.

use std::ops::RangeInclusive;

use memchr::{memchr, memchr2};

use super::operations::{Direction, Mode};
use super::{MAX_KEY, meta, text};
use crate::error::{Error, Result};
use crate::memory::Limits;
use crate::protocol::request::{Frame, Parsed, Progress, Request};
use crate::stats::MemcachedCommand as Command;

/// memcached gives up on a line that is unfinished at this length, unless it asks for keys.
const MAX_UNFINISHED_LINE: usize = 2048;

/// It takes a longer one that arrives whole in its read buffer.
const MAX_LINE: usize = 16 << 10;

/// More words than any command takes, unless it asks for keys.
const MAX_WORDS: usize = 24;

/// Nine digits always fit in 32 bits.
const MAX_PLAIN_DIGITS: usize = 9;

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Get { with_token: bool },
    GetAndTouch { with_token: bool },
    Store(Mode),
    Cas,
    Delete,
    Calculate(Direction),
    Touch,
    Flush,
    Stats,
    Version,
    Verbosity,
    Quit,
    Shutdown,
    Meta(meta::Verb),
}

const ANY: usize = usize::MAX;

/// Each command's name, and how many words its line may have.
static COMMANDS: [(&[u8], Verb, RangeInclusive<usize>); 26] = [
    (b"get", Verb::Get { with_token: false }, 2..=ANY),
    (b"mg", Verb::Meta(meta::Verb::Get), 2..=ANY),
    (b"ms", Verb::Meta(meta::Verb::Set), 2..=ANY),
    (b"set", Verb::Store(Mode::Set), 5..=6),
    (b"gets", Verb::Get { with_token: true }, 2..=ANY),
    (b"gat", Verb::GetAndTouch { with_token: false }, 2..=ANY),
    (b"gats", Verb::GetAndTouch { with_token: true }, 2..=ANY),
    (b"add", Verb::Store(Mode::Add), 5..=6),
    (b"replace", Verb::Store(Mode::Replace), 5..=6),
    (b"append", Verb::Store(Mode::Append), 5..=6),
    (b"prepend", Verb::Store(Mode::Prepend), 5..=6),
    (b"cas", Verb::Cas, 6..=7),
    (b"delete", Verb::Delete, 2..=4),
    (b"incr", Verb::Calculate(Direction::Up), 3..=4),
    (b"decr", Verb::Calculate(Direction::Down), 3..=4),
    (b"touch", Verb::Touch, 3..=4),
    (b"md", Verb::Meta(meta::Verb::Delete), 2..=ANY),
    (b"ma", Verb::Meta(meta::Verb::Arithmetic), 2..=ANY),
    (b"mn", Verb::Meta(meta::Verb::Noop), 1..=ANY),
    (b"me", Verb::Meta(meta::Verb::Debug), 1..=ANY),
    (b"flush_all", Verb::Flush, 1..=3),
    (b"stats", Verb::Stats, 1..=ANY),
    (b"version", Verb::Version, 1..=ANY),
    (b"verbosity", Verb::Verbosity, 2..=3),
    (b"quit", Verb::Quit, 1..=ANY),
    (b"shutdown", Verb::Shutdown, 1..=ANY),
];

impl Verb {
    pub fn command(self) -> Command {
        match self {
            Verb::Get { with_token: false } => Command::Get,
            Verb::Get { with_token: true } => Command::Gets,
            Verb::GetAndTouch { with_token: false } => Command::Gat,
            Verb::GetAndTouch { with_token: true } => Command::Gats,
            Verb::Store(mode) => mode.command(),
            Verb::Cas => Command::Cas,
            Verb::Delete => Command::Delete,
            Verb::Calculate(Direction::Up) => Command::Incr,
            Verb::Calculate(Direction::Down) => Command::Decr,
            Verb::Touch => Command::Touch,
            Verb::Flush => Command::FlushAll,
            Verb::Stats => Command::Stats,
            Verb::Version => Command::Version,
            Verb::Verbosity => Command::Verbosity,
            Verb::Quit => Command::Quit,
            Verb::Shutdown => Command::Shutdown,
            Verb::Meta(meta::Verb::Get) => Command::MetaGet,
            Verb::Meta(meta::Verb::Set) => Command::MetaSet,
            Verb::Meta(meta::Verb::Delete) => Command::MetaDelete,
            Verb::Meta(meta::Verb::Arithmetic) => Command::MetaArithmetic,
            Verb::Meta(meta::Verb::Debug) => Command::MetaDebug,
            Verb::Meta(meta::Verb::Noop) => Command::MetaNoop,
        }
    }

    /// Where its keys start, if it takes any number of them.
    fn first_of_many_keys(self) -> Option<usize> {
        match self {
            Verb::Get { .. } => Some(1),
            Verb::GetAndTouch { .. } => Some(2),
            _ => None,
        }
    }

    /// The length of the data block that follows `words`. After a line that is not understood, none is expected.
    fn announced_length(self, words: &[&[u8]]) -> Option<usize> {
        match self {
            Verb::Store(_) | Verb::Cas => text::read_storage(self, words).map(|(_, len)| len),
            Verb::Meta(meta::Verb::Set) => meta::announced_length(words).ok(),
            _ => None,
        }
    }
}

/// A frame's code.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    /// The one word is the key.
    PlainGet,
    /// The words are the key and the value. The detail has the flags in its high half and the expiry time in its low.
    PlainSet,
    QuietPlainSet,
    /// See [`Line`].
    Command,
    Unknown,
    TooManyKeys,
    /// The connection cannot go on.
    Overlong,
}

impl Shape {
    #[inline]
    pub fn of(request: &Request) -> Shape {
        use Shape::*;
        [PlainGet, PlainSet, QuietPlainSet, Command, Unknown, TooManyKeys, Overlong][request.code as usize]
    }

    #[inline]
    fn frame(self, len: usize) -> Frame {
        Frame { len, code: self as u32, ..Frame::default() }
    }
}

pub fn command(request: &Request) -> Option<Command> {
    match Shape::of(request) {
        Shape::PlainGet => Some(Command::Get),
        Shape::PlainSet | Shape::QuietPlainSet => Some(Command::Set),
        Shape::Command => Some(Line::of(request).verb.command()),
        Shape::Unknown | Shape::TooManyKeys | Shape::Overlong => None,
    }
}

/// A known command with a fitting number of words.
pub struct Line<'a> {
    pub verb: Verb,
    /// The command's name, and then its arguments.
    pub words: &'a [&'a [u8]],
    /// As much of what follows the line as has arrived.
    block: &'a [u8],
}

impl<'a> Line<'a> {
    fn detail(row: usize, line_len: usize) -> u64 {
        (line_len as u64) << 8 | row as u64
    }

    pub fn of(request: &Request<'a>) -> Line<'a> {
        let (row, line_len) = (request.detail as u8, (request.detail >> 8) as usize);
        Line { verb: COMMANDS[usize::from(row)].1, words: request.words, block: &request.bytes[line_len..] }
    }

    /// The value that follows the line, if it has one and all of it has arrived.
    pub fn whole_value(&self) -> Option<&'a [u8]> {
        self.block.get(..self.verb.announced_length(self.words)?)
    }

    /// The value of `len` bytes that the line announced, or `None` if no line end follows it.
    pub fn value(&self, len: usize, limits: Limits) -> Result<Option<&'a [u8]>> {
        let is_taken = len <= limits.max_item() && self.block.len() == len + 2;
        if is_taken { Ok(self.block.strip_suffix(b"\r\n")) } else { Err(Error::ValueTooLarge) }
    }
}

#[inline(always)]
pub fn parse<'a>(input: &'a [u8], words: &mut Vec<&'a [u8]>, progress: Progress, limits: Limits) -> Parsed {
    if words.capacity() - words.len() < MAX_WORDS {
        return Parsed::NeedsWords(MAX_WORDS);
    }
    let plain = match input {
        [b'g', b'e', b't', b' ', ..] => plain_get(input, words),
        [b's', b'e', b't', b' ', ..] => plain_set(input, words, limits),
        _ => None,
    };
    plain.map_or_else(|| any_request(input, words, progress, limits), Parsed::Complete)
}

/// Where the word after a name of three letters ends, if that is near enough for it to be a key.
#[inline(always)]
fn key_end(input: &[u8]) -> Option<usize> {
    Some(4 + memchr2(b' ', b'\n', &input[4..input.len().min(4 + MAX_KEY + 1)])?)
}

/// A shortcut for one key, written as clients write it.
#[inline(always)]
fn plain_get<'a>(input: &'a [u8], words: &mut Vec<&'a [u8]>) -> Option<Frame> {
    let end = key_end(input)?;
    words.push(input[4..=end].strip_suffix(b"\r\n").filter(|key| !key.is_empty())?);
    Some(Frame { keys: 0..1, ..Shape::PlainGet.frame(end + 1) })
}

/// A shortcut for a request that has arrived whole, written as clients write it.
#[inline(always)]
fn plain_set<'a>(input: &'a [u8], words: &mut Vec<&'a [u8]>, limits: Limits) -> Option<Frame> {
    let end = key_end(input).filter(|&end| end > 4)?;
    let (flags, rest) = plain_number(&input[end..])?;
    let (exptime, rest) = plain_number(rest)?;
    let (len, rest) = plain_number(rest).filter(|&(len, _)| len as usize <= limits.max_item())?;
    let (shape, block) = match rest.strip_prefix(b"\r\n") {
        Some(block) => (Shape::PlainSet, block),
        None => (Shape::QuietPlainSet, rest.strip_prefix(b" noreply\r\n")?),
    };
    let (value, rest) = block.split_at_checked(len as usize)?;
    let rest = rest.strip_prefix(b"\r\n")?;
    words.push(&input[4..end]);
    words.push(value);
    let detail = u64::from(flags) << 32 | u64::from(exptime);
    Some(Frame { detail, keys: 0..1, ..shape.frame(input.len() - rest.len()) })
}

/// A space and a few digits, and what follows them.
#[inline(always)]
fn plain_number(text: &[u8]) -> Option<(u32, &[u8])> {
    let digits = text.strip_prefix(b" ")?;
    let mut number = 0;
    for (at, byte) in digits.iter().enumerate().take(MAX_PLAIN_DIGITS + 1) {
        if !byte.is_ascii_digit() {
            return (at > 0).then(|| (number, &digits[at..]));
        }
        number = u32::wrapping_mul(number, 10).wrapping_add(u32::from(byte - b'0'));
    }
    None
}

#[inline(never)]
fn any_request<'a>(input: &'a [u8], words: &mut Vec<&'a [u8]>, progress: Progress, limits: Limits) -> Parsed {
    let line_len = match line_length(input, progress, limits) {
        Ok(len) => len,
        Err(stop) => return stop,
    };
    let line = &input[..line_len - 1];
    let mut split = split(line.strip_suffix(b"\r").unwrap_or(line));
    let first_word = words.len();
    words.extend(split.by_ref().take(MAX_WORDS));
    let fits = |(name, _, arity): &(&[u8], Verb, RangeInclusive<usize>)| {
        words.get(first_word) == Some(name) && arity.contains(&(words.len() - first_word))
    };
    let Some(row) = COMMANDS.iter().position(fits) else { return Parsed::Complete(Shape::Unknown.frame(line_len)) };
    let (verb, mut frame) =
        (COMMANDS[row].1, Frame { detail: Line::detail(row, line_len), ..Shape::Command.frame(line_len) });
    if let Some(first_key) = verb.first_of_many_keys() {
        let count = words.len() - first_word + split.clone().count();
        if count > limits.max_args() {
            return Parsed::Complete(Shape::TooManyKeys.frame(line_len));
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
    Parsed::Complete(Frame { keys: 1..words.len().min(2), is_barrier: verb == Verb::Flush, ..frame })
}

pub fn split(line: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    line.split(|&byte| byte == b' ').filter(|word| !word.is_empty())
}

/// The length of the first line, with its end.
fn line_length(input: &[u8], progress: Progress, limits: Limits) -> Result<usize, Parsed> {
    let (max_whole, max_unfinished) = if input.len() > MAX_UNFINISHED_LINE && asks_for_keys(input) {
        (limits.max_request(), limits.max_request() - 1)
    } else {
        (MAX_LINE, MAX_UNFINISHED_LINE)
    };
    let unseen = input.get(progress.offset..input.len().min(max_whole)).unwrap_or_default();
    match memchr(b'\n', unseen) {
        Some(at) => Ok(progress.offset + at + 1),
        None if input.len() > max_unfinished => Err(Parsed::Complete(Shape::Overlong.frame(input.len()))),
        None => Err(Parsed::Incomplete(Progress { needs: input.len() + 1, offset: input.len(), remaining: 0 })),
    }
}

fn asks_for_keys(input: &[u8]) -> bool {
    /// Room for the spaces that memcached tolerates before the name, and for the name.
    const START: usize = 106;
    let start = input[..START].trim_ascii_start();
    start.starts_with(b"g") && matches!(split(start).next(), Some(b"get" | b"gets" | b"gat" | b"gats"))
}
