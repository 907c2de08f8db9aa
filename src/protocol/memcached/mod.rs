//! The protocols of memcached 1.6. A connection's first byte selects binary, or text with its meta commands.
//!
//! `operations` implements the commands. The other files parse requests and write replies.

mod admin;
mod authentication;
mod binary;
mod command_stats;
mod detail_stats;
mod equivalents;
mod key_dump;
mod keys;
mod meta;
mod meta_flags;
mod numbers;
mod operations;
mod session;
mod statistics;
mod text;
mod text_parser;

pub use keys::MetaKey;
pub use numbers::MAX_RELATIVE_SECONDS;
use session::{Encoding, Session};

use super::permissions::Visit;
use super::request::{AfterReply, DataUse, Frame, Parsed, Progress, Protocol, Request};
use crate::clients::{PushKind, PushMessage};
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::memory::{Buffer, Limits};

#[derive(Default)]
pub struct Memcached {
    session: Session,
}

impl Encoding {
    fn of(first_request: &[u8]) -> Encoding {
        if first_request[0] == binary::REQUEST_MAGIC { Encoding::Binary } else { Encoding::Text }
    }
}

/// The error for an unauthenticated client that sends too much. A binary packet that was not read gets no reply.
pub fn unauthenticated_error(request: &[u8]) -> &'static [u8] {
    match Encoding::of(request) {
        Encoding::Text => authentication::UNAUTHENTICATED,
        Encoding::Binary | Encoding::Ignored => b"",
    }
}

impl Memcached {
    /// The first request decides, whether it is run or refused.
    #[inline(always)]
    fn settle_encoding(&mut self, request: &Request) -> Encoding {
        *self.session.encoding.get_or_insert_with(|| Encoding::of(request.bytes))
    }
}

impl Protocol for Memcached {
    #[inline(always)]
    fn parse<'a>(&self, input: &'a [u8], words: &mut Vec<&'a [u8]>, progress: Progress, limits: Limits) -> Parsed {
        let parsed = match self.session.encoding.unwrap_or_else(|| Encoding::of(input)) {
            Encoding::Text => text_parser::parse(input, words, progress, limits),
            Encoding::Binary => binary::parse(input, words, limits),
            Encoding::Ignored => Parsed::barrier(0, input.len()),
        };
        match parsed {
            Parsed::Complete(frame) if self.session.encoding.is_none() => {
                Parsed::Complete(Frame { is_barrier: true, ..frame })
            }
            parsed => parsed,
        }
    }

    #[inline(always)]
    fn execute(&mut self, request: &Request, context: &mut Context) -> Result<AfterReply> {
        match self.settle_encoding(request) {
            Encoding::Text if context.client.is_authenticated() => text::execute(request, &mut self.session, context),
            Encoding::Text => authentication::execute_text(request, context),
            Encoding::Binary => binary::execute(request, context),
            Encoding::Ignored => Ok(AfterReply::KeepOpen),
        }
    }

    fn reply_error(&mut self, request: &Request, error: &Error, context: &mut Context) -> Result<AfterReply> {
        self.session.dump = None;
        match self.settle_encoding(request) {
            Encoding::Ignored => {}
            Encoding::Binary => binary::reply_error(request, error, context)?,
            Encoding::Text => text::reply_error(request, error, context)?,
        }
        Ok(AfterReply::KeepOpen)
    }

    fn data_use(&self, request: &Request) -> DataUse {
        match self.session.encoding.unwrap_or_else(|| Encoding::of(request.bytes)) {
            Encoding::Text => text::data_use(request),
            Encoding::Binary => binary::data_use(request),
            Encoding::Ignored => DataUse::None,
        }
    }

    fn equivalents(&self, request: &Request, visit: &mut Visit) {
        match self.session.encoding.unwrap_or_else(|| Encoding::of(request.bytes)) {
            Encoding::Text => equivalents::of_text(request, visit),
            Encoding::Binary => binary::equivalents(request, visit),
            Encoding::Ignored => {}
        }
    }

    fn write_tag(&self, request: &Request) -> u64 {
        match self.session.encoding {
            Some(Encoding::Binary) => binary::write_tag(request),
            Some(Encoding::Ignored) => 0,
            _ => text::has_noreply(request).into(),
        }
    }

    fn reply_unconfirmed(&self, tag: u64, _: &[u8], error: &Error, out: &mut Buffer) -> Result<()> {
        match self.session.encoding {
            Some(Encoding::Binary) => binary::reply_unconfirmed(tag, error, out),
            _ if tag == u64::from(true) => Ok(()),
            _ => text::write_server_error(&error.to_string(), out),
        }
    }

    fn write_push(&self, push: &PushMessage, out: &mut Buffer) -> Result<()> {
        // A Redis client may redirect its invalidations to any connection, but they mean nothing in this protocol.
        if matches!(push.kind, PushKind::Subscription(_)) { out.push(push.message.payload()) } else { Ok(()) }
    }

    fn end_session(&mut self) {
        self.session.watched = None;
    }

    fn count_failure(&mut self, request: &Request, error: &Error, context: &mut Context) {
        context.instance.count_error(error, context.client, context.txn);
        let (arguments, command): (command_stats::WithArguments, _) = match self.settle_encoding(request) {
            // The request of an unauthenticated client may contain the password, which monitors must not see.
            _ if !context.client.is_authenticated() => return,
            Encoding::Ignored => return,
            Encoding::Binary => (binary::with_arguments, binary::command(request)),
            Encoding::Text => (text_parser::with_arguments, text_parser::command(request)),
        };
        command.inspect(|&command| command_stats::count_failure((arguments, command), request, error, context));
    }
}
