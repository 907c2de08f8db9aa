//! The Redis protocol: RESP2, RESP3 and inline commands.

pub mod inline;
pub(super) mod parser;

pub use parser::announced_words;
use parser::{RespKind, SyntaxError};

use super::http::warn_of_http;
use super::permissions::Visit;
use super::request::{AfterReply, DataUse, Frame, Parsed, Progress, Protocol, Request};
use crate::clients::PushMessage;
use crate::commands::{Flags, Reply, Row, Session, TABLE, count_failure, dispatch, end_in_error, write_push};
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::keyspace::Database;
use crate::memory::{Buffer, Limits};

#[derive(Default)]
pub struct Resp {
    session: Session,
    /// How many arguments of a rejected command have yet to be discarded.
    args_to_discard: u64,
}

impl Protocol for Resp {
    #[inline(always)]
    fn parse<'a>(&self, input: &'a [u8], words: &mut Vec<&'a [u8]>, progress: Progress, limits: Limits) -> Parsed {
        if self.args_to_discard > 0 {
            return parser::discard(input);
        }
        let first_word = words.len();
        match parser::parse(input, words, progress, limits) {
            Parsed::Complete(frame) if frame.code == RespKind::Array as u32 => {
                Parsed::Complete(resolve_command(frame, &words[first_word..]))
            }
            other => other,
        }
    }

    #[inline(always)]
    fn execute(&mut self, request: &Request, context: &mut Context) -> Result<AfterReply> {
        if request.code != RespKind::Array as u32 {
            return self.execute_irregular(request, context);
        }
        let table = &*TABLE;
        dispatch(table, table.rows().get(request.detail as usize), request.words, &mut self.session, context)?;
        Ok(self.after_reply())
    }

    fn reply_error(&mut self, request: &Request, error: &Error, context: &mut Context) -> Result<AfterReply> {
        if let Some(error) = end_in_error(&TABLE, row_of(request), error, &mut self.session, context.client) {
            Reply::new(context.out, self.session.version).error(&error)?;
        }
        Ok(self.after_reply())
    }

    /// `EXEC` and scripts count as `None`, because they check the commands that they run.
    fn data_use(&self, request: &Request) -> DataUse {
        match row_of(request).map(|row| row.command.flags).filter(|flags| !flags.contains(Flags::ANY_KEY)) {
            Some(flags) if flags.contains(Flags::WRITE) => DataUse::Write,
            Some(flags) if flags.contains(Flags::READONLY) => DataUse::Read,
            _ => DataUse::None,
        }
    }

    /// None, because `dispatch` checks Redis commands. It knows of databases, transactions and scripts.
    fn equivalents(&self, _: &Request, _: &mut Visit) {}

    fn count_failure(&mut self, request: &Request, error: &Error, context: &mut Context) {
        count_failure(&TABLE, row_of(request), error, &mut self.session, context);
    }

    fn reply_unconfirmed(&self, _: u64, reply: &[u8], error: &Error, out: &mut Buffer) -> Result<()> {
        // A write has no reply if `CLIENT REPLY` has turned replies off, and that goes for errors too.
        if reply.is_empty() { Ok(()) } else { Reply::new(out, self.session.version).error(error) }
    }

    fn write_push(&self, message: &PushMessage, out: &mut Buffer) -> Result<()> {
        write_push(&mut Reply::new(out, self.session.version), &self.session, message)
    }

    fn end_session(&mut self) {
        self.session.modes = Default::default();
    }

    fn database(&self) -> Database {
        self.session.database
    }
}

impl Resp {
    /// Executes any frame other than the array of bulk strings that client libraries send.
    #[inline(never)]
    fn execute_irregular(&mut self, request: &Request, context: &mut Context) -> Result<AfterReply> {
        match RespKind::of(request) {
            RespKind::Inline => {
                let words = inline::split(request.bytes)
                    .ok_or_else(|| self.close_after(SyntaxError::UnbalancedQuotes.error(request)))?;
                let args: Vec<&[u8]> = words.iter().collect();
                if args.first().is_some_and(|name| is_http_word(name)) {
                    warn_of_http(context.client);
                    return Ok(AfterReply::Close);
                } else if !args.is_empty() {
                    dispatch(&TABLE, TABLE.resolve(&args), &args, &mut self.session, context)?;
                }
            }
            RespKind::Array | RespKind::Empty => {}
            RespKind::Discarded => self.args_to_discard -= 1,
            kind @ (RespKind::TooLong | RespKind::TooMany) => {
                self.args_to_discard = request.detail;
                return Err(kind.size_error(context.txn.limits()));
            }
            RespKind::Malformed => return Err(self.close_after(SyntaxError::of(request).error(request))),
        }
        Ok(self.after_reply())
    }

    /// Marks the connection for closing, after an error that leaves the start of the next request unknown.
    fn close_after(&mut self, error: Error) -> Error {
        self.session.is_closing = true;
        error
    }

    fn after_reply(&self) -> AfterReply {
        if self.session.is_closing { AfterReply::Close } else { AfterReply::KeepOpen }
    }
}

fn row_of(request: &Request) -> Option<&'static Row> {
    match RespKind::of(request) {
        RespKind::Array => TABLE.rows().get(request.detail as usize),
        RespKind::Inline => inline::split(request.bytes).and_then(|words| TABLE.resolve(&Vec::from_iter(words.iter()))),
        _ => None,
    }
}

/// Redis treats any line that starts with one of these words as part of an HTTP request.
fn is_http_word(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:")
}

/// Looks the command up, and records its row, its keys and whether it is a barrier in the frame.
#[inline(always)]
fn resolve_command(frame: Frame, args: &[&[u8]]) -> Frame {
    let Some(row) = TABLE.resolve(args) else { return Frame { detail: u64::MAX, ..frame } };
    let (keys, key_step) = if row.command.has_one_key {
        (1..args.len().min(2), 1)
    } else {
        let positions = row.command.accepts(args.len()).then(|| row.command.keys.positions(args));
        positions.map_or((0..0, 1), |positions| (positions.run, positions.step))
    };
    // A command such as `AUTH` may change whether the client is authenticated, and so how much it may send.
    let is_barrier = row.command.flags.intersects(Flags::LENGTHY | Flags::NO_AUTH);
    Frame { detail: row.number as u64, keys, key_step, is_barrier, ..frame }
}
