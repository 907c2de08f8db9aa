//! The Redis protocol: RESP2, RESP3 and inline commands.

mod frames;
pub mod inline;

pub use frames::announced_words;
use frames::{Fault, Shape};

use super::http::warn_of_http;
use super::request::{AfterReply, Frame, Parsed, Progress, Protocol, Request};
use crate::clients::PushMessage;
use crate::commands::{Flags, Reply, Session, TABLE, count_failure, dispatch, write_push};
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::keyspace::Database;
use crate::memory::{Buffer, Limits};

#[derive(Default)]
pub struct Resp {
    session: Session,
    /// How many arguments of a refused command are yet to be dropped.
    discarding: u64,
}

impl Protocol for Resp {
    #[inline(always)]
    fn parse<'a>(&self, input: &'a [u8], words: &mut Vec<&'a [u8]>, progress: Progress, limits: Limits) -> Parsed {
        if self.discarding > 0 {
            return frames::discard(input);
        }
        let first_word = words.len();
        match frames::parse(input, words, progress, limits) {
            Parsed::Complete(frame) if frame.code == Shape::Array as u32 => {
                Parsed::Complete(identify(frame, &words[first_word..]))
            }
            other => other,
        }
    }

    #[inline(always)]
    fn execute(&mut self, request: &Request, context: &mut Context) -> Result<AfterReply> {
        if request.code != Shape::Array as u32 {
            return self.execute_irregular(request, context);
        }
        dispatch(TABLE.rows().get(request.detail as usize), request.words, &mut self.session, context)?;
        Ok(self.after_reply())
    }

    fn reply_error(&mut self, _: &Request, error: &Error, context: &mut Context) -> Result<AfterReply> {
        if let Some(error) = self.session.modes.fail(error, context.client) {
            Reply::new(context.out, self.session.version).error(&error)?;
        }
        Ok(self.after_reply())
    }

    fn count_failure(&mut self, request: &Request, error: &Error, context: &mut Context) {
        let row = match Shape::of(request) {
            Shape::Array => TABLE.rows().get(request.detail as usize),
            Shape::Inline => {
                inline::split(request.bytes).and_then(|words| TABLE.resolve(&Vec::from_iter(words.iter())))
            }
            _ => None,
        };
        count_failure(row, error, &mut self.session, context);
    }

    fn write_push(&self, message: &PushMessage, out: &mut Buffer) -> Result<()> {
        write_push(&mut Reply::new(out, self.session.version), message)
    }

    fn end_session(&mut self) {
        self.session.modes = Default::default();
    }

    fn database(&self) -> Database {
        self.session.database
    }
}

impl Resp {
    /// For all but the array of bulk strings that client libraries send.
    #[inline(never)]
    fn execute_irregular(&mut self, request: &Request, context: &mut Context) -> Result<AfterReply> {
        match Shape::of(request) {
            Shape::Inline => {
                let words =
                    inline::split(request.bytes).ok_or_else(|| self.fail(Fault::UnbalancedQuotes.error(request)))?;
                let args: Vec<&[u8]> = words.iter().collect();
                if args.first().is_some_and(|name| is_from_http(name)) {
                    warn_of_http(context.client);
                    return Ok(AfterReply::Close);
                } else if !args.is_empty() {
                    dispatch(TABLE.resolve(&args), &args, &mut self.session, context)?;
                }
            }
            Shape::Array | Shape::Empty => {}
            Shape::Discarded => self.discarding -= 1,
            shape @ (Shape::TooLong | Shape::TooMany) => {
                self.discarding = request.detail;
                return Err(shape.refusal(context.db.limits()));
            }
            Shape::Malformed => return Err(self.fail(Fault::of(request).error(request))),
        }
        Ok(self.after_reply())
    }

    /// For an error after which the next request cannot be found.
    fn fail(&mut self, error: Error) -> Error {
        self.session.is_closing = true;
        error
    }

    fn after_reply(&self) -> AfterReply {
        if self.session.is_closing { AfterReply::Close } else { AfterReply::KeepOpen }
    }
}

/// Wherever these start a line, Redis takes them for part of an HTTP request.
fn is_from_http(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:")
}

/// Adds what the command table says of a request.
#[inline(always)]
fn identify(frame: Frame, args: &[&[u8]]) -> Frame {
    let Some(row) = TABLE.resolve(args) else { return Frame { detail: u64::MAX, ..frame } };
    let (keys, key_step) = if row.command.has_one_key {
        (1..args.len().min(2), 1)
    } else {
        let positions = row.command.accepts(args.len()).then(|| row.command.keys.positions(args));
        positions.map_or((0..0, 1), |positions| (positions.run, positions.step))
    };
    // A greeting may change whether the client is authenticated, and so how much it may send.
    let is_barrier = row.command.flags.intersects(Flags::LENGTHY | Flags::NO_AUTH);
    Frame { detail: row.number as u64, keys, key_step, is_barrier, ..frame }
}
