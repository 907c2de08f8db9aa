//! Counting the Redis commands that end in an error, as Redis counts them.
//!
//! One that ran to its error is a failed call. Any other was rejected, and is no call at all. Which it is can be told
//! only where the error is final, since a command that lacks memory runs again if room can be made.

use super::call::Session;
use super::table::TABLE;
use crate::clients::Client;
use crate::commands::prelude::*;
use crate::instance::{Context, Instance};
use crate::keyspace::Db;
use crate::stats::{CommandCounter, ErrorCode};

/// What has been counted already of an error that is on its way to the client or script.
#[derive(Default)]
pub struct Counted {
    call: bool,
    error: bool,
}

/// Counts the error that ends a client's request, whose row is `row` if it has one.
pub fn count_failure(row: Option<&Row>, error: &Error, session: &mut Session, context: &Context) {
    let Context { instance, db, client, .. } = context;
    let mut counted = std::mem::take(&mut session.counted);
    if let Some(exec) = row.filter(|row| row.command.name == "exec" && session.modes.transaction.is_open()) {
        if error.is_out_of_memory() {
            instance.count_memory_refusal(error, client, db);
            counted.call = count_refused_writes(exec, session, context);
        }
        instance.stats.count_error(db.counters(), ErrorCode::named("EXECABORT"));
        counted.error = true;
    }
    count_the_rest(counted, row, error, (instance, client, db));
}

/// A full Redis rejects a transaction's writes as they are queued, and then `EXEC` fails. Larder finds out only at `EXEC`,
/// but counts the same, so that an alert on `OOM` errors sees transactions too. Tells whether there were any writes.
fn count_refused_writes(exec: &Row, session: &Session, context: &Context) -> bool {
    let (counters, mut has_writes) = (context.db.counters(), false);
    for row in session.modes.transaction.queued_rows().filter(|row| row.command.flags.contains(Flags::DENYOOM)) {
        counters.add(CommandCounter::Rejected.of(row.number), 1);
        context.instance.stats.count_error(counters, ErrorCode::named("OOM"));
        has_writes = true;
    }
    for counter in [CommandCounter::Calls, CommandCounter::Failed] {
        counters.add(counter.of(exec.number), has_writes.into());
    }
    has_writes
}

fn count_the_rest(
    counted: Counted,
    row: Option<&Row>,
    error: &Error,
    (instance, client, db): (&Instance, &Client, &Db),
) {
    if let Some(row) = row.filter(|_| !counted.call) {
        db.counters().add(CommandCounter::Rejected.of(row.number), 1);
    }
    if !counted.error {
        instance.count_error(error, client, db);
    }
}

impl Call<'_, '_> {
    /// For a command that has run, and is about to return an error.
    #[cold]
    pub fn count_failed_call(&mut self, row: &Row) {
        self.db.counters().add(CommandCounter::Failed.of(row.number), 1);
        self.session.counted.call = true;
    }

    /// For a handler that has put an error in its reply, and so returns none.
    pub fn count_as_failed(&self) {
        TABLE.resolve(self.args).inspect(|row| self.db.counters().add(CommandCounter::Failed.of(row.number), 1));
    }

    /// For a handler that has counted the error that it is about to return.
    pub fn mark_error_as_counted(&mut self) {
        self.session.counted.error = true;
    }

    /// Counts the error that ends one command of a transaction or a script.
    #[cold]
    pub fn count_step_failure(&mut self, row: Option<&Row>, error: &Error) {
        count_the_rest(std::mem::take(&mut self.session.counted), row, error, (self.instance, self.client, self.db));
    }
}
