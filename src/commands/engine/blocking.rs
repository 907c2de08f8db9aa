//! How a command waits for other clients' writes. It joins the wait table for each of its keys, and runs again from the
//! start when one of them may have something for it, or when its time is up.

use std::time::Duration;

use super::arguments::integer;
use super::call::Call;
use super::reply::Outcome;
use super::server_call::ServerCall;
use super::session::{Blocked, Session};
use crate::clients::BlockState;
use crate::error::{Error, Obstacle, Result};
use crate::instance::Instance;
use crate::keyspace::{WaitGuard, WaitKind};
use crate::number::double;
use crate::time::Instant;
use crate::values::Kind;

/// How soon a client checks again while earlier waiters are being served. If they take everything, nothing else would
/// wake it to try its other keys.
pub const RECHECK: Duration = Duration::from_millis(2);

/// How long past its timeout a client waits for its turn at elements that arrived in time.
pub const GRACE: Duration = Duration::from_millis(100);

/// How long to wait. `None` is forever.
#[derive(Clone, Copy)]
pub struct Timeout(Option<Duration>);

impl Timeout {
    /// Parses the timeout of `BLPOP` and its relatives.
    pub fn seconds(arg: &[u8]) -> Result<Timeout> {
        let seconds = double::parse(arg).ok_or(Error::fixed("ERR timeout is not a float or out of range"))?;
        // It is rounded up, or a very short wait would become an endless one.
        let millis = (seconds * 1000.0).ceil();
        if millis < i64::MAX as f64 {
            Self::of(millis as i64)
        } else {
            Err(Error::fixed("ERR timeout is out of range"))
        }
    }

    /// Parses the timeout of `XREAD BLOCK`.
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

    /// When a wait that begins now is over.
    fn end(self, instance: &Instance) -> Instant {
        self.0.map_or(Instant::NEVER, |timeout| instance.clock.instant() + timeout)
    }
}

impl Call<'_, '_> {
    /// Calls `take` with the first of `keys` that holds a `kind` of collection, once every client that blocked on that
    /// key earlier has been served. `take` removes what it wants and replies. If there is no such key, this is `block`.
    pub fn take_or_block(
        &mut self,
        keys: &[&[u8]],
        kind: Kind,
        timeout: Timeout,
        take: impl FnOnce(&mut Self, &[u8]) -> Outcome,
    ) -> Outcome {
        for key in keys {
            match self.db.metadata(key)? {
                Some(found) if found.kind != kind && self.saved().is_none() => return Err(Error::WrongType),
                Some(found) if found.kind != kind => {}
                Some(_) if self.has_turn(key, WaitKind::Pop(kind)) => return take(self, key),
                Some(_) => {
                    let until = self.join(keys, &[WaitKind::Pop(kind)], timeout, &[])?;
                    return self.wait(until + GRACE, self.db.instant() + RECHECK);
                }
                None => {}
            }
        }
        self.block(keys, WaitKind::Pop(kind), timeout, &[])
    }

    /// Blocks a command that found nothing, until a change to `keys` wakes it. Later runs get `saved` from
    /// [`Call::saved`]. When the time is up the reply is a null array, and in a transaction or a script it is up at
    /// once.
    pub fn block(&mut self, keys: &[&[u8]], kind: WaitKind, timeout: Timeout, saved: &[u8]) -> Outcome {
        self.block_and_recheck(keys, &[kind], timeout, saved, None)
    }

    /// Like `block`, for a command that waits in several ways, and runs again after `recheck` even if nothing wakes it.
    pub fn block_and_recheck(
        &mut self,
        keys: &[&[u8]],
        kinds: &[WaitKind],
        timeout: Timeout,
        saved: &[u8],
        recheck: Option<Duration>,
    ) -> Outcome {
        if self.db.is_nested() {
            return self.reply.null_array();
        }
        self.db.check_faults()?;
        let until = self.join(keys, kinds, timeout, saved)?;
        self.wait_guard().inspect(|guard| guard.clear_ready());
        self.wait(until, recheck.map_or(until, |recheck| until.min(self.db.instant() + recheck)))
    }

    /// What the command saved when it blocked, or `None` if it has not blocked.
    pub fn saved(&self) -> Option<&[u8]> {
        self.session.modes.blocked.as_ref().map(|blocked| &*blocked.saved)
    }

    /// Whether no client has waited longer for `key` in the same way. A transaction or a script never gives way.
    pub fn has_turn(&self, key: &[u8], kind: WaitKind) -> bool {
        self.db.is_nested() || !self.db.has_earlier_waiter(key, kind, self.wait_guard())
    }

    fn wait_guard(&self) -> Option<&WaitGuard> {
        self.session.modes.blocked.as_ref()?.guard.as_ref()
    }

    /// Joins the wait table unless an earlier run did, and returns when the time is up.
    fn join(&mut self, keys: &[&[u8]], kinds: &[WaitKind], timeout: Timeout, saved: &[u8]) -> Result<Instant> {
        if let Some(blocked) = &self.session.modes.blocked {
            return Ok(blocked.until);
        }
        let mut guard = self.db.wait_guard(self.client);
        for &kind in kinds {
            keys.iter().try_for_each(|key| self.db.add_waiter(&mut guard, key, kind))?;
        }
        Ok(mark_blocked(self.session, guard, timeout.end(self.instance), saved))
    }

    fn wait(&mut self, until: Instant, next_check: Instant) -> Outcome {
        if self.db.instant() < until { Err(Obstacle::Wait(next_check).into()) } else { self.reply.null_array() }
    }
}

impl ServerCall<'_, '_> {
    /// Blocks on no key, and returns once the time is up. The command also runs again at `next_check`, or if it is woken.
    pub fn sleep(&mut self, timeout: Timeout, next_check: Instant) -> Result<()> {
        if self.txn.is_nested() {
            return Ok(());
        }
        let until = match &self.session.modes.blocked {
            Some(blocked) => blocked.until,
            None => mark_blocked(self.session, self.txn.wait_guard(self.client), timeout.end(self.instance), &[]),
        };
        if self.txn.instant() < until { Err(Obstacle::Wait(until.min(next_check)).into()) } else { Ok(()) }
    }
}

/// Returns `until`.
fn mark_blocked(session: &mut Session, guard: WaitGuard, until: Instant, saved: &[u8]) -> Instant {
    *guard.client().status.block_state.lock() = BlockState::Blocked;
    let blocked = Blocked { guard: Some(guard), until, saved: saved.into(), is_shown_to_monitors: false };
    session.modes.blocked = Some(Box::new(blocked));
    until
}
