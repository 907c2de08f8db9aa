//! Parses RESP requests, with the same tolerance and error texts as Redis.

use memchr::memchr;

use crate::config::Size;
use crate::error::Error;
use crate::memory::Limits;
use crate::number::decimal;
use crate::protocol::request::{Frame, Parsed, Progress, Request};

/// The longest inline command, or line that announces a length.
const MAX_LINE: usize = 64 << 10;

/// Redis treats a longer bulk string as a protocol error.
const MAX_BULK: usize = 512 << 20;

/// The `Frame::code` of a RESP request. The detail of an `Array` is its row in the command table.
#[derive(Clone, Copy, PartialEq)]
pub enum RespKind {
    Array,
    Inline,
    Empty,
    /// This and `TooMany` are rejected for their size. The frame's detail is the number of arguments to discard.
    TooLong,
    TooMany,
    /// One argument of a rejected command.
    Discarded,
    /// The frame's detail is a [`SyntaxError`].
    Malformed,
}

impl RespKind {
    #[inline]
    pub fn of(request: &Request) -> RespKind {
        use RespKind::*;
        [Array, Inline, Empty, TooLong, TooMany, Discarded, Malformed][request.code as usize]
    }

    pub fn size_error(self, limits: Limits) -> Error {
        match self {
            RespKind::TooMany => format!("ERR too many arguments: this maxmemory allows {}", limits.max_args()),
            _ => format!("ERR request too large: this maxmemory allows values of {}", Size(limits.max_value())),
        }
        .into()
    }

    #[inline]
    fn frame(self, len: usize, detail: usize) -> Parsed {
        let is_barrier = self != RespKind::Array;
        Parsed::Complete(Frame { len, code: self as u32, detail: detail as u64, is_barrier, ..Frame::default() })
    }
}

#[derive(Clone, Copy)]
pub enum SyntaxError {
    LongInline,
    LongCount,
    LongLength,
    BadCount,
    BadLength,
    /// A bulk string lacks its `$`. The frame ends with the byte that was found instead.
    NoDollar,
    UnbalancedQuotes,
}

impl SyntaxError {
    pub fn of(request: &Request) -> SyntaxError {
        use SyntaxError::*;
        [LongInline, LongCount, LongLength, BadCount, BadLength, NoDollar][request.detail as usize]
    }

    pub fn error(self, request: &Request) -> Error {
        let got = String::from_utf8_lossy(&request.bytes[request.bytes.len() - 1..]);
        let cause = match self {
            SyntaxError::LongInline => "too big inline request",
            SyntaxError::LongCount => "too big mbulk count string",
            SyntaxError::LongLength => "too big bulk count string",
            SyntaxError::BadCount => "invalid multibulk length",
            SyntaxError::BadLength => "invalid bulk length",
            SyntaxError::NoDollar => &format!("expected '$', got '{got}'"),
            SyntaxError::UnbalancedQuotes => "unbalanced quotes in request",
        };
        format!("ERR Protocol error: {cause}").into()
    }

    fn at(self, offset: usize) -> Parsed {
        RespKind::Malformed.frame(offset + 1, self as usize)
    }
}

#[inline(always)]
pub fn parse<'a>(input: &'a [u8], words: &mut Vec<&'a [u8]>, progress: Progress, limits: Limits) -> Parsed {
    match short_number(b'*', input) {
        // The limit on arguments needs no check here, because it always allows a three-digit count.
        Some((count @ 1.., start)) if count <= words.capacity() - words.len() => {
            parse_bulks(input, start, count, limits, |word| words.push(word))
        }
        _ => parse_general(input, words, progress, limits),
    }
}

#[inline(never)]
fn parse_general<'a>(input: &'a [u8], words: &mut Vec<&'a [u8]>, progress: Progress, limits: Limits) -> Parsed {
    if input[0] != b'*' {
        return match memchr(b'\n', &input[..input.len().min(MAX_LINE + 1)]) {
            Some(end) => RespKind::Inline.frame(end + 1, 0),
            None if input.len() > MAX_LINE => SyntaxError::LongInline.at(0),
            None => Parsed::needs(input.len() + 1),
        };
    }
    let (count, start) = match number_line(input, 0, SyntaxError::LongCount) {
        Ok((Some(..=0), end)) => return RespKind::Empty.frame(end, 0),
        Ok((Some(count @ ..=0x7fff_ffff), end)) => (count as usize, end),
        Ok(_) => return SyntaxError::BadCount.at(0),
        Err(stop) => return stop,
    };
    if count > limits.max_args() {
        return RespKind::TooMany.frame(start, count);
    }
    if count <= words.capacity() - words.len() {
        return parse_bulks(input, start, count, limits, |word| words.push(word));
    }
    // `words` is too small, so only check that the command is complete, resuming where the last attempt stopped.
    let (start, remaining) = if progress.offset > 0 { (progress.offset, progress.remaining) } else { (start, count) };
    match parse_bulks(input, start, remaining, limits, |_| ()) {
        Parsed::Complete(frame) if frame.code == RespKind::Array as u32 => Parsed::NeedsWords(count),
        other => other,
    }
}

/// The array length that the request at the start of `input` announces, if that line has arrived.
pub fn announced_words(input: &[u8]) -> Option<i64> {
    number_line(input, 0, SyntaxError::LongCount).ok().filter(|_| input.starts_with(b"*"))?.0
}

/// Parses one argument of a rejected command, so that it can be discarded.
pub fn discard(input: &[u8]) -> Parsed {
    bulk_header(input, 0).map_or_else(|stop| stop, |(len, start)| RespKind::Discarded.frame(start + len + 2, 0))
}

#[inline(always)]
fn parse_bulks<'a>(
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
            return RespKind::TooLong.frame(end, remaining - 1);
        } else if end > input.len() {
            return Parsed::Incomplete(Progress { needs: end, offset, remaining });
        }
        keep(&input[start..start + len]);
        offset = end;
    }
    RespKind::Array.frame(offset, 0)
}

/// The length that the bulk at `offset` announces, and where its bytes start.
#[inline(always)]
fn bulk_header(input: &[u8], offset: usize) -> Result<(usize, usize), Parsed> {
    match short_number(b'$', &input[offset..]) {
        Some((len, line_len)) => Ok((len, offset + line_len)),
        None => general_bulk_header(input, offset),
    }
}

#[inline(never)]
fn general_bulk_header(input: &[u8], offset: usize) -> Result<(usize, usize), Parsed> {
    match number_line(input, offset, SyntaxError::LongLength)? {
        _ if input[offset] != b'$' => Err(SyntaxError::NoDollar.at(offset)),
        (Some(len), start) if (0..=MAX_BULK as i64).contains(&len) => Ok((len as usize, start)),
        _ => Err(SyntaxError::BadLength.at(offset)),
    }
}

/// The fast path for a line of the type byte `kind` and up to three digits. Returns the number and the line's length.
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

/// Returns the number after the type byte at `offset`, if it is valid, and the offset of the next line.
fn number_line(input: &[u8], offset: usize, too_long: SyntaxError) -> Result<(Option<i64>, usize), Parsed> {
    let line = &input[offset..input.len().min(offset + MAX_LINE + 1)];
    match memchr(b'\r', line) {
        Some(end) if offset + end + 2 <= input.len() => {
            Ok((line.get(1..end).and_then(decimal::parse_canonical), offset + end + 2))
        }
        None if line.len() > MAX_LINE => Err(too_long.at(offset)),
        _ => Err(Parsed::needs(input.len() + 1)),
    }
}
