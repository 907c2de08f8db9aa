//! How a command waits for other clients' writes. It joins the queue of each of its keys, and runs again from the
//! start when one of them may have something for it or its time is up.

use std::time::Duration;

use super::call::Caller;
use crate::clients::BlockState;
use crate::commands::prelude::*;
use crate::error::Obstacle;
use crate::keyspace::{Role, WaitGuard};
use crate::stats::CommandCounter;
use crate::time::Instant;
use crate::values::Kind;

/// How soon a client looks again while those ahead of it are being served. If they take all, nothing else wakes it to
/// try its other keys.
const DEFERRAL: Duration = Duration::from_millis(2);

/// How long past its timeout a client waits for its turn at elements that came in time.
const GRACE: Duration = Duration::from_millis(100);

const INTERRUPTED: Error = Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK");

/// How long to wait. `None` is for ever.
#[derive(Clone, Copy)]
pub struct Timeout(Option<Duration>);

impl Timeout {
    /// As `BLPOP` takes it.
    pub fn seconds(arg: &[u8]) -> Result<Timeout> {
        let seconds =
            crate::number::double::parse(arg).ok_or(Error::fixed("ERR timeout is not a float or out of range"))?;
        // Rounded up, or a very short wait would become an endless one.
        let millis = (seconds * 1000.0).ceil();
        // Redis calls one that overflows negative.
        Self::of(if millis < i64::MAX as f64 { millis as i64 } else { -1 })
    }

    /// As `XREAD BLOCK` takes it.
    pub fn millis(arg: &[u8]) -> Result<Timeout> {
        Self::of(integer(arg).map_err(|_| Error::fixed("ERR timeout is not an integer or out of range"))?)
    }

    fn of(millis: i64) -> Result<Timeout> {
        let millis = u64::try_from(millis).map_err(|_| Error::fixed("ERR timeout is negative"))?;
        Ok(Timeout((millis > 0).then(|| Duration::from_millis(millis))))
    }

    pub fn duration(self) -> Duration {
        self.0.unwrap_or_default()
    }
}

/// What a blocked command keeps from one run to the next.
pub struct Blocked {
    interest: Option<WaitGuard>,
    until: Instant,
    note: Box<[u8]>,
}

impl Blocked {
    fn free(&mut self) -> Option<WaitGuard> {
        self.interest.take().inspect(|interest| *interest.client().status.block_state.lock() = BlockState::NotBlocked)
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        self.free();
    }
}

impl Call<'_, '_> {
    /// Calls `take` with the first of `keys` that holds a `kind` of collection, once every client that blocked on it
    /// earlier has been served. `take` removes what it wants and replies. If the time runs out the reply is a null array,
    /// and in a transaction or a script it runs out at once.
    pub fn take_or_block(
        &mut self,
        keys: &[&[u8]],
        kind: Kind,
        timeout: Timeout,
        take: impl FnOnce(&mut Self, &[u8]) -> Outcome,
    ) -> Outcome {
        for key in keys {
            match self.db.summary(key)? {
                Some(found) if found.kind != kind && self.note().is_none() => return Err(Error::WrongType),
                Some(found) if found.kind != kind => {}
                Some(_) if self.has_turn(key, Role::Taker(kind)) => return take(self, key),
                Some(_) => {
                    let until = self.join(keys, Role::Taker(kind), timeout, &[])?;
                    return self.wait(until + GRACE, self.db.instant() + DEFERRAL);
                }
                None => {}
            }
        }
        self.block_as(keys, Role::Taker(kind), timeout, &[])
    }

    /// For a command that found nothing to read: it runs again after any change to `keys`, as does every other such
    /// command, and [`Call::note`] then gives it the `note` of its first run. Instant runs out as in `take_or_block`.
    pub fn block(&mut self, keys: &[&[u8]], timeout: Timeout, note: &[u8]) -> Outcome {
        self.block_as(keys, Role::Reader, timeout, note)
    }

    /// What the command noted when it blocked, or `None` if it has not blocked.
    pub fn note(&self) -> Option<&[u8]> {
        self.session.modes.blocked.as_ref().map(|blocked| &*blocked.note)
    }

    /// Whether no client has waited longer for `key` in this role. A transaction or a script never gives way.
    pub fn has_turn(&self, key: &[u8], role: Role) -> bool {
        let own = self.session.modes.blocked.as_ref().and_then(|blocked| blocked.interest.as_ref());
        self.db.is_nested() || !self.db.is_promised(key, role, own)
    }

    /// As `block`, woken as `role` says.
    pub fn block_as(&mut self, keys: &[&[u8]], role: Role, timeout: Timeout, note: &[u8]) -> Outcome {
        if self.db.is_nested() {
            return self.reply.null_array();
        }
        let until = self.join(keys, role, timeout, note)?;
        self.end_turn();
        self.wait(until, until)
    }

    fn end_turn(&self) {
        self.session.modes.blocked.iter().flat_map(|blocked| &blocked.interest).for_each(WaitGuard::end_turn);
    }

    /// Blocks for nothing but the time, and returns once that is up.
    pub fn sleep(&mut self, timeout: Timeout) -> Result<()> {
        if self.db.is_nested() {
            return Ok(());
        }
        let until = self.join(&[], Role::Reader, timeout, &[])?;
        if self.db.instant() < until { Err(Obstacle::Wait(until).into()) } else { Ok(()) }
    }

    /// Joins the queues unless an earlier run did, and tells when the time is up.
    fn join(&mut self, keys: &[&[u8]], role: Role, timeout: Timeout, note: &[u8]) -> Result<Instant> {
        if let Some(blocked) = &self.session.modes.blocked {
            return Ok(blocked.until);
        }
        let mut interest = self.db.interest(self.client);
        keys.iter().try_for_each(|key| self.db.observe(&mut interest, key, role))?;
        let until = timeout.0.map_or(Instant::NEVER, |timeout| self.instance.clock.instant() + timeout);
        self.show_to_monitors(Caller::Client);
        *self.client.status.block_state.lock() = BlockState::Blocked;
        self.session.modes.blocked = Some(Box::new(Blocked { interest: Some(interest), until, note: note.into() }));
        Ok(until)
    }

    fn wait(&mut self, until: Instant, next_look: Instant) -> Outcome {
        if self.db.instant() < until { Err(Obstacle::Wait(next_look).into()) } else { self.reply.null_array() }
    }

    /// Runs a command that had blocked.
    pub fn resume(&mut self, row: &Row) -> Outcome {
        let block_state = *self.client.status.block_state.lock();
        match (block_state, &mut self.session.modes.blocked) {
            (BlockState::Interrupted, _) => {
                self.db.counters().add(CommandCounter::Calls.of(row.number), 1);
                self.count_failed_call(row);
                return Err(INTERRUPTED);
            }
            (BlockState::TimedOut, Some(blocked)) => blocked.until = Instant::default(),
            _ => {}
        }
        self.db.claim_precedence();
        match self.run(row, Caller::Client) {
            // It keeps its place until the long request has ended, and must still notice if its client hangs up.
            Err(Error::Busy) => return Err(Obstacle::Wait(self.db.instant() + GRACE).into()),
            Err(Error::Retry(Obstacle::Lock)) => return Err(Obstacle::Wait(self.db.instant() + DEFERRAL).into()),
            Err(error @ Error::Retry(Obstacle::ClientsShare)) => {
                self.end_turn();
                return Err(error);
            }
            outcome => outcome?,
        }
        if let Some(interest) = self.session.modes.blocked.take().and_then(|mut blocked| blocked.free()) {
            self.db.leave(interest);
        }
        Ok(())
    }
}

pub fn client_unblock(call: &mut Call) -> Outcome {
    let ending = match call.args[3..] {
        [] => BlockState::TimedOut,
        [reason] if is(reason, "timeout") => BlockState::TimedOut,
        [reason] if is(reason, "error") => BlockState::Interrupted,
        [_] => return Err(Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(call.subcommand_misused()),
    };
    let client = u64::try_from(integer(call.args[2])?).ok().and_then(|id| call.instance.clients.get(id));
    call.reply.integer(client.is_some_and(|client| client.unblock(ending)))
}
