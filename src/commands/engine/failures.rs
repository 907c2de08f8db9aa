//! What follows when a command ends in an error: it is counted as Redis counts it, and an open transaction is aborted.
//!
//! A command that ran and returned an error is a failed call. Any other was rejected, and is no call at all. That can
//! be told only once the error is final, because a command that lacks memory runs again if room can be made.

use super::redirect::is_redirection;
use super::server_call::ServerCall;
use super::session::Session;
use super::table::{Flags, Row, Table};
use crate::clients::Client;
use crate::error::Error;
use crate::instance::{Context, Instance};
use crate::keyspace::Db;
use crate::stats::{CommandCounter, ErrorCode};

/// Counts the error that ends a client's request. `row` is `None` for an unknown command.
pub fn count_failure(table: &Table, row: Option<&Row>, error: &Error, session: &mut Session, context: &Context) {
    let Context { instance, txn, client, .. } = context;
    let is_aborted = |row: &&Row| row.command.name == "exec" && session.modes.multi.is_open() && !is_redirection(error);
    if let Some(exec) = row.filter(is_aborted) {
        if error.is_out_of_memory() {
            instance.count_memory_refusal(error, client, txn);
            session.is_call_counted = count_refused_writes(table, exec, session, context);
        }
        instance.stats.count_error(txn.counters(), ErrorCode::named("EXECABORT"));
        session.is_error_counted = true;
    }
    count_once(session, row, error, instance, client, txn);
}

/// Counts the error that ends one command of a transaction or a script.
#[cold]
pub fn count_nested_failure(call: &mut ServerCall, row: Option<&Row>, error: &Error) {
    count_once(call.session, row, error, call.instance, call.client, call.txn);
}

/// For a handler that has put an error in its reply, and so returns none.
pub fn count_as_failed(call: &ServerCall) {
    call.commands.resolve(call.args).inspect(|row| call.txn.counters().add(CommandCounter::Failed.of(row.number), 1));
}

/// A full Redis rejects a transaction's writes as they are queued, and then `EXEC` fails. Larder finds out only at
/// `EXEC`, but counts the same, so that an alert on `OOM` errors sees transactions too. Tells whether there were any
/// writes.
fn count_refused_writes(table: &Table, exec: &Row, session: &Session, context: &Context) -> bool {
    let (counters, mut has_writes) = (context.txn.counters(), false);
    for row in session.modes.multi.queued_rows(table).filter(|row| row.command.flags.contains(Flags::DENYOOM)) {
        counters.add(CommandCounter::Rejected.of(row.number), 1);
        context.instance.stats.count_error(counters, ErrorCode::named("OOM"));
        has_writes = true;
    }
    for counter in [CommandCounter::Calls, CommandCounter::Failed] {
        counters.add(counter.of(exec.number), has_writes.into());
    }
    has_writes
}

/// Counts the rejected call and the error, except for what the session says has been counted already.
fn count_once(session: &mut Session, row: Option<&Row>, error: &Error, instance: &Instance, client: &Client, db: &Db) {
    let is_rejected = !std::mem::take(&mut session.is_call_counted);
    if let Some(row) = row.filter(|_| is_rejected) {
        db.counters().add(CommandCounter::Rejected.of(row.number), 1);
    }
    if !std::mem::take(&mut session.is_error_counted) {
        instance.count_error(error, client, db);
    }
}

/// Updates the session after a request has failed for good. Returns the error for the client, unless replies are off.
pub fn end_in_error(
    table: &Table,
    row: Option<&Row>,
    error: &Error,
    session: &mut Session,
    client: &Client,
) -> Option<Error> {
    let (modes, mut error) = (&mut session.modes, error.clone());
    modes.blocked = None;
    if modes.multi.is_open() && table.last_run_by(client).is_some_and(|row| row.command.name == "exec") {
        modes.multi.close();
        // A cluster client has to see a redirection as it is, to send the transaction again.
        if !is_redirection(&error) {
            let text = error.to_string();
            let cause = text.strip_prefix("ERR ").unwrap_or(&text);
            error = format!("EXECABORT Transaction discarded because of: {cause}").into();
        }
    }
    modes.multi.abort();
    modes.end_caching_exception(row);
    modes.replies.begin_request();
    modes.replies.end_request().then_some(error)
}
