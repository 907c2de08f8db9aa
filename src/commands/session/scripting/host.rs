//! What a running script gets from the server: nested commands, memory, and the checks on its running time.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::admission::{self, Writes};
use super::errors::ScriptErrors;
use crate::commands::engine::dispatch::check_role;
use crate::commands::engine::permissions::Attempt;
use crate::commands::engine::redirect::slot_for_primary;
use crate::commands::engine::reply::{Outcome, Reply, Version};
use crate::commands::engine::server_call::{Caller, ServerCall};
use crate::commands::engine::table::Flags;
use crate::commands::session::connection::copy_session_to_client;
use crate::error::{Error, Obstacle, Refusal, Result, ScriptKind};
use crate::instance::script_memory::{ScriptMemory, with_room};
use crate::instance::scripts::{BusyScript, BusyState, RunningFunction};
use crate::keyspace::Database;
use crate::lua::{Host, ScriptFlags};
use crate::time::Instant;

/// A script reads the clock only after this many calls of `may_continue`. Most scripts end before that.
const TICKS_BEFORE_TIMING: u32 = 16;
/// `FUNCTION STATS` shows this many of a running call's arguments, and this many bytes of each.
const SHOWN_ARGUMENTS: usize = 64;
const SHOWN_BYTES: usize = 256;

#[derive(Clone, Copy)]
enum RunState {
    Starting,
    Timed { until: Instant },
    Busy,
}

pub struct ScriptHost<'h, 'a, 'k> {
    call: &'h mut ServerCall<'a, 'k>,
    memory: &'h mut ScriptMemory,
    /// The name of the function that runs, unless it is a script of `EVAL`'s.
    pub function: Option<&'h Arc<str>>,
    flags: ScriptFlags,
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

impl<'h, 'a, 'k> ScriptHost<'h, 'a, 'k> {
    pub(super) fn new(call: &'h mut ServerCall<'a, 'k>, memory: &'h mut ScriptMemory) -> Self {
        let saved_session = (call.session.database, call.session.version);
        call.session.is_in_script = true;
        ScriptHost {
            call,
            memory,
            saved_session,
            function: None,
            flags: ScriptFlags::NO_WRITES,
            used: Flags::empty(),
            ticks: 0,
            state: RunState::Starting,
            abort_cause: None,
            errors: ScriptErrors::default(),
        }
    }

    /// Decides by the flags that the script has `declared`, if any, whether it may start and what it may do.
    pub(super) fn admit(&mut self, declared: Option<ScriptFlags>, writes: Writes, keys: &[&[u8]]) -> Outcome {
        admission::check(self.call, declared, writes, keys)?;
        self.flags = declared.unwrap_or_default();
        self.flags
            .set(ScriptFlags::NO_WRITES, self.flags.contains(ScriptFlags::NO_WRITES) || writes == Writes::Forbidden);
        Ok(())
    }

    fn kind(&self) -> ScriptKind {
        if self.function.is_some() { ScriptKind::Function } else { ScriptKind::Eval }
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
        let attempt = Attempt { row, args, database: self.call.session.database };
        let rules_version = self.call.instance.keyspace.rules_version();
        if !self.call.client.login.is_unrestricted() {
            self.check_rules(attempt)?;
        }
        if flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) && self.flags.contains(ScriptFlags::NO_WRITES) {
            return Err(Error::fixed("ERR Write commands are not allowed from read-only scripts."));
        }
        if !self.call.txn.has_nested_changes() && !self.call.txn.is_from_primary() {
            check_role(row.command, self.call.session, self.call.instance).map_err(|error| match error {
                Error::Refused(Refusal::PrimaryDown) => {
                    Error::fixed("ERR Can not execute the command on a stale replica")
                }
                error => error,
            })?;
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
        let outcome =
            ServerCall { args, txn, reply, session, client, instance, commands }.run_nested(row, args, Caller::Script);
        // The right may have gone before an undeclared key was locked. The script is then rolled back and runs again.
        if instance.keyspace.rules_version() != rules_version && attempt.check_client(client).is_err() {
            return Err(Obstacle::NeedsOwnBatch.into());
        }
        outcome
    }

    #[inline(never)]
    fn check_rules(&self, attempt: Attempt) -> Outcome {
        let checked = self.call.authorizer().check(attempt);
        checked.map_err(|denial| {
            format!("ERR ACL failure in script: {}", attempt.explain(denial, self.call.client)).into()
        })
    }

    /// Reserves room for the script's arguments, so that on a full server its first write fails and not a later one.
    fn begin_writing(&mut self, flags: Flags) -> Outcome {
        let given = &self.call.args[3..];
        let bytes = given.iter().map(|arg| arg.len()).sum();
        let reserved = with_room(self.call.txn, |txn| txn.reserve_for_writes(std::iter::empty(), bytes, given.len()));
        if reserved == Err(Error::OutOfMemory) && self.flags.contains(ScriptFlags::ALLOW_OOM) {
            self.call.txn.allow_overrun();
        } else if flags.contains(Flags::DENYOOM) {
            reserved?;
        }
        if matches!(self.state, RunState::Busy)
            && let Some(busy) = &mut *self.busy_script()
        {
            if busy.state == BusyState::Killed {
                return Err(Error::Busy(self.kind()));
            }
            busy.state = BusyState::Unkillable;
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
            RunState::Timed { until } if now >= until => self.make_server_busy(),
            RunState::Timed { until } => return until != Instant::NEVER || !instance.is_stopping(),
            RunState::Busy => {
                let is_killed = self.busy_script().as_ref().is_some_and(|busy| busy.state == BusyState::Killed);
                return !is_killed && !instance.is_stopping();
            }
        }
        true
    }

    #[cold]
    fn make_server_busy(&mut self) {
        let container = if self.function.is_some() { "FUNCTION" } else { "SCRIPT" };
        tracing::warn!("a script is running long: clients get BUSY until it ends or {container} KILL ends it");
        let shown = |arg: &&[u8]| arg[..arg.len().min(SHOWN_BYTES)].to_vec();
        let function = self.function.map(|name| RunningFunction {
            name: Arc::clone(name),
            command: self.call.args.iter().take(SHOWN_ARGUMENTS).map(shown).collect(),
            started_at: self.call.txn.instant(),
        });
        let state = if self.used.contains(Flags::WRITE) { BusyState::Unkillable } else { BusyState::Killable };
        *self.busy_script() = Some(BusyScript { state, function });
        self.call.instance.keyspace.set_busy(self.kind(), true);
        self.state = RunState::Busy;
    }
}

impl Drop for ScriptHost<'_, '_, '_> {
    fn drop(&mut self) {
        (self.call.session.database, self.call.session.version) = self.saved_session;
        copy_session_to_client(self.call);
        self.call.session.is_in_script = false;
        if matches!(self.state, RunState::Busy) {
            self.call.instance.keyspace.set_busy(self.kind(), false);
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

    fn may_run(&self, args: &[&[u8]]) -> Result<bool> {
        const UNKNOWN: Error = Error::fixed("ERR Invalid command passed to redis.acl_check_cmd()");
        let row = self.call.commands.resolve(args).ok_or(UNKNOWN)?;
        if !row.command.accepts(args.len()) {
            return Err(Error::fixed("ERR Wrong number of args for redis.acl_check_cmd()"));
        }
        Ok(Attempt { row, args, database: self.call.session.database }.check_client(self.call.client).is_ok())
    }

    fn resize_quota(&mut self, bytes: usize) -> usize {
        self.memory.resize(self.call.txn, bytes)
    }

    fn max_quota(&self) -> usize {
        self.memory.max_quota()
    }

    fn may_use_stack(&mut self, bytes: usize) -> bool {
        let threads = self.call.instance.settings().threads;
        self.memory.may_use_stack(self.call.txn, bytes, threads)
    }

    #[inline]
    fn may_continue(&mut self) -> bool {
        self.ticks = self.ticks.wrapping_add(1);
        let is_early = matches!(self.state, RunState::Starting) && self.ticks < TICKS_BEFORE_TIMING;
        self.abort_cause.is_none() && (is_early || self.check_time())
    }
}
