//! Counting and timing memcached's commands, and showing them in `SLOWLOG` and `MONITOR`, as is done for Redis's.

use std::iter;

use super::{Wire, binary, text};
use crate::config::REDACTED;
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::keyspace::Database;
use crate::protocol::request::Request;
use crate::stats::{CommandCounter, ErrorCode, MemcachedCommand as Command};
use crate::time::Instant;

/// What is wrong with a request that the server did not refuse for reasons of its own.
#[derive(Clone, Copy)]
pub enum Mistake {
    UnknownCommand,
    BadRequest,
}

/// Runs `request`, which is a call of `command`. An error is left to `count_failure`, since it may not be final.
#[inline(always)]
pub fn run<T>(
    (wire, command): (Wire, Command),
    request: &Request,
    context: &mut Context,
    execute: impl FnOnce(&mut Context) -> Result<T>,
) -> Result<T> {
    let (instance, counters) = (context.instance, context.db.counters());
    let is_fast = !matches!(command, Command::FlushAll | Command::Stats);
    let is_timed =
        counters.is_due_for_timing(command.row()) || instance.slowlog.needs_timing(is_fast, request.words.len());
    let start = is_timed.then(|| instance.clock.instant());
    let result = execute(context)?;
    if let Some(start) = start {
        note_duration((wire, command), request, start, context);
    }
    count_call((wire, command), request, context);
    Ok(result)
}

#[inline(always)]
fn count_call((wire, command): (Wire, Command), request: &Request, context: &mut Context) {
    context.db.counters().add(CommandCounter::Calls.of(command.row()), 1);
    if context.instance.has_monitors() {
        show_to_monitors((wire, command), request, context);
    }
}

#[cold]
fn note_duration((wire, command): (Wire, Command), request: &Request, start: Instant, context: &Context) {
    let (slowlog, micros) =
        (&context.instance.slowlog, context.instance.clock.instant().since(start).as_micros() as u64);
    context.db.counters().offer_timing(command.row(), command.class(), micros);
    if slowlog.is_slow(micros) {
        with_words((wire, command), request, |words| slowlog.add(context.client, context.db.now(), micros, words));
    }
}

#[cold]
fn show_to_monitors(call: (Wire, Command), request: &Request, context: &mut Context) {
    let Context { instance, db, client, .. } = context;
    with_words(call, request, |words| instance.feed_monitors(db, Database::default(), &client.connection.peer, words));
}

/// Hands `show` the command's name, its arguments as the text protocol has them, and its value if it has one.
fn with_words((wire, command): (Wire, Command), request: &Request, show: impl FnOnce(&mut dyn Iterator<Item = &[u8]>)) {
    let show = |arguments: &[&[u8]], value: Option<&[u8]>| {
        show(&mut iter::once(command.name().as_bytes()).chain(arguments.iter().copied()).chain(value));
    };
    match wire {
        _ if command == Command::Auth => show(&[REDACTED.as_bytes()], None),
        Wire::Text => text::with_arguments(request, show),
        Wire::Binary => binary::with_arguments(request, show),
    }
}

/// Counts a request for `command` that the server has refused with `error`.
pub fn count_failure((wire, command): (Wire, Command), request: &Request, error: &Error, context: &mut Context) {
    if error.is_rejection() {
        context.db.counters().add(CommandCounter::Rejected.of(command.row()), 1);
    } else {
        context.db.counters().add(CommandCounter::Failed.of(command.row()), 1);
        count_call((wire, command), request, context);
    }
}

impl Mistake {
    /// For a command that is running.
    #[cold]
    pub fn count_as_failed(self, command: Command, context: &Context) {
        self.count(Some(command), CommandCounter::Failed, context);
    }

    /// For a request that does not get to run.
    #[cold]
    pub fn count_as_rejected(self, command: Option<Command>, context: &Context) {
        self.count(command, CommandCounter::Rejected, context);
    }

    fn count(self, command: Option<Command>, counter: CommandCounter, context: &Context) {
        let code = match self {
            Mistake::UnknownCommand => "ERROR",
            Mistake::BadRequest => "CLIENT_ERROR",
        };
        context.instance.stats.count_error(context.db.counters(), ErrorCode::named(code));
        command.inspect(|command| context.db.counters().add(counter.of(command.row()), 1));
    }
}
