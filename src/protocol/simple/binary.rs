//! The binary protocol: a request is a code byte followed by length-prefixed arguments.

use super::needs_words;
use super::operations::{MAX_ARGUMENTS, Operation, Response};
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::memory::{Buffer, Limits};
use crate::protocol::permissions::Visit;
use crate::protocol::request::{AfterReply, DataUse, Parsed, Progress, Protocol, Request};

const OK: u8 = 101;
const EINVAL: u8 = 111;
const ENOTFOUND: u8 = 112;
const EBIG: u8 = 114;
pub const EUNK: u8 = 115;
const EOOM: u8 = 116;

/// The frame codes of invalid requests.
const UNKNOWN: u32 = Operation::END;
const OVERSIZED: u32 = UNKNOWN + 1;

pub struct Binary;

impl Protocol for Binary {
    #[inline]
    fn parse<'a>(&self, input: &'a [u8], words: &mut Vec<&'a [u8]>, _: Progress, limits: Limits) -> Parsed {
        let operation = match input[0] {
            11 => Operation::Put,
            12 => Operation::Del,
            13 => Operation::Get,
            14 => Operation::Take,
            21 => Operation::Stats,
            _ => return Parsed::barrier(UNKNOWN, 1),
        };
        if let Some(parsed) = needs_words(words, MAX_ARGUMENTS) {
            return parsed;
        }
        let mut end = 1;
        for _ in 0..operation.arguments() {
            let start = end + size_of::<u32>();
            let Some(&len) = input[end..].first_chunk() else { return Parsed::needs(start) };
            let len = u32::from_be_bytes(len) as usize;
            if len > limits.max_value() || start + len > limits.max_request() {
                return Parsed::barrier(OVERSIZED, start);
            }
            end = start + len;
            let Some(argument) = input.get(start..end) else { return Parsed::needs(end) };
            words.push(argument);
        }
        operation.frame(end)
    }

    fn execute(&mut self, request: &Request, context: &mut Context) -> Result<AfterReply> {
        let operation = Operation::of(request).ok_or(Error::fixed("ERR invalid request"))?;
        operation.execute(request.words, context, reply)?;
        operation.count(context.txn);
        Ok(AfterReply::KeepOpen)
    }

    fn reply_error(&mut self, request: &Request, error: &Error, context: &mut Context) -> Result<AfterReply> {
        Operation::of(request).inspect(|operation| operation.count(context.txn));
        let (code, after_reply) = match (request.code, error) {
            (UNKNOWN, _) => (EINVAL, AfterReply::Close),
            (OVERSIZED, _) | (_, Error::ValueTooLarge | Error::ReplyTooLarge) => (EBIG, AfterReply::Close),
            (_, Error::OutOfMemory | Error::OverCapacity(_)) => (EOOM, AfterReply::Close),
            _ => (EUNK, AfterReply::KeepOpen),
        };
        context.out.push(&[code]).map(|()| after_reply)
    }

    fn data_use(&self, request: &Request) -> DataUse {
        Operation::data_use(request)
    }

    fn equivalents(&self, request: &Request, visit: &mut Visit) {
        Operation::equivalents(request, visit);
    }

    fn reply_unconfirmed(&self, _: u64, _: &[u8], _: &Error, out: &mut Buffer) -> Result<()> {
        out.push(&[EUNK])
    }
}

#[inline(always)]
fn reply(out: &mut Buffer, response: Response) -> Result<()> {
    match response {
        Response::Done => out.push(&[OK]),
        Response::Missing => out.push(&[ENOTFOUND]),
        Response::Value(value) => out.push_all([&[OK], &(value.len() as u32).to_be_bytes(), value]),
    }
}
