//! The text protocol: a line of words, answered by a line.

use memchr::memchr;

use super::needs_words;
use super::operations::{MAX_ARGUMENTS, Operation, Response};
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::memory::{Buffer, Limits};
use crate::protocol::permissions::Visit;
use crate::protocol::request::{AfterReply, DataUse, Frame, Parsed, Progress, Protocol, Request};

/// The longest request or reply, including its line ending.
const MAX_LINE: usize = 2048;
const MAX_VALUE: usize = MAX_LINE - "OK \n".len();

/// The frame codes of invalid input. A line that is too long is discarded in pieces.
const MALFORMED: u32 = Operation::END;
const LONG_LINE_START: u32 = MALFORMED + 1;
const LONG_LINE_MIDDLE: u32 = MALFORMED + 2;
const LONG_LINE_END: u32 = MALFORMED + 3;

const INVALID: Error = Error::fixed("ERR invalid request");
const NOT_TEXT: Error = Error::fixed("ERR the value is not text");

#[derive(Default)]
pub struct Text {
    is_in_long_line: bool,
}

impl Protocol for Text {
    #[inline]
    fn parse<'a>(&self, input: &'a [u8], words: &mut Vec<&'a [u8]>, _: Progress, _: Limits) -> Parsed {
        if self.is_in_long_line {
            return match memchr(b'\n', input) {
                Some(end) => Parsed::barrier(LONG_LINE_END, end + 1),
                None => Parsed::barrier(LONG_LINE_MIDDLE, input.len()),
            };
        }
        match memchr(b'\n', &input[..input.len().min(MAX_LINE)]) {
            Some(end) => needs_words(words, MAX_ARGUMENTS).unwrap_or_else(|| match split(&input[..end], words) {
                Some(operation) => operation.frame(end + 1),
                None => Parsed::Complete(Frame { len: end + 1, code: MALFORMED, ..Frame::default() }),
            }),
            None if input.len() >= MAX_LINE => Parsed::barrier(LONG_LINE_START, MAX_LINE),
            None => Parsed::needs(input.len() + 1),
        }
    }

    fn execute(&mut self, request: &Request, context: &mut Context) -> Result<AfterReply> {
        let Some(operation) = Operation::of(request) else {
            self.is_in_long_line = matches!(request.code, LONG_LINE_START | LONG_LINE_MIDDLE);
            let is_invalid = matches!(request.code, MALFORMED | LONG_LINE_START);
            return if is_invalid { Err(INVALID) } else { Ok(AfterReply::KeepOpen) };
        };
        operation.execute(request.words, context, reply)?;
        operation.count(context.txn);
        Ok(AfterReply::KeepOpen)
    }

    fn reply_error(&mut self, request: &Request, error: &Error, context: &mut Context) -> Result<AfterReply> {
        Operation::of(request).inspect(|operation| operation.count(context.txn));
        if let Error::Refused(_) = error {
            return reply_with_cause(context.out, error).map(|()| AfterReply::KeepOpen);
        }
        context.out.push(match error {
            _ if *error == INVALID => b"EINVAL\n",
            _ if *error == NOT_TEXT => b"EBINARY\n",
            Error::ReplyTooLarge => b"EBIG\n",
            Error::OutOfMemory | Error::OverCapacity(_) => b"EOOM\n",
            _ => b"EUNK\n",
        })?;
        Ok(AfterReply::KeepOpen)
    }

    fn data_use(&self, request: &Request) -> DataUse {
        Operation::data_use(request)
    }

    fn equivalents(&self, request: &Request, visit: &mut Visit) {
        Operation::equivalents(request, visit);
    }

    fn reply_unconfirmed(&self, _: u64, _: &[u8], error: &Error, out: &mut Buffer) -> Result<()> {
        reply_with_cause(out, error)
    }
}

/// For the errors of replication and of ACL rules, which have no code of their own.
fn reply_with_cause(out: &mut Buffer, error: &Error) -> Result<()> {
    out.push_all([b"EUNK ", error.to_string().as_bytes(), b"\n"])
}

/// Parses a request line and pushes its arguments. Returns `None` if the line is malformed.
#[inline]
fn split<'a>(line: &'a [u8], words: &mut Vec<&'a [u8]>) -> Option<Operation> {
    let (operation, mut rest) = match line.strip_suffix(b"\r").unwrap_or(line) {
        [b'G', b'E', b'T', rest @ ..] => (Operation::Get, rest),
        [b'P', b'U', b'T', rest @ ..] => (Operation::Put, rest),
        [b'D', b'E', b'L', rest @ ..] => (Operation::Del, rest),
        [b'T', b'A', b'K', b'E', rest @ ..] => (Operation::Take, rest),
        [b'S', b'T', b'A', b'T', b'S', rest @ ..] => (Operation::Stats, rest),
        _ => return None,
    };
    for _ in 0..operation.arguments() {
        rest = rest.strip_prefix(b" ")?;
        let len = rest.iter().position(|&byte| byte == b' ' || byte.is_ascii_control()).unwrap_or(rest.len());
        words.push(rest.split_off(..len).filter(|word| !word.is_empty())?);
    }
    rest.is_empty().then_some(operation)
}

#[inline(always)]
fn reply(out: &mut Buffer, response: Response) -> Result<()> {
    match response {
        Response::Done => out.push(b"OK\n"),
        Response::Missing => out.push(b"ENOTFOUND\n"),
        Response::Value(value) if value.len() > MAX_VALUE => Err(Error::ReplyTooLarge),
        Response::Value(value) if !is_text(value) => Err(NOT_TEXT),
        Response::Value(value) => out.push_all([b"OK ", value, b"\n"]),
    }
}

#[inline]
fn is_text(value: &[u8]) -> bool {
    // With no early exit, this compiles to vector instructions.
    let is_plain_ascii = value.iter().fold(true, |is_plain, byte| is_plain & (b' '..=b'~').contains(byte));
    is_plain_ascii || !value.iter().any(u8::is_ascii_control) && str::from_utf8(value).is_ok()
}
