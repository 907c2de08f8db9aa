//! `MULTI`, `EXEC` and `WATCH`. `EXEC` locks the keys of all queued commands, and then runs them as nested commands.

use std::sync::atomic::Ordering::Relaxed;

use super::connection::copy_session_to_client;
use crate::acl::{Place, Reason};
use crate::clients::SessionQuota;
use crate::commands::engine::failures::{count_as_failed, count_nested_failure};
use crate::commands::engine::multi::{MultiPhase, MultiQueue, UnpackedQueue, Watch};
use crate::commands::engine::permissions::{Attempt, Authorizer};
use crate::commands::engine::server_call::Caller;
use crate::commands::prelude::*;
use crate::error::Refusal;
use crate::keyspace::{Conditions, Database};
use crate::time::Deadline;

const CONTROL: &[Flags] = &[Flags::NOSCRIPT, ANY_TIME, FAST, Flags::ALLOW_BUSY, Flags::UNQUEUED];

pub const COMMANDS: &[Command] = &[
    server_command("discard", 1, CONTROL, Keys::None, discard),
    server_command("exec", 1, &[Flags::NOSCRIPT, ANY_TIME, Flags::SKIP_SLOWLOG, Flags::UNQUEUED], Keys::None, exec),
    server_command("multi", 1, CONTROL, Keys::None, multi),
    server_command("unwatch", 1, &[Flags::NOSCRIPT, ANY_TIME, FAST, Flags::ALLOW_BUSY], Keys::None, unwatch),
    server_command("watch", -2, CONTROL, Keys::ALL, watch).uses([INSPECT]),
];

/// `EXEC` reads the clock once in this many commands, to see whether it should yield to other clients.
const COMMANDS_PER_YIELD_CHECK: usize = 4;

/// Writes an error as the reply. Returning the error instead would abort the open transaction.
fn reply_with_error(call: &mut ServerCall, error: &Error) -> Outcome {
    call.instance.count_error(error, call.client, call.txn);
    count_as_failed(call);
    call.reply.error(error)
}

fn multi(call: &mut ServerCall) -> Outcome {
    let state = &mut call.session.modes.multi;
    if state.is_open() {
        return reply_with_error(call, &Error::fixed("ERR MULTI calls can not be nested"));
    }
    state.phase = MultiPhase::Open;
    let new_queue = || Box::new(MultiQueue::new(SessionQuota::new(call.client, call.txn.budget())));
    state.queue.get_or_insert_with(new_queue).report_length();
    call.reply.ok()
}

fn discard(call: &mut ServerCall) -> Outcome {
    if !call.session.modes.multi.is_open() {
        return Err(Error::fixed("ERR DISCARD without MULTI"));
    }
    call.session.modes.multi.close();
    call.reply.ok()
}

fn watch(call: &mut ServerCall) -> Outcome {
    let (state, is_dirty) = (&mut call.session.modes.multi, &call.client.status.is_watch_dirty);
    if state.is_open() {
        return reply_with_error(call, &Error::fixed("ERR WATCH inside MULTI is not allowed"));
    }
    let watch = state.watch.get_or_insert_with(|| {
        is_dirty.store(false, Relaxed);
        Box::new(Watch { guard: call.txn.wait_guard(call.client), deadline: Deadline::NEVER })
    });
    for key in &call.args[1..] {
        if !is_dirty.load(Relaxed) {
            watch.deadline = watch.deadline.min(call.txn.watch(&mut watch.guard, key)?);
            call.client.status.watched_keys.store(watch.guard.key_count(), Relaxed);
        }
    }
    call.reply.ok()
}

fn unwatch(call: &mut ServerCall) -> Outcome {
    call.session.modes.multi.watch = None;
    call.reply.ok()
}

fn exec(call: &mut ServerCall) -> Outcome {
    // The state is moved out of the session for now, because the queued commands need to borrow the session.
    let mut state = std::mem::take(&mut call.session.modes.multi);
    let outcome = match (state.phase, &state.queue) {
        (MultiPhase::Open, Some(queue)) => lock_and_run(call, queue, state.watch.as_deref()),
        (MultiPhase::Aborted, _) => {
            reply_with_error(call, &Error::fixed("EXECABORT Transaction discarded because of previous errors."))
        }
        _ => Err(Error::fixed("ERR EXEC without MULTI")),
    };
    if outcome.is_ok() {
        state.close();
    }
    call.session.modes.multi = state;
    outcome
}

/// Runs the queued commands unless a watched key has changed. On an error, all their changes are rolled back.
fn lock_and_run(call: &mut ServerCall, queue: &MultiQueue, watch: Option<&Watch>) -> Outcome {
    let needs = queue.needs();
    if let working @ 1.. = queue.working_memory() {
        call.txn.reserve(working)?;
    }
    let mut commands = UnpackedQueue::default();
    queue.unpack(&mut commands);
    call.lock_for_flags(needs.flags)?;
    let keys = commands.iter(call.commands).flat_map(|(row, args)| row.command.keys.positions(args).map(|at| args[at]));
    call.txn.lock_with(watch.map(|watch| &watch.guard), keys)?;
    // A full sync may have begun since `dispatch` checked. With the locks taken, it no longer can.
    let uses_data = needs.flags.intersects(READ | WRITE);
    if uses_data && call.instance.keyspace.conditions().contains(Conditions::PARTIAL_COPY) {
        return Err(Refusal::Loading.into());
    }
    call.txn.release_reservations();
    call.txn.refresh_time();
    let is_dirty = &call.client.status.is_watch_dirty;
    if watch.is_some_and(|watch| is_dirty.load(Relaxed) || watch.deadline.has_passed(call.txn.now())) {
        return call.reply.null_array();
    }
    call.txn.prepare_disk(needs.elements > 0)?;
    if needs.elements > 0 {
        let keys = growing_keys(commands.iter(call.commands), call.session.database);
        call.txn.reserve_for_writes(keys, needs.bytes, needs.elements)?;
    }
    let before = (call.session.database, call.session.version);
    call.txn.enable_undo();
    run_all(call, commands.iter(call.commands), needs.may_write).inspect_err(|_| {
        call.txn.abort();
        (call.session.database, call.session.version) = before;
        copy_session_to_client(call);
    })
}

/// A command's error goes into the reply, as in Redis. But if the transaction may write, a shortage fails all of it.
fn run_all<'a>(
    call: &mut ServerCall,
    commands: impl ExactSizeIterator<Item = (&'a Row, &'a [&'a [u8]])>,
    may_write: bool,
) -> Outcome {
    call.reply.array(commands.len())?;
    for (number, (row, args)) in (1_usize..).zip(commands) {
        if number.is_multiple_of(COMMANDS_PER_YIELD_CHECK) {
            call.txn.yield_if_due()?;
        }
        let allowed = if call.client.login.is_unrestricted() { Ok(()) } else { check_again(call, row, args) };
        match allowed.and_then(|()| call.run_nested(row, args, Caller::Client)) {
            Ok(()) => {}
            Err(error) if call.txn.is_aborted() || error.needs_restart() || may_write && error.is_shortage() => {
                return Err(error);
            }
            Err(error) => {
                count_nested_failure(call, Some(row), &error);
                call.nest(|call| call.reply.error(&error))?;
            }
        }
    }
    Ok(())
}

/// The rules, or the user, may have changed since the command was queued.
#[inline(never)]
fn check_again(call: &ServerCall, row: &Row, args: &[&[u8]]) -> Outcome {
    let authorizer = Authorizer { place: Place::Transaction, ..call.authorizer() };
    let Err(denial) = authorizer.check(Attempt { row, args, database: call.session.database }) else { return Ok(()) };
    let reason = match denial.reason {
        Reason::Command | Reason::Auth => "no permission to execute the command or subcommand",
        Reason::Key => "no permission to touch the specified keys",
        Reason::Channel => "no permission to access one of the channels used as arguments",
        Reason::Database => "no permission to access the database",
    };
    Err(Error::from(format!(
        "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
         This command is no longer allowed for the following reason: {reason}"
    )))
}

/// The keys that the commands may create, each with the database that will be selected by then.
fn growing_keys<'a>(
    commands: impl Iterator<Item = (&'a Row, &'a [&'a [u8]])>,
    mut database: Database,
) -> impl Iterator<Item = (Database, &'a [u8])> {
    commands.flat_map(move |(row, args)| {
        if row.command.name == "select" {
            database = integer(args[1]).ok().and_then(Database::new).unwrap_or(database);
        }
        let grows = row.command.flags.contains(Flags::DENYOOM);
        row.command.keys.positions(args).filter(move |_| grows).map(move |at| (database, args[at]))
    })
}
