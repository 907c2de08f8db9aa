//! Bytes in, bytes out. A protocol finds where requests end and what they ask for; it sees no socket or thread.

mod admission;
mod conversation;
mod execution;
mod memcached;
mod resp;
mod runner;
mod simple;
mod window;

use std::ops::Range;

pub use admission::denial;
pub use conversation::{BatchEntry, ProtocolState, StopReason};
#[cfg(any(test, fuzzing))]
pub use resp::inline;
pub use runner::Runner;
pub use window::recycle;

use self::conversation::Cursor;
use self::execution::Stint;
use self::window::{Stop, Window};

use crate::clients::{Dialect, PushMessage};
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::keyspace::{Database, Keyspace};
use crate::memory::{Buffer, Limits};

trait Protocol: Send {
    /// Finds the first request in `input`, which is not empty, and pushes its parts onto `words`.
    ///
    /// Requests are parsed ahead of running, and some are parsed again later, so this must change nothing. It may push
    /// no more than the spare capacity of `words`. `progress` is what it returned for this same request before, if any.
    fn parse<'a>(&self, input: &'a [u8], words: &mut Vec<&'a [u8]>, progress: Progress, limits: Limits) -> Parsed;

    /// Carries a request out and writes its reply. On an error the reply is taken back, and the request is either run
    /// again or passed to `refuse`.
    fn execute(&mut self, request: &Request, context: &mut Context) -> Result<Flow>;

    /// Writes `error` in the protocol's own way. The request's locks are gone, and what this does is a step of its own.
    fn refuse(&mut self, request: &Request, error: &Error, context: &mut Context) -> Result<Flow>;

    /// Counts a request that is about to be passed to `refuse`.
    fn count_failure(&mut self, _: &Request, error: &Error, context: &mut Context) {
        context.instance.count_error(error, context.client, context.db);
    }

    /// Writes a message, in a protocol that can subscribe.
    fn write_push(&self, _: &PushMessage, _: &mut Buffer) -> Result<()> {
        Ok(())
    }

    /// Gives up all that the client has joined, since it will run no more requests.
    fn leave(&mut self) {}

    /// Where the next requests' keys are likely to be.
    fn database(&self) -> Database {
        Database::default()
    }
}

/// The loops over a connection's requests. They are compiled for each protocol, which saves two indirect calls a request.
trait Batched: Protocol {
    fn fill<'a>(&self, window: &mut Window<'a>, source: (&'a [u8], &mut Cursor), keyspace: &Keyspace) -> Stop;
    fn execute_stint(&mut self, stint: Stint, context: &mut Context) -> Option<StopReason>;
}

impl<P: Protocol> Batched for P {
    fn fill<'a>(&self, window: &mut Window<'a>, source: (&'a [u8], &mut Cursor), keyspace: &Keyspace) -> Stop {
        let limits = keyspace.budget().limits();
        window.fill(
            source,
            (keyspace, self.database()),
            #[inline(always)]
            |input, words, progress| Some(self.parse(input, words, progress, limits)),
        )
    }

    fn execute_stint(&mut self, stint: Stint, context: &mut Context) -> Option<StopReason> {
        stint.execute(self, context)
    }
}

fn protocol_for(dialect: Dialect) -> Box<dyn Batched> {
    match dialect {
        Dialect::Resp => Box::<resp::Resp>::default(),
        Dialect::Memcached => Box::<memcached::Memcached>::default(),
        Dialect::Text => Box::<simple::Text>::default(),
        Dialect::Binary => Box::new(simple::Binary),
        Dialect::Frame => Box::new(simple::Frames),
        Dialect::Typed => Box::<simple::Typed>::default(),
    }
}

/// What a client is told before it is turned away for being one too many.
pub fn too_many_clients(dialect: Dialect) -> &'static [u8] {
    match dialect {
        Dialect::Resp | Dialect::Typed => b"-ERR max number of clients reached\r\n",
        Dialect::Memcached => b"ERROR Too many open connections\r\n",
        Dialect::Text => simple::Text::TOO_MANY_CLIENTS,
        Dialect::Binary => simple::Binary::TOO_MANY_CLIENTS,
        Dialect::Frame => simple::Frames::TOO_MANY_CLIENTS,
    }
}

enum Parsed {
    Whole(Frame),
    Partial(Progress),
    /// The request is whole, but has this many words, which is more than there is room for.
    Wide(usize),
}

/// How far the parsing of an incomplete request got.
#[derive(Clone, Copy, Default)]
struct Progress {
    /// It is no use looking again before the input is this long.
    needs: usize,
    /// For the parser, so that a long request is not read from its start each time more of it comes.
    offset: usize,
    remaining: usize,
}

impl Parsed {
    fn needs(len: usize) -> Parsed {
        Parsed::Partial(Progress { needs: len, ..Progress::default() })
    }

    /// A frame without keys that has to run before more is parsed.
    fn barrier(code: u32, len: usize) -> Parsed {
        Parsed::Whole(Frame { len, code, is_barrier: true, ..Frame::default() })
    }
}

/// One request's extent and nature. A malformed request is a frame too, with a code that says what is wrong.
#[derive(Clone, Default)]
struct Frame {
    /// It may be more than has arrived. The rest is then dropped as it comes, which refuses a value without storing it.
    len: usize,
    /// These two are for the protocol.
    code: u32,
    detail: u64,
    /// The words that are worth prefetching as keys, and the distance between them if more than one.
    keys: Range<usize>,
    key_step: usize,
    /// Nothing is parsed beyond it until it has run: it changes how to parse, or may take long.
    is_barrier: bool,
}

struct Request<'a> {
    code: u32,
    detail: u64,
    words: &'a [&'a [u8]],
    /// As much of the frame as has arrived.
    bytes: &'a [u8],
}

#[derive(Clone, Copy, PartialEq)]
enum Flow {
    Continue,
    /// Send the replies so far, and close.
    Close,
}
