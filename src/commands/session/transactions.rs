//! `MULTI`, `EXEC` and `WATCH`. Queued commands run as the steps of one request, with all their shards taken first.

use std::sync::atomic::Ordering::Relaxed;

use crate::clients::SessionQuota;
use crate::commands::engine::call::Caller;
use crate::commands::engine::queue::{Queue, Unpacked};
use crate::commands::prelude::*;
use crate::keyspace::{Database, WaitGuard};
use crate::time::Deadline;

const CONTROL: &[Flags] = &[Flags::NOSCRIPT, ANY_TIME, FAST, Flags::ALLOW_BUSY, Flags::UNQUEUED];

pub const COMMANDS: &[Command] = &[
    command("discard", 1, CONTROL, Keys::None, discard),
    command("exec", 1, &[Flags::NOSCRIPT, ANY_TIME, Flags::SKIP_SLOWLOG, Flags::UNQUEUED], Keys::None, exec),
    command("multi", 1, CONTROL, Keys::None, multi),
    command("unwatch", 1, &[Flags::NOSCRIPT, ANY_TIME, FAST, Flags::ALLOW_BUSY], Keys::None, unwatch),
    command("watch", -2, CONTROL, Keys::ALL, watch),
];

/// A transaction reads the clock after this many commands, to see whether others are due a turn.
const STEPS_PER_LOOK: usize = 4;

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Closed,
    Open,
    /// A command could not be queued, so none will run.
    Doomed,
}

struct Watch {
    interest: WaitGuard,
    /// When the first of the keys expires, which counts as a change even if nothing has removed it yet.
    deadline: Deadline,
}

#[derive(Default)]
pub struct Transaction {
    phase: Phase,
    /// A small one is kept for the next transaction.
    queue: Option<Box<Queue>>,
    watch: Option<Box<Watch>>,
}

impl Transaction {
    #[inline]
    pub fn is_open(&self) -> bool {
        self.phase != Phase::Closed
    }

    pub fn may_write(&self) -> bool {
        self.queue.as_ref().is_some_and(|queue| queue.needs().may_write)
    }

    pub fn queued_rows(&self) -> impl Iterator<Item = &'static Row> {
        self.queue.iter().flat_map(|queue| queue.rows())
    }

    pub fn doom(&mut self) {
        if self.is_open() {
            self.phase = Phase::Doomed;
            self.queue.iter_mut().for_each(|queue| queue.abandon());
        }
    }

    #[inline]
    pub fn close(&mut self) {
        (self.phase, self.watch) = (Phase::Closed, None);
        self.queue.take_if(|queue| !queue.close());
    }
}

impl Call<'_, '_> {
    #[inline]
    pub fn enqueue(&mut self, row: &Row) -> Outcome {
        if row.command.flags.contains(Flags::NO_MULTI) {
            return Err(Error::fixed("ERR Command not allowed inside a transaction"));
        }
        if let Transaction { phase: Phase::Open, queue: Some(queue), .. } = &mut self.session.modes.transaction {
            queue.push(row, self.args)?;
        }
        self.reply.status("QUEUED")
    }

    /// Replies with an error in a way that does not doom the transaction.
    fn complain(&mut self, error: &Error) -> Outcome {
        self.instance.count_error(error, self.client, self.db);
        self.count_as_failed();
        self.reply.error(error)
    }
}

fn multi(call: &mut Call) -> Outcome {
    let transaction = &mut call.session.modes.transaction;
    if transaction.is_open() {
        return call.complain(&Error::fixed("ERR MULTI calls can not be nested"));
    }
    transaction.phase = Phase::Open;
    transaction
        .queue
        .get_or_insert_with(|| Box::new(Queue::new(SessionQuota::new(call.client, call.db.budget()))))
        .open();
    call.reply.ok()
}

fn discard(call: &mut Call) -> Outcome {
    if !call.session.modes.transaction.is_open() {
        return Err(Error::fixed("ERR DISCARD without MULTI"));
    }
    call.session.modes.transaction.close();
    call.reply.ok()
}

fn watch(call: &mut Call) -> Outcome {
    let (transaction, is_tripped) = (&mut call.session.modes.transaction, &call.client.status.is_watch_dirty);
    if transaction.is_open() {
        return call.complain(&Error::fixed("ERR WATCH inside MULTI is not allowed"));
    }
    let watch = transaction.watch.get_or_insert_with(|| {
        is_tripped.store(false, Relaxed);
        Box::new(Watch { interest: call.db.interest(call.client), deadline: Deadline::NEVER })
    });
    for key in &call.args[1..] {
        if !is_tripped.load(Relaxed) {
            watch.deadline = watch.deadline.min(call.db.watch(&mut watch.interest, key)?);
        }
    }
    call.reply.ok()
}

fn unwatch(call: &mut Call) -> Outcome {
    call.session.modes.transaction.watch = None;
    call.reply.ok()
}

fn exec(call: &mut Call) -> Outcome {
    // Out of the session while it runs, since its commands use the session.
    let mut transaction = std::mem::take(&mut call.session.modes.transaction);
    let outcome = match (transaction.phase, &transaction.queue) {
        (Phase::Open, Some(queue)) => carry_out(call, queue, transaction.watch.as_deref()),
        (Phase::Doomed, _) => {
            call.complain(&Error::fixed("EXECABORT Transaction discarded because of previous errors."))
        }
        _ => Err(Error::fixed("ERR EXEC without MULTI")),
    };
    if outcome.is_ok() {
        transaction.close();
    }
    call.session.modes.transaction = transaction;
    outcome
}

/// If it fails, no key has changed.
fn carry_out(call: &mut Call, queue: &Queue, watch: Option<&Watch>) -> Outcome {
    let needs = queue.needs();
    if let working @ 1.. = queue.working_memory() {
        call.db.reserve(working)?;
    }
    let mut commands = Unpacked::default();
    queue.unpack(&mut commands);
    call.widen_locks(needs.flags)?;
    let keys = commands.iter().flat_map(|(row, args)| row.command.keys.positions(args).map(|at| args[at]));
    call.db.lock_with(watch.map(|watch| &watch.interest), keys)?;
    call.db.end_reservations();
    call.db.refresh_time();
    let is_tripped = &call.client.status.is_watch_dirty;
    if watch.is_some_and(|watch| is_tripped.load(Relaxed) || watch.deadline.has_passed(call.db.now())) {
        return call.reply.null_array();
    }
    call.db.prepare_disk(needs.elements > 0)?;
    if needs.elements > 0 {
        call.db.prepay(growing_keys(commands.iter(), call.session.database), needs.bytes, needs.elements)?;
    }
    let before = (call.session.database, call.session.version);
    call.db.begin_undo();
    run_all(call, commands.iter(), needs.may_write).inspect_err(|_| {
        call.db.abort();
        (call.session.database, call.session.version) = before;
    })
}

/// A command's own error goes into the reply, as in Redis. Where there are writes, a shortage takes all of them back.
fn run_all<'a>(
    call: &mut Call,
    commands: impl ExactSizeIterator<Item = (&'a Row, &'a [&'a [u8]])>,
    may_write: bool,
) -> Outcome {
    call.reply.array(commands.len())?;
    for (number, (row, args)) in (1_usize..).zip(commands) {
        if number.is_multiple_of(STEPS_PER_LOOK) {
            call.db.yield_if_due()?;
        }
        match call.step(row, args, Caller::Client) {
            Ok(()) => {}
            Err(error) if call.db.is_aborted() || error.needs_restart() || may_write && error.is_shortage() => {
                return Err(error);
            }
            Err(error) => {
                call.count_step_failure(Some(row), &error);
                call.as_step(|call| call.reply.error(&error))?;
            }
        }
    }
    Ok(())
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
