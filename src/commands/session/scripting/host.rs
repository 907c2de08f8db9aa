//! What a running script gets from the server: nested commands, memory, and the checks on its running time.

use std::cell::Cell;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::errors::ScriptErrors;
use crate::commands::engine::dispatch::check_role;
use crate::commands::engine::redirect::slot_for_primary;
use crate::commands::engine::reply::{Outcome, Reply, Version};
use crate::commands::engine::server_call::{Caller, ServerCall};
use crate::commands::engine::table::Flags;
use crate::commands::session::connection::copy_session_to_client;
use crate::error::{Error, Obstacle, Result};
use crate::instance::scripts::{BusyScript, ScriptMemory};
use crate::keyspace::{Database, Transaction};
use crate::lua::{Host, Writes};
use crate::memory::WORKER_STACK;
use crate::time::Instant;

/// A script reads the clock only after this many calls of `may_continue`. Most scripts end before that.
const TICKS_BEFORE_TIMING: u32 = 16;
/// Another worker may take the room that was made for a script. After this many tries the allocation fails.
const MAX_ATTEMPTS: usize = 8;
const MIN_QUOTA_GROWTH: usize = 16 << 10;

#[derive(Clone, Copy)]
enum RunState {
    Starting,
    Timed { until: Instant },
    Busy,
}

pub struct ScriptHost<'h, 'a, 'k> {
    call: &'h mut ServerCall<'a, 'k>,
    memory: &'h mut ScriptMemory,
    pub writes: Writes,
    /// The flags of all the commands that the script has run.
    used: Flags,
    ticks: u32,
    /// The session's database and RESP version, to restore after the script's `SELECT` and `setresp`.
    saved_session: (Database, Version),
    state: RunState,
    /// The error that has the script's writes rolled back. Once this is set, the script may not continue.
    abort_cause: Option<Error>,
    errors: ScriptErrors,
}

/// Calls `attempt`, and makes room for it on the spot, because a script would lose its work if it started again.
fn with_room(txn: &mut Transaction, mut attempt: impl FnMut(&mut Transaction) -> Outcome) -> Outcome {
    for _ in 0..MAX_ATTEMPTS {
        match attempt(txn) {
            Err(Error::Retry(Obstacle::Memory { bytes, purpose })) => txn.make_room(bytes, purpose)?,
            outcome => return outcome,
        }
    }
    Err(Error::OutOfMemory)
}

impl<'h, 'a, 'k> ScriptHost<'h, 'a, 'k> {
    pub(super) fn new(call: &'h mut ServerCall<'a, 'k>, memory: &'h mut ScriptMemory) -> Self {
        let saved_session = (call.session.database, call.session.version);
        call.session.is_in_script = true;
        ScriptHost {
            call,
            memory,
            saved_session,
            writes: Writes::Forbidden,
            used: Flags::empty(),
            ticks: 0,
            state: RunState::Starting,
            abort_cause: None,
            errors: ScriptErrors::default(),
        }
    }

    fn run(&mut self, args: &[&[u8]], version: Version) -> Outcome {
        let row =
            self.call.commands.resolve(args).ok_or(Error::fixed("ERR Unknown Redis command called from script"))?;
        let flags = row.command.flags;
        if !row.command.accepts(args.len()) {
            return Err(Error::fixed("ERR Wrong number of args calling Redis command from script"));
        }
        if flags.contains(Flags::NOSCRIPT) {
            return Err(Error::fixed("ERR This Redis command is not allowed from script"));
        }
        if flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) && self.writes == Writes::Forbidden {
            return Err(Error::fixed("ERR Write commands are not allowed from read-only scripts."));
        }
        if !self.call.txn.has_nested_changes() && !self.call.txn.is_from_primary() {
            check_role(row.command, self.call.session, self.call.instance)?;
            let ServerCall { commands, instance, ref session, .. } = *self.call;
            if instance.is_cluster()
                && instance.replication.link().is_some()
                && slot_for_primary(commands, row.command, args, session).is_some()
            {
                return Err(Error::fixed("ERR Script attempted to access a non local key in a cluster node"));
            }
        }
        if flags.contains(Flags::WRITE) && !self.used.contains(Flags::WRITE) {
            self.begin_writing(flags)?;
        }
        self.used |= flags;
        if flags.contains(Flags::LENGTHY) {
            self.call.txn.note_overrun();
        }
        let ServerCall { txn, session, client, instance, commands, .. } = self.call;
        session.version = version;
        let reply = Reply::new(&mut self.memory.replies, version);
        ServerCall { args, txn, reply, session, client, instance, commands }.run_nested(row, args, Caller::Script)
    }

    /// Reserves room for the script's arguments, so that on a full server its first write fails and not a later one.
    fn begin_writing(&mut self, flags: Flags) -> Outcome {
        let given = &self.call.args[3..];
        let bytes = given.iter().map(|arg| arg.len()).sum();
        let reserved = with_room(self.call.txn, |txn| txn.reserve_for_writes(std::iter::empty(), bytes, given.len()));
        if flags.contains(Flags::DENYOOM) {
            reserved?;
        }
        if matches!(self.state, RunState::Busy) {
            match &mut *self.busy_script() {
                Some(BusyScript::Killed) => return Err(Error::Busy),
                busy => *busy = Some(BusyScript::Unkillable),
            }
        }
        Ok(())
    }

    fn busy_script(&self) -> MutexGuard<'_, Option<BusyScript>> {
        self.call.instance.scripts.busy_script.lock()
    }

    /// Aborts the request unless the script may catch `error`. It may catch a shortage only before its first change,
    /// and outside `MULTI`. Otherwise half of the work could be left behind.
    fn note_failure(&mut self, error: &Error) {
        let txn = &mut *self.call.txn;
        if error.needs_restart() || error.is_shortage() && (txn.has_nested_changes() || txn.is_nested()) {
            txn.abort();
            self.abort_cause.get_or_insert_with(|| error.clone());
        }
    }

    /// Combines Lua's `outcome` with the cause of an abort, if any. Lua's error is kept if it names that cause.
    pub(super) fn finish<T>(&mut self, outcome: Result<T>) -> Result<T> {
        let outcome = match (self.abort_cause.take(), outcome) {
            (Some(cause @ Error::Retry(_)), _) => Err(cause),
            (Some(cause), Err(error)) if error.to_string().starts_with(&cause.to_string()) => Err(error),
            (Some(cause), _) => Err(cause),
            (None, outcome) => outcome,
        };
        outcome.inspect_err(|error| self.errors.count_uncaught(self.call, error))
    }

    /// Yields if that is due, marks the server busy once the script runs long, and tells whether it may continue.
    fn check_time(&mut self) -> bool {
        let instance = self.call.instance;
        if let Err(conflict) = self.call.txn.yield_if_due() {
            self.note_failure(&conflict);
            return false;
        }
        let now = instance.clock.instant();
        match self.state {
            RunState::Starting => {
                let until = match instance.settings().busy_reply_threshold {
                    0 => Instant::NEVER,
                    millis => self.call.txn.instant() + Duration::from_millis(millis as u64),
                };
                self.state = RunState::Timed { until };
            }
            RunState::Timed { until } if now >= until => {
                tracing::warn!("a script is running long: clients get BUSY until it ends or SCRIPT KILL ends it");
                let has_written = self.used.contains(Flags::WRITE);
                *self.busy_script() = Some(if has_written { BusyScript::Unkillable } else { BusyScript::Killable });
                instance.keyspace.set_busy(true);
                self.state = RunState::Busy;
            }
            RunState::Timed { until } => return until != Instant::NEVER || !instance.is_stopping(),
            RunState::Busy => return *self.busy_script() != Some(BusyScript::Killed) && !instance.is_stopping(),
        }
        true
    }
}

impl Drop for ScriptHost<'_, '_, '_> {
    fn drop(&mut self) {
        (self.call.session.database, self.call.session.version) = self.saved_session;
        copy_session_to_client(self.call);
        self.call.session.is_in_script = false;
        if matches!(self.state, RunState::Busy) {
            self.call.instance.keyspace.set_busy(false);
            *self.busy_script() = None;
        }
    }
}

impl Host for ScriptHost<'_, '_, '_> {
    fn call(&mut self, command: &[&[u8]], version: Version, reply: &mut Vec<u8>) -> Outcome {
        let outcome = self.run(command, version);
        reply.extend_from_slice(&self.memory.replies);
        self.memory.replies.clear();
        outcome.inspect_err(|error| {
            self.errors.count_nested(self.call, command, error);
            self.note_failure(error);
        })
    }

    fn reply(&mut self, reply: &[u8]) -> Outcome {
        let out = &mut self.call.reply;
        let has_effects = self.used.intersects(Flags::WRITE | Flags::PUBSUB);
        with_room(self.call.txn, |_| out.encoded(reply))
            .map_err(|error| if has_effects { Error::ReplyTooLarge } else { error })
            .inspect_err(|error| self.note_failure(error))
            .inspect(|()| self.errors.count_in_reply(self.call, reply))
    }

    fn abort(&mut self) {
        self.call.txn.abort();
    }

    fn has_command(&self, name: &[u8]) -> bool {
        self.call.commands.named(name).is_some()
    }

    fn resize_quota(&mut self, bytes: usize) -> usize {
        let bytes = bytes.min(self.max_quota());
        let quota = &mut self.memory.quota;
        quota.release_to(bytes);
        let mut more = bytes - quota.bytes();
        while more > 0 && with_room(self.call.txn, |_| quota.acquire(more).map(drop)).is_err() {
            more = if more > MIN_QUOTA_GROWTH { more / 2 } else { 0 };
        }
        // The replies of the script's nested commands may need the priority next.
        quota.yield_priority();
        quota.bytes()
    }

    /// The other half of the clients' share is for the script's request and replies, and for other clients.
    fn max_quota(&self) -> usize {
        self.call.txn.limits().clients_share() / 2
    }

    /// Stack pages stay resident once they are touched, so they are charged to the budget permanently.
    fn may_use_stack(&mut self, bytes: usize) -> bool {
        thread_local!(static TOUCHED: Cell<usize> = const { Cell::new(0) });
        let per_thread = self.max_quota() / self.call.instance.settings().threads;
        if bytes > per_thread.min(WORKER_STACK / 4 * 3) {
            return false;
        }
        let more = bytes.saturating_sub(TOUCHED.get());
        let fits = more == 0 || with_room(self.call.txn, |txn| Ok(txn.budget().grow_stack(more)?)).is_ok();
        if fits {
            TOUCHED.set(TOUCHED.get() + more);
        }
        fits
    }

    #[inline]
    fn may_continue(&mut self) -> bool {
        self.ticks = self.ticks.wrapping_add(1);
        let is_early = matches!(self.state, RunState::Starting) && self.ticks < TICKS_BEFORE_TIMING;
        self.abort_cause.is_none() && (is_early || self.check_time())
    }
}
