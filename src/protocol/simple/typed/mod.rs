//! Typed RESP: RESP2 on the wire, but with commands of its own, to which a 32-bit number is not a string.

mod commands;
mod requests;

use commands::COMMANDS;
use requests::{MAX_WORDS, Shape};

use super::lack_of_room;
use crate::commands::Reply;
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::memory::Limits;
use crate::protocol::request::{AfterReply, Frame, Parsed, Progress, Protocol, Request};

#[derive(Default)]
pub struct Typed {
    /// How many elements of a refused request are yet to be dropped.
    discarding: u64,
}

impl Protocol for Typed {
    fn parse<'a>(&self, input: &'a [u8], words: &mut Vec<&'a [u8]>, _: Progress, limits: Limits) -> Parsed {
        if self.discarding > 0 {
            return requests::discard(input, self.discarding);
        }
        let first_word = words.len();
        match lack_of_room(words, MAX_WORDS).unwrap_or_else(|| requests::parse(input, words, limits)) {
            Parsed::Complete(frame) if frame.code == Shape::Command as u32 => {
                Parsed::Complete(identify(frame, &words[first_word..]))
            }
            other => other,
        }
    }

    fn execute(&mut self, request: &Request, context: &mut Context) -> Result<AfterReply> {
        match Shape::of(request) {
            Shape::Command => match COMMANDS.get(request.detail as usize) {
                Some(command) => command.run(request.words, context)?,
                None => return Err(commands::unknown(request.words[0])),
            },
            shape => {
                self.discarding = request.detail;
                shape.refusal(context.db.limits()).map_or(Ok(()), Err)?;
            }
        }
        Ok(AfterReply::KeepOpen)
    }

    fn reply_error(&mut self, request: &Request, error: &Error, context: &mut Context) -> Result<AfterReply> {
        Reply::new(context.out, Default::default()).error(error)?;
        Ok(if Shape::of(request) == Shape::Malformed { AfterReply::Close } else { AfterReply::KeepOpen })
    }
}

/// Adds what the table of commands says of a request.
fn identify(frame: Frame, words: &[&[u8]]) -> Frame {
    let Some(row) = commands::row_of(words[0]) else { return Frame { detail: u64::MAX, ..frame } };
    let has_key = COMMANDS[row].has_key();
    Frame { detail: row as u64, keys: 1..words.len().min(1 + usize::from(has_key)), is_barrier: !has_key, ..frame }
}
