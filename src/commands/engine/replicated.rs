//! The way in for the commands of a primary. Nothing refuses them, and their replies are dropped.

use super::arguments::is;
use super::reply::{Outcome, Reply, SHORT_REPLY};
use super::server_call::{Caller, Commands, ServerCall};
use super::session::Session;
use super::table::{Flags, Row};
use crate::error::{Error, Obstacle};
use crate::instance::Context;
use crate::keyspace::{Event, FLAGS_PREFIX};
use crate::number::decimal;

/// A command from the primary, with its row in the table.
pub type Replicated<'a> = (&'static Row, &'a [&'a [u8]]);

/// Whether a primary has any reason to send this command. `MULTI`, `EXEC` and `REPLCONF` are not run as commands.
#[inline]
pub fn is_replicable(row: &Row) -> bool {
    row.command.may_write() || matches!(row.command.name, "select" | "ping" | "script|load" | "script|flush")
}

#[inline(always)]
fn call_for<'a, 'k>(
    commands: &'static Commands,
    args: &'a [&'a [u8]],
    session: &'a mut Session,
    context: &'a mut Context<'_, 'k>,
) -> ServerCall<'a, 'k> {
    let Context { instance, txn, client, out } = context;
    ServerCall { args, txn, reply: Reply::new(out, session.version), session, client, instance, commands }
}

#[inline]
pub fn apply_command(
    commands: &'static Commands,
    (row, args): Replicated,
    session: &mut Session,
    context: &mut Context,
) -> Outcome {
    context.out.truncate(0);
    context.out.reserve(SHORT_REPLY)?;
    // Only the primary could end the wait of a blocking command, and its next command comes after this one.
    call_for(commands, args, session, context).run(row, Caller::Client).map_err(|error| match error {
        Error::Retry(Obstacle::Wait(_)) => Error::fixed("ERR a primary's command cannot block"),
        error => error,
    })
}

/// Applies all of a transaction or none. If it fails, `failed` is left as the index of the command that did.
pub fn apply_transaction<'a>(
    commands: &'static Commands,
    queued: impl Iterator<Item = Replicated<'a>> + Clone,
    failed: &mut usize,
    session: &mut Session,
    context: &mut Context,
) -> Outcome {
    let (database, call) = (session.database, &mut call_for(commands, &[], session, context));
    let flags = queued.clone().fold(Flags::empty(), |flags, (row, args)| flags | row.command.flags_for(args));
    call.lock_for_flags(flags)?;
    call.txn
        .lock_with(None, queued.clone().flat_map(|(row, args)| row.command.keys.positions(args).map(|at| args[at])))?;
    call.txn.enable_undo();
    let (start, mut previous_key) = (call.reply.mark(), None);
    let outcome = queued.enumerate().try_for_each(|(index, (row, args))| {
        *failed = index;
        call.reply.truncate(start);
        match (flags_in(args), std::mem::replace(&mut previous_key, args.get(1).copied())) {
            (Some(flags), Some(key)) => call.nest(|call| set_flags(call, key, flags)),
            _ => call.run_nested(row, args, Caller::Client),
        }
    });
    call.reply.truncate(start);
    outcome.inspect_err(|_| {
        call.txn.abort();
        call.session.database = database;
    })
}

/// The memcached flags that a Larder primary has sent for the previous command's key, if that is what `args` are.
#[inline]
fn flags_in(args: &[&[u8]]) -> Option<u64> {
    let [name, text] = args else { return None };
    decimal::parse_unsigned(text.strip_prefix(FLAGS_PREFIX.as_bytes()).filter(|_| is(name, "ping"))?)
}

fn set_flags(call: &mut ServerCall, key: &[u8], flags: u64) -> Outcome {
    call.txn.select(call.session.database);
    let attributes = call.txn.peek(key)?.ok_or(Error::fixed("ERR no such key"))?.attributes();
    call.txn.set_attributes(key, attributes.with_packed_flags(flags), Event::UNNAMED).map(drop)
}
