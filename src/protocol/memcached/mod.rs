//! The protocols of memcached 1.6. A connection's first byte decides between binary, and text with its meta commands.
//!
//! What a request means is in `operations`. The other files find requests, read them and write replies.

mod authentication;
mod binary;
mod calls;
mod lines;
mod meta;
mod meta_flags;
mod numbers;
mod operations;
mod statistics;
mod text;

pub use authentication::unauthenticated;

use super::request::{AfterReply, Frame, Parsed, Progress, Protocol, Request};
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::memory::Limits;

const MAX_KEY: usize = 250;

#[derive(Default)]
pub struct Memcached {
    /// Unknown until the first request runs.
    wire: Option<Wire>,
}

#[derive(Clone, Copy)]
enum Wire {
    Text,
    Binary,
}

impl Wire {
    fn of(first_request: &[u8]) -> Wire {
        if first_request[0] == binary::REQUEST_MAGIC { Wire::Binary } else { Wire::Text }
    }
}

impl Protocol for Memcached {
    #[inline(always)]
    fn parse<'a>(&self, input: &'a [u8], words: &mut Vec<&'a [u8]>, progress: Progress, limits: Limits) -> Parsed {
        let parsed = match self.wire.unwrap_or_else(|| Wire::of(input)) {
            Wire::Text => lines::parse(input, words, progress, limits),
            Wire::Binary => binary::parse(input, words, limits),
        };
        match parsed {
            Parsed::Complete(frame) if self.wire.is_none() => Parsed::Complete(Frame { is_barrier: true, ..frame }),
            parsed => parsed,
        }
    }

    #[inline(always)]
    fn execute(&mut self, request: &Request, context: &mut Context) -> Result<AfterReply> {
        match self.wire.get_or_insert_with(|| Wire::of(request.bytes)) {
            Wire::Text if context.client.is_authenticated() => text::execute(request, context),
            Wire::Text => authentication::challenge(request, context),
            Wire::Binary => binary::execute(request, context),
        }
    }

    fn reply_error(&mut self, request: &Request, error: &Error, context: &mut Context) -> Result<AfterReply> {
        match self.wire {
            Some(Wire::Binary) => binary::refuse(request, error, context)?,
            _ => text::refuse(request, error, context)?,
        }
        Ok(AfterReply::KeepOpen)
    }

    fn count_failure(&mut self, request: &Request, error: &Error, context: &mut Context) {
        context.instance.count_error(error, context.client, context.db);
        let wire = self.wire.unwrap_or(Wire::Text);
        let command = match wire {
            // What it sent may be the password, which monitors must not see.
            _ if !context.client.is_authenticated() => None,
            Wire::Text => lines::command(request),
            Wire::Binary => binary::command(request),
        };
        command.inspect(|&command| calls::count_failure((wire, command), request, error, context));
    }
}
