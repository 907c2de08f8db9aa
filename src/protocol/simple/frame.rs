//! The frame protocol: every request and reply is 513 bytes, a code and two fields that are padded with dots.

use super::needs_words;
use super::operations::{MAX_ARGUMENTS, Operation, Response};
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::memory::{Buffer, Limits};
use crate::protocol::permissions::Visit;
use crate::protocol::request::{AfterReply, DataUse, Parsed, Progress, Protocol, Request};

const FIELD: usize = 256;
const FRAME: usize = 1 + 2 * FIELD;
const PADDING: u8 = b'.';

const SUCCESS: u8 = 200;
const FAILURE: u8 = 240;

pub struct Frames;

impl Frames {
    pub const TOO_MANY_CLIENTS: &[u8] = &frame(FAILURE, b"", b"Error: too many clients");

    pub fn rejection(reason: &str) -> Vec<u8> {
        let text = format!("Error: {reason}");
        frame(FAILURE, b"", &text.as_bytes()[..text.len().min(FIELD)]).into()
    }
}

impl Protocol for Frames {
    #[inline]
    fn parse<'a>(&self, input: &'a [u8], words: &mut Vec<&'a [u8]>, _: Progress, _: Limits) -> Parsed {
        let Some([code, fields @ ..]) = input.first_chunk::<FRAME>() else { return Parsed::needs(FRAME) };
        let operation = match code {
            b'1' => Operation::Get,
            b'2' => Operation::Put,
            b'3' => Operation::Del,
            _ => return Parsed::barrier(Operation::END, FRAME),
        };
        needs_words(words, MAX_ARGUMENTS).unwrap_or_else(|| {
            words.extend(fields.chunks(FIELD).take(operation.arguments()).map(unpadded));
            operation.frame(FRAME)
        })
    }

    fn execute(&mut self, request: &Request, context: &mut Context) -> Result<AfterReply> {
        let operation = Operation::of(request).ok_or(Error::fixed("ERR Invalid request"))?;
        operation.execute(request.words, context, |out, response| {
            let (code, value): (u8, &[u8]) = match (response, operation) {
                (Response::Value(value), _) => (SUCCESS, check_fits_field(value)?),
                (Response::Done, Operation::Put) => (SUCCESS, request.words[1]),
                (Response::Done, _) => (SUCCESS, b"Success: Key deleted"),
                (Response::Missing, Operation::Get) => (FAILURE, b"ERROR: GET key not found"),
                (Response::Missing, _) => (FAILURE, b"Error: DEL key not found"),
            };
            out.push(&frame(code, request.words[0], value))
        })?;
        Ok(AfterReply::KeepOpen)
    }

    fn reply_error(&mut self, request: &Request, error: &Error, context: &mut Context) -> Result<AfterReply> {
        context.out.push(&failure(request.bytes, error))?;
        Ok(AfterReply::KeepOpen)
    }

    fn data_use(&self, request: &Request) -> DataUse {
        Operation::data_use(request)
    }

    fn equivalents(&self, request: &Request, visit: &mut Visit) {
        Operation::equivalents(request, visit);
    }

    fn reply_unconfirmed(&self, _: u64, reply: &[u8], error: &Error, out: &mut Buffer) -> Result<()> {
        out.push(&failure(reply, error))
    }
}

/// The frame for `error`, with the key of the frame `about`.
fn failure(about: &[u8], error: &Error) -> [u8; FRAME] {
    let mut text = match error {
        Error::OutOfMemory | Error::OverCapacity(_) => b"Error: out of memory".to_vec(),
        _ => format!("Error: {}", error.to_string().trim_start_matches("ERR ")).into_bytes(),
    };
    text.truncate(FIELD);
    frame(FAILURE, about.get(1..=FIELD).unwrap_or_default(), &text)
}

fn unpadded(mut field: &[u8]) -> &[u8] {
    // A field is usually mostly padding, so strip 16 bytes at a time first.
    while let Some(rest) = field.strip_suffix(&[PADDING; 16]) {
        field = rest;
    }
    &field[..field.iter().rposition(|&byte| byte != PADDING).map_or(0, |last| last + 1)]
}

/// Rejects a value that a field cannot represent, which another protocol may have stored.
fn check_fits_field(value: &[u8]) -> Result<&[u8]> {
    match value {
        _ if value.len() > FIELD => Err(Error::fixed("ERR the value is longer than 256 bytes")),
        [.., PADDING] => Err(Error::fixed("ERR the value ends in a dot")),
        _ => Ok(value),
    }
}

const fn frame(code: u8, key: &[u8], value: &[u8]) -> [u8; FRAME] {
    let mut frame = [PADDING; FRAME];
    frame[0] = code;
    let (key_field, value_field) = frame.split_at_mut(1).1.split_at_mut(FIELD);
    key_field.split_at_mut(key.len()).0.copy_from_slice(key);
    value_field.split_at_mut(value.len()).0.copy_from_slice(value);
    frame
}
