//! Parses typed RESP requests. A rejected request is discarded element by element, so it is never buffered whole.

use memchr::memchr;

use crate::config::Size;
use crate::error::Error;
use crate::memory::Limits;
use crate::number::decimal;
use crate::protocol::request::{Frame, Parsed, Request};

/// The longest command is `HSET key field value`.
pub const MAX_WORDS: usize = 4;

/// The longest simple string or bare line, with its line end.
const MAX_LINE: usize = 64 << 10;

/// A longer bulk string or array is a protocol error.
const MAX_LENGTH: i64 = 512 << 20;

/// The `Frame::code` of a typed request. Except for `Command`, the detail is the number of elements to discard next.
#[derive(Clone, Copy, PartialEq)]
pub enum TypedKind {
    Command,
    /// A blank line, or an element of a rejected request.
    Ignored,
    NoCommand,
    NotAWord,
    TooMany,
    TooLong,
    Malformed,
}

impl TypedKind {
    pub fn of(request: &Request) -> TypedKind {
        use TypedKind::*;
        [Command, Ignored, NoCommand, NotAWord, TooMany, TooLong, Malformed][request.code as usize]
    }

    pub fn error(self, limits: Limits) -> Option<Error> {
        Some(match self {
            TypedKind::Command | TypedKind::Ignored => return None,
            TypedKind::NoCommand => Error::fixed("ERR the request has no command"),
            TypedKind::NotAWord => Error::fixed("ERR an argument must be a string or an integer"),
            TypedKind::TooMany => Error::fixed("ERR wrong number of arguments: no command takes more than 3"),
            TypedKind::TooLong => format!("ERR request too large: values may take {}", Size(limits.max_value())).into(),
            TypedKind::Malformed => Error::fixed("ERR Protocol error: a bad type or length, or a line over 64kb"),
        })
    }

    /// The frame for anything but a command.
    fn frame(self, len: usize, to_discard: u64) -> Parsed {
        Parsed::Complete(Frame { len, code: self as u32, detail: to_discard, is_barrier: true, ..Frame::default() })
    }
}

enum Element<'a> {
    Word(&'a [u8]),
    /// The length of a bulk string, of which only the header has been read.
    Bulk(usize),
    Array(u64),
    /// A null, an error, or an integer that does not parse.
    Invalid,
}

/// Parses the first of `remaining` elements that are to be discarded.
pub fn discard(input: &[u8], remaining: u64) -> Parsed {
    element(input, 0)
        .map_or_else(|stop| stop, |(element, end)| skip_element(TypedKind::Ignored, element, end, remaining - 1))
}

/// Pushes the words of a command and returns its length. Any other input, even a blank line, comes back as `Err`.
pub fn parse<'a>(input: &'a [u8], words: &mut Vec<&'a [u8]>, limits: Limits) -> Result<usize, Parsed> {
    let (count, mut offset) = match input[0] {
        b'*' => match element(input, 0)? {
            (Element::Array(len), start) if len > MAX_WORDS as u64 => return Err(TypedKind::TooMany.frame(start, len)),
            (Element::Array(len @ 1..), start) => (len, start),
            (_, end) => return Err(TypedKind::NoCommand.frame(end, 0)),
        },
        b'$' | b'+' => (1, 0),
        _ => {
            let (name, end) = line(input, 0)?;
            words.push(name);
            return if name.is_empty() { Err(TypedKind::Ignored.frame(end, 0)) } else { Ok(end) };
        }
    };
    for following in (0..count).rev() {
        let (word, end) = match element(input, offset)? {
            (Element::Word(word), end) => (word, end),
            (Element::Bulk(len), start) if start + len <= limits.max_request() => body(input, start, len)?,
            (bulk @ Element::Bulk(_), start) => return Err(skip_element(TypedKind::TooLong, bulk, start, following)),
            (other, end) => return Err(skip_element(TypedKind::NotAWord, other, end, following)),
        };
        words.push(word);
        offset = end;
    }
    Ok(offset)
}

/// A frame that ends with `element`, whose line ends at `end`. Nested elements are counted, which avoids recursion.
fn skip_element(kind: TypedKind, element: Element, end: usize, following: u64) -> Parsed {
    match element {
        Element::Bulk(len) => kind.frame(end + len + 2, following),
        Element::Array(len) => kind.frame(end, following.saturating_add(len)),
        Element::Word(_) | Element::Invalid => kind.frame(end, following),
    }
}

/// Parses the line at `offset` as an element, and returns the offset of the next line too.
fn element(input: &[u8], offset: usize) -> Result<(Element<'_>, usize), Parsed> {
    let (line, end) = line(input, offset)?;
    let length = |digits| match decimal::parse_canonical(digits) {
        Some(len @ 0..=MAX_LENGTH) => Ok(len as usize),
        _ => Err(TypedKind::Malformed.frame(end, 0)),
    };
    let element = match line {
        b"$-1" | b"*-1" => Element::Invalid,
        [b'$', digits @ ..] => Element::Bulk(length(digits)?),
        [b'*', digits @ ..] => Element::Array(length(digits)? as u64),
        [b'+', text @ ..] => Element::Word(text),
        [b':', number @ ..] if is_number(number) => Element::Word(number),
        [b':' | b'-', ..] => Element::Invalid,
        _ => return Err(TypedKind::Malformed.frame(end, 0)),
    };
    Ok((element, end))
}

fn is_number(text: &[u8]) -> bool {
    str::from_utf8(text).is_ok_and(|text| text.parse::<i64>().is_ok())
}

fn body(input: &[u8], start: usize, len: usize) -> Result<(&[u8], usize), Parsed> {
    let end = start + len + 2;
    let body = input.get(start..end).ok_or(Parsed::needs(end))?;
    body.strip_suffix(b"\r\n").map(|body| (body, end)).ok_or(TypedKind::Malformed.frame(end, 0))
}

/// The line at `offset` without its line end, and where the next one starts.
fn line(input: &[u8], offset: usize) -> Result<(&[u8], usize), Parsed> {
    let rest = &input[offset..input.len().min(offset + MAX_LINE)];
    match memchr(b'\n', rest) {
        Some(len) => Ok((rest[..len].strip_suffix(b"\r").unwrap_or(&rest[..len]), offset + len + 1)),
        None if rest.len() == MAX_LINE => Err(TypedKind::Malformed.frame(offset + MAX_LINE, 0)),
        None => Err(Parsed::needs(input.len() + 1)),
    }
}
