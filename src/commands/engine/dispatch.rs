//! The way in for a client's command: the checks that may refuse it, and whether it is run, queued or resumed.

use std::sync::atomic::Ordering::Relaxed;

use super::arguments::{database, quoted, wrong_arity};
use super::blocking::{GRACE, RECHECK};
use super::permissions::{Attempt, Authorizer};
use super::redirect::{redirect, redirect_without_slot, slot_for_primary};
use super::reply::{Outcome, Reply, Version};
use super::server_call::{Caller, Commands, ServerCall};
use super::session::Session;
use super::table::{CommandSpec, Flags, Row, Table};
use crate::acl::Place;
use crate::clients::{BlockState, Client, Topic};
use crate::error::{Error, Obstacle, Refusal};
use crate::instance::{Context, Instance};
use crate::keyspace::{Conditions, WaitGuard};
use crate::stats::CommandCounter;
use crate::time::Instant;

const INTERRUPTED: Error = Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK");
const DEMOTED: Error =
    Error::fixed("UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)");
const DEBUG_REFUSED: Error = Error::fixed(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it from a local \
     connection, otherwise you need to set this option in the configuration file, and then restart the server.",
);

/// Runs the command `args`. `row` is its row in `commands`, or `None` if there is no such command.
#[inline(always)]
pub fn dispatch(
    commands: &'static Commands,
    row: Option<&Row>,
    args: &[&[u8]],
    session: &mut Session,
    context: &mut Context,
) -> Outcome {
    let (row, Context { instance, client, .. }) = (row.ok_or_else(|| unknown_command(commands, args))?, &*context);
    let (command, instance, client) = (row.command, *instance, *client);
    client.last_command.store(row.number, Relaxed);
    if !command.accepts(args.len()) {
        return Err(wrong_arity(command.name));
    }
    if !client.login.is_unrestricted() {
        check_access(commands, row, args, session, context)?;
    }
    // A command that has blocked is let through whatever else goes on, so that its timeout stays exact.
    if session.modes.blocked.is_none() {
        if instance.keyspace.is_busy() && !command.flags.contains(Flags::ALLOW_BUSY) {
            return Err(instance.keyspace.busy_error());
        }
        if instance.keyspace.conditions().intersects(Conditions::REFUSES_WRITES) {
            if instance.is_cluster() {
                check_slot(commands, command, args, session, context)?;
            } else if client.status.follows_redirects.load(Relaxed) {
                redirect_without_slot(command, session, instance)?;
            }
            check_role(command, session, instance)?;
        }
        if command.flags.intersects(Flags::ANY_KEY | Flags::PROTECTED) {
            check_unusual(command, instance, client)?;
        }
        if instance.keyspace.pause.is_active(context.txn.instant()) {
            check_pause(command, session, context)?;
        }
    }
    let reply = Reply::new(context.out, session.version);
    let mut call = ServerCall { args, txn: context.txn, reply, session, client, instance, commands };
    if call.session.modes.are_plain() { call.run(row, Caller::Client) } else { run_in_mode(&mut call.reborrow(), row) }
}

/// Refuses a command that needs a password, or that the user's rules do not allow.
#[inline(never)]
fn check_access(table: &Table, row: &Row, args: &[&[u8]], session: &mut Session, context: &Context) -> Outcome {
    let (Context { instance, client, .. }, multi) = (context, &mut session.modes.multi);
    if !client.is_authenticated() && !row.command.flags.contains(Flags::NO_AUTH) {
        return Err(Error::fixed("NOAUTH Authentication required."));
    }
    let place = if multi.is_open() { Place::Transaction } else { Place::TopLevel };
    let attempt = Attempt { row, args, database: multi.selected.unwrap_or(session.database) };
    let authorizer = Authorizer { table, instance, client, counters: context.txn.counters(), place };
    if let Err(denial) = authorizer.check(attempt) {
        // Redis says this of `EXEC` even if no transaction is open. If one is, `end_in_error` does.
        let is_stray_exec = row.command.name == "exec" && !multi.is_open();
        let prefix = if is_stray_exec { "EXECABORT Transaction discarded because of: " } else { "" };
        return Err(format!("{prefix}NOPERM {}", attempt.explain(denial, client)).into());
    }
    if multi.is_open() && row.command.name == "select" {
        multi.selected = database(context.txn, args[1]).ok().or(multi.selected);
    }
    Ok(())
}

#[inline(never)]
fn check_slot(
    table: &'static Table,
    command: &CommandSpec,
    args: &[&[u8]],
    session: &Session,
    context: &Context,
) -> Outcome {
    redirect(slot_for_primary(table, command, args, session), context.instance, context.client)
}

/// Refuses a command that the server's part in replication does not allow. The keyspace checks the role again.
#[inline(never)]
pub fn check_role(command: &CommandSpec, session: &Session, instance: &Instance) -> Outcome {
    let queued = session.modes.multi.queue.as_ref().filter(|_| command.name == "exec").map(|queue| queue.needs().flags);
    let flags = command.flags | queued.unwrap_or(Flags::empty());
    let Some(refusal) = instance.keyspace.conditions().refusal(flags.contains(Flags::WRITE)) else { return Ok(()) };
    let exemption = if refusal == Refusal::Loading { Flags::LOADING } else { Flags::STALE };
    // A script's own flags decide whether it runs, and those are checked once it has been looked up.
    let is_exempt = command.flags.contains(exemption | Flags::ANY_KEY)
        || flags.contains(exemption) && !flags.intersects(Flags::READONLY | Flags::WRITE);
    if is_exempt { Ok(()) } else { Err(refusal.into()) }
}

/// The checks for scripts and for `DEBUG`, which share one branch in `dispatch`.
#[inline(never)]
fn check_unusual(command: &CommandSpec, instance: &Instance, client: &Client) -> Outcome {
    if command.flags.contains(Flags::PROTECTED) {
        if !instance.settings().enable_debug_command.admits(client.connection.is_local()) {
            return Err(DEBUG_REFUSED);
        }
    } else if !client.runs_scripts.load(Relaxed) {
        // A script may run long, so other connections' replies must not wait in the same batch.
        client.runs_scripts.store(true, Relaxed);
        return Err(Obstacle::NeedsOwnBatch.into());
    }
    Ok(())
}

/// Holds the command back if `CLIENT PAUSE` applies to it.
#[cold]
fn check_pause(command: &CommandSpec, session: &Session, context: &Context) -> Outcome {
    let may_write = command.may_write() || command.name == "exec" && session.modes.multi.may_write();
    let end = context.instance.keyspace.pause.paused_until(may_write, context.txn.instant());
    end.map_or(Ok(()), |end| Err(Obstacle::Wait(end).into()))
}

/// For a connection that is blocked, subscribed, tracking or in a transaction, or that has turned replies or touching off.
#[inline(never)]
fn run_in_mode(call: &mut ServerCall, row: &Row) -> Outcome {
    call.txn.set_no_touch(call.session.modes.no_touch);
    let outcome = run_as_author(call, row);
    call.txn.set_no_touch(false);
    outcome
}

fn run_as_author(call: &mut ServerCall, row: &Row) -> Outcome {
    let Some(had_exception) = call.session.modes.tracking.as_ref().map(|tracking| tracking.has_exception) else {
        return run_or_queue(call, row);
    };
    call.txn.set_author(Some(call.client.id));
    let outcome = run_or_queue(call, row);
    call.txn.set_author(None);
    match (&outcome, &mut call.session.modes.tracking) {
        (Ok(()), _) => call.session.modes.end_caching_exception(Some(row)),
        // A transaction that runs again must not see the `CLIENT CACHING` of its first attempt.
        (Err(_), Some(tracking)) => tracking.has_exception = had_exception,
        (Err(_), None) => {}
    }
    outcome
}

#[inline(never)]
fn run_or_queue(call: &mut ServerCall, row: &Row) -> Outcome {
    let (start, flags) = (call.reply.mark(), row.command.flags);
    call.session.modes.replies.begin_request();
    if call.session.modes.subscriptions.is_some() {
        check_subscriber(call, row.command)?;
    }
    if call.session.modes.multi.is_open() && !flags.contains(Flags::UNQUEUED) {
        call.session.modes.multi.enqueue(row, call.args)?;
        call.reply.status("QUEUED")?;
    } else if call.session.modes.blocked.is_some() {
        resume(call, row)?;
    } else {
        call.run_and_track(row, Caller::Client)?;
    }
    if !call.session.modes.replies.end_request() && !changes_subscriptions(row.command) {
        call.reply.truncate(start);
    }
    Ok(())
}

/// In RESP2 a message looks like a reply, so a subscriber may send only commands whose replies are unmistakable.
pub fn is_confined_to_pubsub(call: &ServerCall) -> bool {
    call.session.version == Version::Resp2 && call.client.status.is_subscriber()
}

fn check_subscriber(call: &ServerCall, command: &CommandSpec) -> Outcome {
    let name = command.name;
    if is_confined_to_pubsub(call) && !changes_subscriptions(command) && !matches!(name, "ping" | "quit" | "reset") {
        let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
        return Err(format!("ERR Can't execute '{name}': only {allowed} are allowed in this context").into());
    }
    let is_monitor = call.client.status.subscriptions(Topic::Monitor) > 0;
    if is_monitor && (command.may_write() || command.flags.contains(Flags::READONLY)) {
        return Err(Error::fixed("ERR Replica can't interact with the keyspace"));
    }
    Ok(())
}

fn changes_subscriptions(command: &CommandSpec) -> bool {
    command.flags.contains(Flags::PUBSUB | Flags::NOSCRIPT)
}

/// Runs a blocked command again, because its client was woken or its time is up.
fn resume(call: &mut ServerCall, row: &Row) -> Outcome {
    let block_state = *call.client.status.block_state.lock();
    match (block_state, &mut call.session.modes.blocked) {
        (BlockState::Interrupted | BlockState::Demoted, _) => {
            call.txn.counters().add(CommandCounter::Calls.of(row.number), 1);
            call.count_failed_call(row);
            // As in Redis the connection is closed too, so that its client looks for the new primary.
            call.session.is_closing |= block_state == BlockState::Demoted;
            return Err(if block_state == BlockState::Demoted { DEMOTED } else { INTERRUPTED });
        }
        (BlockState::TimedOut, Some(blocked)) => blocked.until = Instant::default(),
        _ => {}
    }
    call.txn.take_priority();
    match call.run_and_track(row, Caller::Client) {
        // It stays blocked until the long request has ended, so that it keeps its place and notices a hang-up.
        Err(error @ (Error::Busy(_) | Error::Retry(Obstacle::Lock))) => {
            // A wait keeps what a command has changed, and this one may be half done.
            call.txn.abort();
            let delay = if matches!(error, Error::Busy(_)) { GRACE } else { RECHECK };
            return Err(Obstacle::Wait(call.txn.instant() + delay).into());
        }
        Err(error @ Error::Retry(Obstacle::ClientsShare)) => {
            call.session.modes.blocked.iter().flat_map(|blocked| &blocked.guard).for_each(WaitGuard::clear_ready);
            return Err(error);
        }
        outcome => outcome?,
    }
    if let Some(guard) = call.session.modes.blocked.take().and_then(|mut blocked| blocked.unblock()) {
        call.txn.stop_waiting(guard);
    }
    Ok(())
}

#[cold]
fn unknown_command(table: &Table, args: &[&[u8]]) -> Error {
    const QUOTED: usize = 128;
    if let (Some(container), Some(name)) = (table.named(args[0]), args.get(1)) {
        let container = container.command.name.to_uppercase();
        return format!("ERR unknown subcommand '{}'. Try {container} HELP.", quoted(name, QUOTED)).into();
    }
    let mut beginning = String::new();
    for arg in &args[1..] {
        let Some(room @ 1..) = QUOTED.checked_sub(beginning.len()) else { break };
        beginning += &format!("'{}' ", quoted(arg, room));
    }
    let lead_in = if args.len() > 1 { ", with args beginning with: " } else { "" };
    format!("ERR unknown command '{}'{lead_in}{beginning}", quoted(args[0], QUOTED)).into()
}
