//! The trait that every protocol implements, and the forms that a request takes between parsing and execution.

use std::ops::Range;

use super::permissions::Visit;
use crate::clients::PushMessage;
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::keyspace::Database;
use crate::memory::{Buffer, Limits};

pub trait Protocol: Send {
    /// Finds the first request in `input`, which is not empty, and pushes its name and arguments onto `words`.
    ///
    /// Parsing runs ahead of execution and may be repeated, so it must have no side effects. It must not grow `words`
    /// beyond its capacity. `progress` is what the last call returned for the same request, if it was incomplete.
    fn parse<'a>(&self, input: &'a [u8], words: &mut Vec<&'a [u8]>, progress: Progress, limits: Limits) -> Parsed;

    /// Runs a request and writes its reply. After an error the caller discards the reply, and either retries the
    /// request or calls `reply_error`.
    fn execute(&mut self, request: &Request, context: &mut Context) -> Result<AfterReply>;

    /// Replies with `error`. The request's locks have been released, so a change made here is not atomic with it.
    fn reply_error(&mut self, request: &Request, error: &Error, context: &mut Context) -> Result<AfterReply>;

    /// What a request would do with the data. It decides whether replication or a pause lets the request run.
    fn data_use(&self, request: &Request) -> DataUse;

    /// Visits all that a request would do, as Redis commands, for the rules of a restricted user to judge.
    fn equivalents(&self, request: &Request, visit: &mut Visit);

    /// Counts a failed request in the statistics, just before `reply_error`.
    fn count_failure(&mut self, _: &Request, error: &Error, context: &mut Context) {
        context.instance.count_error(error, context.client, context.txn);
    }

    /// What `reply_unconfirmed` has to know of a write, whose request is gone by then.
    fn write_tag(&self, _: &Request) -> u64 {
        0
    }

    /// Writes the `error` that takes the place of a write's `reply`, because too few replicas have acknowledged it.
    fn reply_unconfirmed(&self, tag: u64, reply: &[u8], error: &Error, out: &mut Buffer) -> Result<()>;

    /// Writes a push message. Only a protocol that can subscribe receives any.
    fn write_push(&self, _: &PushMessage, _: &mut Buffer) -> Result<()> {
        Ok(())
    }

    /// Drops the client's subscriptions, watches and waits, because it will run no more requests.
    fn end_session(&mut self) {}

    /// The selected database, in which the keys of the next requests are prefetched.
    fn database(&self) -> Database {
        Database::default()
    }
}

pub enum Parsed {
    Complete(Frame),
    Incomplete(Progress),
    /// The request is complete, but `words` lacks the capacity for this many.
    NeedsWords(usize),
}

/// How far the parsing of an incomplete request got.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// The input length at which parsing is worth trying again.
    pub needs: usize,
    /// Where the parser resumes and how many words are left, so that it need not rescan a long request.
    pub offset: usize,
    pub remaining: usize,
}

impl Parsed {
    pub fn needs(len: usize) -> Parsed {
        Parsed::Incomplete(Progress { needs: len, ..Progress::default() })
    }

    /// A frame without keys that must run before more input is parsed.
    pub fn barrier(code: u32, len: usize) -> Parsed {
        Parsed::Complete(Frame { len, code, is_barrier: true, ..Frame::default() })
    }
}

/// The length and kind of one request. A malformed request is a frame too, whose code says what is wrong.
#[derive(Clone, Default)]
pub struct Frame {
    /// May exceed the input so far. The rest is then discarded as it arrives, so a rejected value is never buffered.
    pub len: usize,
    /// The protocol chooses the meaning of `code` and `detail`, and gets them back in the `Request`.
    pub code: u32,
    pub detail: u64,
    /// The range of words to prefetch as keys, and the stride between them (0 counts as 1).
    pub keys: Range<usize>,
    pub key_step: usize,
    /// Stops parsing until this request has run, because it may take long or change how later input is parsed.
    pub is_barrier: bool,
}

pub struct Request<'a> {
    pub code: u32,
    pub detail: u64,
    pub words: &'a [&'a [u8]],
    /// The raw bytes of the frame, as far as they have arrived.
    pub bytes: &'a [u8],
}

#[derive(Clone, Copy, PartialEq)]
pub enum DataUse {
    None,
    Read,
    /// The request is a write even if it turns out to change nothing.
    Write,
}

#[derive(Clone, Copy, PartialEq)]
pub enum AfterReply {
    KeepOpen,
    /// The reply is one piece of a long one. The request runs again for the next, once this one has been sent.
    Continue,
    /// Sends the replies so far, and then closes the connection.
    Close,
}
