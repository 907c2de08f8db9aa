//! Counts and times memcached commands, and reports them to `SLOWLOG` and `MONITOR` like Redis commands.

use std::iter;

use crate::config::REDACTED;
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::keyspace::Database;
use crate::protocol::request::Request;
use crate::stats::{CommandCounter, ErrorCode, LatencyEvent, MemcachedCommand as Command};
use crate::time::Instant;

/// Receives a request's arguments as the text protocol spells them, and its value if it has one.
pub type ShowArguments<'a> = dyn FnMut(&[&[u8]], Option<&[u8]>) + 'a;
pub type WithArguments = fn(&Request, &mut ShowArguments);

/// A command, and its protocol's function that extracts the arguments for the slow log and monitors.
type Call = (WithArguments, Command);

/// An error in the request itself, as opposed to a failure of the server.
#[derive(Clone, Copy)]
pub enum RequestError {
    UnknownCommand,
    BadRequest,
}

/// Runs `execute` and records the call. An error is left to `count_failure`, because the request may be retried.
#[inline(always)]
pub fn track<T>(
    call @ (_, command): Call,
    request: &Request,
    context: &mut Context,
    execute: impl FnOnce(&mut Context) -> Result<T>,
) -> Result<T> {
    let (instance, counters) = (context.instance, context.txn.counters());
    let is_fast = !matches!(command, Command::FlushAll | Command::Stats | Command::CacheMemlimit);
    let is_timed =
        counters.is_due_for_timing(command.row()) || instance.command_logs.may_want(is_fast, request.words.len());
    let start = is_timed.then(|| instance.clock.instant());
    let result = execute(context)?;
    if let Some(start) = start {
        record_duration(call, request, start, context);
    }
    count_call(call, request, context);
    Ok(result)
}

#[inline(always)]
fn count_call(call @ (_, command): Call, request: &Request, context: &mut Context) {
    context.txn.counters().add(CommandCounter::Calls.of(command.row()), 1);
    if context.instance.has_monitors() {
        feed_monitors(call, request, context);
    }
}

#[cold]
fn record_duration(call @ (_, command): Call, request: &Request, start: Instant, context: &Context) {
    let (slowlog, micros) =
        (&context.instance.command_logs.slow, context.instance.clock.instant().since(start).as_micros() as u64);
    context.txn.budget().note_command(command.row());
    if let Some(weight) = context.txn.counters().offer_timing(command.row(), command.class(), micros) {
        context.txn.count_key_uses(weight);
    }
    context.instance.keyspace.latency.offer(LatencyEvent::Command, micros);
    if slowlog.wants(micros) {
        with_words(call, request, |words| slowlog.add(context.client, context.txn.now(), micros, words));
    }
}

#[cold]
fn feed_monitors(call: Call, request: &Request, context: &mut Context) {
    let Context { instance, txn, client, .. } = context;
    with_words(call, request, |words| instance.feed_monitors(txn, Database::default(), &client.connection.peer, words));
}

/// Calls `show` with the command's name, arguments and value. Credentials are redacted.
fn with_words(call: Call, request: &Request, mut show: impl FnMut(&mut dyn Iterator<Item = &[u8]>)) {
    let (with_arguments, command) = call;
    let mut show = |arguments: &[&[u8]], value: Option<&[u8]>| {
        show(&mut iter::once(command.name().as_bytes()).chain(arguments.iter().copied()).chain(value));
    };
    if command == Command::Auth { show(&[REDACTED.as_bytes()], None) } else { with_arguments(request, &mut show) }
}

/// Counts a request that has failed for good with `error`.
pub fn count_failure(call @ (_, command): Call, request: &Request, error: &Error, context: &mut Context) {
    if error.is_rejection() {
        context.txn.counters().add(CommandCounter::Rejected.of(command.row()), 1);
    } else {
        context.txn.counters().add(CommandCounter::Failed.of(command.row()), 1);
        count_call(call, request, context);
    }
}

impl RequestError {
    /// Counts the error for a command that has started to run.
    #[cold]
    pub fn count_as_failed(self, command: Command, context: &Context) {
        self.count(Some(command), CommandCounter::Failed, context);
    }

    /// Counts the error for a request that is rejected before it runs.
    #[cold]
    pub fn count_as_rejected(self, command: Option<Command>, context: &Context) {
        self.count(command, CommandCounter::Rejected, context);
    }

    fn count(self, command: Option<Command>, counter: CommandCounter, context: &Context) {
        let code = match self {
            RequestError::UnknownCommand => "ERROR",
            RequestError::BadRequest => "CLIENT_ERROR",
        };
        context.instance.stats.count_error(context.txn.counters(), ErrorCode::named(code));
        command.inspect(|command| context.txn.counters().add(counter.of(command.row()), 1));
    }
}
