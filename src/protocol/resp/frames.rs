//! Finding where a RESP request ends, with Redis's own tolerance and error texts.

use memchr::memchr;

use crate::config::Size;
use crate::error::Error;
use crate::memory::Limits;
use crate::number::decimal;
use crate::protocol::request::{Frame, Parsed, Progress, Request};

/// The longest inline command, or line that announces a length.
const MAX_LINE: usize = 64 << 10;

/// Redis takes a longer bulk for a broken stream.
const MAX_BULK: usize = 512 << 20;

/// A frame's code.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Array,
    Inline,
    Empty,
    /// Refused for its size. The frame's detail is how many more arguments follow it.
    TooLong,
    TooMany,
    /// One of those arguments.
    Discarded,
    /// The frame's detail is a [`Fault`].
    Malformed,
}

impl Shape {
    #[inline]
    pub fn of(request: &Request) -> Shape {
        use Shape::*;
        [Array, Inline, Empty, TooLong, TooMany, Discarded, Malformed][request.code as usize]
    }

    pub fn refusal(self, limits: Limits) -> Error {
        match self {
            Shape::TooMany => format!("ERR too many arguments: this maxmemory allows {}", limits.max_args()),
            _ => format!("ERR request too large: this maxmemory allows values of {}", Size(limits.max_value())),
        }
        .into()
    }

    #[inline]
    fn frame(self, len: usize, detail: usize) -> Parsed {
        Parsed::Complete(Frame {
            len,
            code: self as u32,
            detail: detail as u64,
            is_barrier: self != Shape::Array,
            ..Frame::default()
        })
    }
}

#[derive(Clone, Copy)]
pub enum Fault {
    LongInline,
    LongCount,
    LongLength,
    BadCount,
    BadLength,
    /// The frame ends with the byte that is there instead.
    NoDollar,
    UnbalancedQuotes,
}

impl Fault {
    pub fn of(request: &Request) -> Fault {
        use Fault::*;
        [LongInline, LongCount, LongLength, BadCount, BadLength, NoDollar][request.detail as usize]
    }

    pub fn error(self, request: &Request) -> Error {
        let got = String::from_utf8_lossy(&request.bytes[request.bytes.len() - 1..]);
        let cause = match self {
            Fault::LongInline => "too big inline request",
            Fault::LongCount => "too big mbulk count string",
            Fault::LongLength => "too big bulk count string",
            Fault::BadCount => "invalid multibulk length",
            Fault::BadLength => "invalid bulk length",
            Fault::NoDollar => &format!("expected '$', got '{got}'"),
            Fault::UnbalancedQuotes => "unbalanced quotes in request",
        };
        format!("ERR Protocol error: {cause}").into()
    }

    fn at(self, offset: usize) -> Parsed {
        Shape::Malformed.frame(offset + 1, self as usize)
    }
}

#[inline(always)]
pub fn parse<'a>(input: &'a [u8], words: &mut Vec<&'a [u8]>, progress: Progress, limits: Limits) -> Parsed {
    match short_number(b'*', input) {
        // Every limit allows as many words as three digits can say.
        Some((count @ 1.., start)) if count <= words.capacity() - words.len() => {
            bulks(input, start, count, limits, |word| words.push(word))
        }
        _ => parse_any(input, words, progress, limits),
    }
}

#[inline(never)]
fn parse_any<'a>(input: &'a [u8], words: &mut Vec<&'a [u8]>, progress: Progress, limits: Limits) -> Parsed {
    if input[0] != b'*' {
        return match memchr(b'\n', &input[..input.len().min(MAX_LINE + 1)]) {
            Some(end) => Shape::Inline.frame(end + 1, 0),
            None if input.len() > MAX_LINE => Fault::LongInline.at(0),
            None => Parsed::needs(input.len() + 1),
        };
    }
    let (count, start) = match number_line(input, 0, Fault::LongCount) {
        Ok((Some(..=0), end)) => return Shape::Empty.frame(end, 0),
        Ok((Some(count @ ..=0x7fff_ffff), end)) => (count as usize, end),
        Ok(_) => return Fault::BadCount.at(0),
        Err(stop) => return stop,
    };
    if count > limits.max_args() {
        return Shape::TooMany.frame(start, count);
    }
    if count <= words.capacity() - words.len() {
        return bulks(input, start, count, limits, |word| words.push(word));
    }
    // A long command is first only checked, from where the last look at it ended.
    let (start, remaining) = if progress.offset > 0 { (progress.offset, progress.remaining) } else { (start, count) };
    match bulks(input, start, remaining, limits, |_| ()) {
        Parsed::Complete(frame) if frame.code == Shape::Array as u32 => Parsed::NeedsWords(count),
        other => other,
    }
}

/// How many words the request at the start of `input` says that it has, if it has said so.
pub fn announced_words(input: &[u8]) -> Option<i64> {
    number_line(input, 0, Fault::LongCount).ok().filter(|_| input.starts_with(b"*"))?.0
}

/// Finds one argument of a command that was refused.
pub fn discard(input: &[u8]) -> Parsed {
    bulk_header(input, 0).map_or_else(|stop| stop, |(len, start)| Shape::Discarded.frame(start + len + 2, 0))
}

#[inline(always)]
fn bulks<'a>(
    input: &'a [u8],
    mut offset: usize,
    count: usize,
    limits: Limits,
    mut keep: impl FnMut(&'a [u8]),
) -> Parsed {
    for remaining in (1..=count).rev() {
        let (len, start) = match bulk_header(input, offset) {
            Ok(header) => header,
            Err(Parsed::Incomplete(Progress { needs, .. })) => {
                return Parsed::Incomplete(Progress { needs, offset, remaining });
            }
            Err(stop) => return stop,
        };
        // Like Redis, this does not look at the two bytes after a bulk.
        let end = start + len + 2;
        if end > limits.max_request() {
            return Shape::TooLong.frame(end, remaining - 1);
        } else if end > input.len() {
            return Parsed::Incomplete(Progress { needs: end, offset, remaining });
        }
        keep(&input[start..start + len]);
        offset = end;
    }
    Shape::Array.frame(offset, 0)
}

/// The length that the bulk at `offset` announces, and where its bytes start.
#[inline(always)]
fn bulk_header(input: &[u8], offset: usize) -> Result<(usize, usize), Parsed> {
    match short_number(b'$', &input[offset..]) {
        Some((len, line_len)) => Ok((len, offset + line_len)),
        None => any_bulk_header(input, offset),
    }
}

#[inline(never)]
fn any_bulk_header(input: &[u8], offset: usize) -> Result<(usize, usize), Parsed> {
    match number_line(input, offset, Fault::LongLength)? {
        _ if input[offset] != b'$' => Err(Fault::NoDollar.at(offset)),
        (Some(len), start) if (0..=MAX_BULK as i64).contains(&len) => Ok((len as usize, start)),
        _ => Err(Fault::BadLength.at(offset)),
    }
}

/// A shortcut for a line of type `kind` with up to three digits. Gives the number and the line's length.
#[inline(always)]
fn short_number(kind: u8, input: &[u8]) -> Option<(usize, usize)> {
    let digit = |byte: u8| usize::from(byte - b'0');
    match *input.first_chunk().filter(|line: &&[u8; 6]| line[0] == kind)? {
        [_, a @ b'0'..=b'9', b'\r', ..] => Some((digit(a), 4)),
        [_, a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', ..] => Some((digit(a) * 10 + digit(b), 5)),
        [_, a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', b'\r', _] => {
            Some((digit(a) * 100 + digit(b) * 10 + digit(c), 6))
        }
        _ => None,
    }
}

/// The number after the type byte at `offset`, if it is one, and where the next line starts.
fn number_line(input: &[u8], offset: usize, too_long: Fault) -> Result<(Option<i64>, usize), Parsed> {
    let line = &input[offset..input.len().min(offset + MAX_LINE + 1)];
    match memchr(b'\r', line) {
        Some(end) if offset + end + 2 <= input.len() => {
            Ok((line.get(1..end).and_then(decimal::parse_canonical), offset + end + 2))
        }
        None if line.len() > MAX_LINE => Err(too_long.at(offset)),
        _ => Err(Parsed::needs(input.len() + 1)),
    }
}
