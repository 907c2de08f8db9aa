//! Typed RESP: RESP2 on the wire, but with its own commands, which treat 32-bit integers and strings as two types.

mod commands;
mod parser;

use commands::{COMMANDS, TypedCommand};
use parser::{MAX_WORDS, TypedKind};

use super::needs_words;
use crate::commands::Reply;
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::memory::{Buffer, Limits};
use crate::protocol::permissions::Visit;
use crate::protocol::request::{AfterReply, DataUse, Frame, Parsed, Progress, Protocol, Request};

#[derive(Default)]
pub struct Typed {
    /// How many elements of a rejected request have yet to be discarded.
    elements_to_discard: u64,
}

impl Protocol for Typed {
    fn parse<'a>(&self, input: &'a [u8], words: &mut Vec<&'a [u8]>, _: Progress, limits: Limits) -> Parsed {
        if self.elements_to_discard > 0 {
            return parser::discard(input, self.elements_to_discard);
        }
        let first_word = words.len();
        match needs_words(words, MAX_WORDS).map_or_else(|| parser::parse(input, words, limits), Err) {
            Ok(len) => Parsed::Complete(resolve_command(len, &words[first_word..])),
            Err(other) => other,
        }
    }

    fn execute(&mut self, request: &Request, context: &mut Context) -> Result<AfterReply> {
        match TypedKind::of(request) {
            TypedKind::Command => match COMMANDS.get(request.detail as usize) {
                Some(command) => command.run(request.words, context)?,
                None => return Err(commands::unknown(request.words[0])),
            },
            kind => {
                self.elements_to_discard = request.detail;
                kind.error(context.txn.limits()).map_or(Ok(()), Err)?;
            }
        }
        Ok(AfterReply::KeepOpen)
    }

    fn reply_error(&mut self, request: &Request, error: &Error, context: &mut Context) -> Result<AfterReply> {
        Reply::new(context.out, Default::default()).error(error)?;
        Ok(if TypedKind::of(request) == TypedKind::Malformed { AfterReply::Close } else { AfterReply::KeepOpen })
    }

    fn data_use(&self, request: &Request) -> DataUse {
        command_of(request).map_or(DataUse::None, |command| command.data_use())
    }

    fn equivalents(&self, request: &Request, visit: &mut Visit) {
        let key = request.words.get(1).copied().unwrap_or_default();
        command_of(request).inspect(|command| visit(command.equivalent, key));
    }

    fn reply_unconfirmed(&self, _: u64, _: &[u8], error: &Error, out: &mut Buffer) -> Result<()> {
        Reply::new(out, Default::default()).error(error)
    }
}

fn command_of(request: &Request) -> Option<&'static TypedCommand> {
    COMMANDS.get(request.detail as usize).filter(|_| TypedKind::of(request) == TypedKind::Command)
}

/// Looks the command up, and records its row and its key in the frame.
fn resolve_command(len: usize, words: &[&[u8]]) -> Frame {
    let frame = Frame { len, code: TypedKind::Command as u32, ..Frame::default() };
    let Some(row) = commands::row_of(words[0]) else { return Frame { detail: u64::MAX, ..frame } };
    let has_key = COMMANDS[row].has_key();
    Frame { detail: row as u64, keys: 1..words.len().min(1 + usize::from(has_key)), is_barrier: !has_key, ..frame }
}
