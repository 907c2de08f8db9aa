//! The server as a running script sees it: its commands, its memory and its patience.

use std::cell::Cell;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::errors::ScriptErrors;
use crate::commands::engine::reply::{Outcome, Reply, Version};
use crate::commands::engine::server_call::{Caller, ServerCall};
use crate::commands::engine::table::Flags;
use crate::error::{Error, Obstacle, Result};
use crate::instance::scripts::{BusyScript, ScriptMemory};
use crate::keyspace::{Database, Transaction};
use crate::lua::{Host, Protocol, Writes};
use crate::memory::WORKER_STACK;
use crate::time::Instant;

/// Most scripts end before they have read the clock at all.
const TICKS_BEFORE_TIMING: u32 = 16;
/// Room that was made can be taken by another worker, but not this often.
const ATTEMPTS: usize = 8;
const SMALLEST_GROWTH: usize = 16 << 10;

#[derive(Clone, Copy)]
enum Pace {
    Starting,
    InTime { until: Instant },
    Busy,
}

pub struct ScriptHost<'h, 'a, 'k> {
    call: &'h mut ServerCall<'a, 'k>,
    memory: &'h mut ScriptMemory,
    pub writes: Writes,
    /// The flags of all the commands that the script has run.
    used: Flags,
    ticks: u32,
    /// What the script's SELECT and `setresp` change for the script alone.
    caller: (Database, Version),
    pace: Pace,
    /// What made the script's writes be taken back. It may not go on then.
    interruption: Option<Error>,
    errors: ScriptErrors,
}

impl From<Version> for Protocol {
    fn from(version: Version) -> Protocol {
        if version == Version::Resp2 { Protocol::Resp2 } else { Protocol::Resp3 }
    }
}

/// A script would lose its work if it started again, so room for `attempt` is made on the spot.
fn with_room(txn: &mut Transaction, mut attempt: impl FnMut(&mut Transaction) -> Outcome) -> Outcome {
    for _ in 0..ATTEMPTS {
        match attempt(txn) {
            Err(Error::Retry(Obstacle::Memory { bytes, purpose })) => txn.make_room(bytes, purpose)?,
            outcome => return outcome,
        }
    }
    Err(Error::OutOfMemory)
}

impl<'h, 'a, 'k> ScriptHost<'h, 'a, 'k> {
    pub(super) fn new(call: &'h mut ServerCall<'a, 'k>, memory: &'h mut ScriptMemory) -> Self {
        let caller = (call.session.database, call.session.version);
        call.session.is_in_script = true;
        ScriptHost {
            call,
            memory,
            caller,
            writes: Writes::Forbidden,
            used: Flags::empty(),
            ticks: 0,
            pace: Pace::Starting,
            interruption: None,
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

    /// When memory is full it is the first write that should fail, not one halfway through the script.
    fn begin_writing(&mut self, flags: Flags) -> Outcome {
        let given = &self.call.args[3..];
        let bytes = given.iter().map(|arg| arg.len()).sum();
        let prepaid = with_room(self.call.txn, |txn| txn.reserve_for_writes(std::iter::empty(), bytes, given.len()));
        if flags.contains(Flags::DENYOOM) {
            prepaid?;
        }
        if matches!(self.pace, Pace::Busy) {
            match &mut *self.fate() {
                Some(BusyScript::Killed) => return Err(Error::Busy),
                fate => *fate = Some(BusyScript::Unkillable),
            }
        }
        Ok(())
    }

    fn fate(&self) -> MutexGuard<'_, Option<BusyScript>> {
        self.call.instance.scripts.busy_script.lock()
    }

    /// A script may catch the refusal of its first write. After that, it would leave half of its work.
    fn note_failure(&mut self, error: &Error) {
        let txn = &mut *self.call.txn;
        if error.needs_restart() || error.is_shortage() && (txn.has_nested_changes() || txn.is_nested()) {
            txn.abort();
            self.interruption.get_or_insert_with(|| error.clone());
        }
    }

    /// The script's outcome, given how Lua says it ended. Lua's message is kept if it names the cause.
    pub(super) fn conclude<T>(&mut self, outcome: Result<T>) -> Result<T> {
        let outcome = match (self.interruption.take(), outcome) {
            (Some(cause @ Error::Retry(_)), _) => Err(cause),
            (Some(cause), Err(error)) if error.to_string().starts_with(&cause.to_string()) => Err(error),
            (Some(cause), _) => Err(cause),
            (None, outcome) => outcome,
        };
        outcome.inspect_err(|error| self.errors.count_uncaught(self.call, error))
    }

    fn may_go_on(&mut self) -> bool {
        let instance = self.call.instance;
        if let Err(conflict) = self.call.txn.yield_if_due() {
            self.note_failure(&conflict);
            return false;
        }
        let now = instance.clock.instant();
        match self.pace {
            Pace::Starting => {
                let until = match instance.settings().busy_reply_threshold {
                    0 => Instant::NEVER,
                    millis => self.call.txn.instant() + Duration::from_millis(millis as u64),
                };
                self.pace = Pace::InTime { until };
            }
            Pace::InTime { until } if now >= until => {
                tracing::warn!("a script is running long: clients get BUSY until it ends or SCRIPT KILL ends it");
                let fate = if self.used.contains(Flags::WRITE) { BusyScript::Unkillable } else { BusyScript::Killable };
                *self.fate() = Some(fate);
                instance.keyspace.set_busy(true);
                self.pace = Pace::Busy;
            }
            Pace::InTime { until } => return until != Instant::NEVER || !instance.is_stopping(),
            Pace::Busy => return *self.fate() != Some(BusyScript::Killed) && !instance.is_stopping(),
        }
        true
    }
}

impl Drop for ScriptHost<'_, '_, '_> {
    fn drop(&mut self) {
        (self.call.session.database, self.call.session.version) = self.caller;
        self.call.session.is_in_script = false;
        if matches!(self.pace, Pace::Busy) {
            self.call.instance.keyspace.set_busy(false);
            *self.fate() = None;
        }
    }
}

impl Host for ScriptHost<'_, '_, '_> {
    fn call(&mut self, command: &[&[u8]], protocol: Protocol, reply: &mut Vec<u8>) -> Outcome {
        let outcome = self.run(command, if protocol == Protocol::Resp2 { Version::Resp2 } else { Version::Resp3 });
        reply.extend_from_slice(&self.memory.replies);
        self.memory.replies.clear();
        outcome.inspect_err(|error| {
            self.errors.count_of_command(self.call, command, error);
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
        let loan = &mut self.memory.quota;
        loan.release_to(bytes);
        let mut more = bytes - loan.bytes();
        while more > 0 && with_room(self.call.txn, |_| loan.acquire(more).map(drop)).is_err() {
            more = if more > SMALLEST_GROWTH { more / 2 } else { 0 };
        }
        // The replies of the script's own commands may need it next.
        loan.yield_priority();
        loan.bytes()
    }

    /// The rest of the share is for the script's request and replies, and for the other clients.
    fn max_quota(&self) -> usize {
        self.call.txn.limits().clients_share() / 2
    }

    /// Stack that was touched stays resident, so it is taken out of the budget for good.
    fn may_use_stack(&mut self, bytes: usize) -> bool {
        thread_local!(static TOUCHED: Cell<usize> = const { Cell::new(0) });
        let fair_part = self.max_quota() / self.call.instance.settings().threads;
        if bytes > fair_part.min(WORKER_STACK / 4 * 3) {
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
        let is_early = matches!(self.pace, Pace::Starting) && self.ticks < TICKS_BEFORE_TIMING;
        self.interruption.is_none() && (is_early || self.may_go_on())
    }
}
