//! One client, and the bytes that wait on either side of its socket.
//!
//! A connection that keeps up owns no buffer: it reads into its worker's and is answered from its worker's. Only what is
//! left over is kept here, on loan from the clients' share.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::handshake_log;
use super::socket::{Life, Socket};
use crate::clients::{Client, Clients, Stance, Topic};
use crate::keyspace::Db;
use crate::memory::{Budget, Buffer, set_quota_owner};
use crate::protocol::{BatchEntry, ProtocolState, StopReason};
use crate::stats::Counter;
use crate::time::Instant;

/// How often a connection that waits for memory asks again.
const RETRY: Duration = Duration::from_millis(5);

/// How long input is read and dropped after the last reply. Closing with unread input resets the connection, and the
/// client might then never see that reply.
const LINGER: Duration = Duration::from_secs(2);

/// How long a TLS handshake may take.
const HANDSHAKE: Duration = Duration::from_secs(10);

/// The least by which a connection's own input grows.
const MIN_GROWTH: usize = 4096;

/// The most that is read on trust while memory is scarce. What cannot run at once has to be kept.
const SCARCE_READ: usize = 1024;

/// When a connection next needs its worker, apart from events.
#[derive(Clone, Copy, PartialEq)]
pub enum Next {
    OnEvent,
    Again,
    At(Instant),
    Close,
}

pub struct Connection {
    pub socket: Socket,
    conversation: ProtocolState,
    unread: Buffer,
    unsent: Buffer,
    /// Where its input is in the worker's buffer during a batch, if it is there rather than in `unread`.
    shared_input: Option<Range<usize>>,
    input_is_starved: bool,
    /// Whether its last turn ended for want of memory.
    pub is_starved: bool,
    lingers_until: Option<Instant>,
}

impl Connection {
    pub fn new(socket: Socket, client: Arc<Client>, budget: &Arc<Budget>) -> Connection {
        Connection {
            socket,
            conversation: ProtocolState::new(client),
            unread: Buffer::new(budget, 0),
            unsent: Buffer::new(budget, 0),
            shared_input: None,
            input_is_starved: false,
            is_starved: false,
            lingers_until: None,
        }
    }

    pub fn client(&self) -> &Client {
        &self.conversation.client
    }

    /// Makes `words` all that the client hears before it is closed.
    pub fn dismiss(&mut self, words: &[u8]) {
        self.conversation.stop_reason = StopReason::Close;
        self.unsent.force_push(words);
    }

    /// For how long it has been silent of its own accord.
    pub fn idle(&self, now: Instant) -> Duration {
        let status = &self.client().status;
        let is_listening = status.is_subscriber() || status.subscriptions(Topic::Monitor) > 0;
        if is_listening || matches!(self.conversation.stop_reason, StopReason::Wait(_) | StopReason::Lock(_)) {
            Duration::ZERO
        } else {
            self.client().idle(now)
        }
    }

    /// Sends what was left, reads what has come, and tells whether there are requests to run.
    pub fn receive(&mut self, shared: &mut Buffer, db: &mut Db) -> bool {
        set_quota_owner(self.client().id, 0);
        self.client().conduct.set_stance(Stance::Served);
        let was_woken = self.client().take_wake();
        self.send_backlog();
        self.input_is_starved = false;
        let budget = db.budget();
        let quota = if budget.quota_overrun() > 0 { SCARCE_READ } else { shared.base_capacity() / 2 };
        match self.conversation.stop_reason {
            _ if self.client().is_killed() || self.socket.life == Life::Broken => return false,
            StopReason::Close => drop(self.socket.read(shared.room(shared.spare()))),
            StopReason::Input(needs) if needs.max(self.unread.len()) <= quota / 2 && self.may_run(budget) => {
                // Or a crowd of large requests would each leave a beginning here, until none of them had room to end.
                let known = needs.max(self.unread.len());
                let is_crowded = budget.priority_client().is_some();
                self.read_shared(shared, if is_crowded { quota.min(known + SCARCE_READ) } else { quota })
            }
            // A client that has hung up must not be handed what it waited for.
            StopReason::Wait(until) if (was_woken || until <= db.instant()) && !self.socket.readiness.hung_up => {
                self.conversation.stop_reason = StopReason::Yield;
                // Whether or not it reads its replies, since others may be queued behind it.
                return true;
            }
            StopReason::Lock(until) if was_woken || until <= db.instant() => {
                self.conversation.stop_reason = StopReason::Yield;
                return true;
            }
            StopReason::Disk(until) if was_woken || until <= db.instant() => {
                self.conversation.stop_reason = StopReason::Yield
            }
            _ if self.wants_input(budget) => self.read_own(db),
            _ => {}
        }
        self.shared_input.is_some() || self.has_request() && self.may_run(budget) || self.can_take_mail()
    }

    /// Messages stay where they are, shared with other subscribers, until the socket has room.
    fn can_take_mail(&self) -> bool {
        self.client().has_pushes()
            && self.unsent.is_empty()
            && matches!(self.conversation.stop_reason, StopReason::Input(_))
    }

    fn has_request(&self) -> bool {
        match self.conversation.stop_reason {
            StopReason::Input(needs) => self.unread.len() >= needs,
            StopReason::Yield | StopReason::Memory => true,
            StopReason::Wait(_) | StopReason::Disk(_) | StopReason::Lock(_) | StopReason::Close | StopReason::Abort => {
                false
            }
        }
    }

    /// A client that is not reading goes on being served while memory is plentiful. After that, whichever is less of
    /// its requests and its replies is what grows.
    fn may_run(&self, budget: &Budget) -> bool {
        self.unsent.is_empty() || budget.has_spare_quota() || self.unsent.len() < self.unread.len()
    }

    /// Input is read even when it cannot be run yet, since many clients write a whole pipeline before they read.
    fn wants_input(&self, budget: &Budget) -> bool {
        self.socket.has_input() && !(self.has_request() && self.may_run(budget))
    }

    fn read_shared(&mut self, shared: &mut Buffer, quota: usize) {
        let (start, kept) = (shared.len(), self.unread.len());
        let received = self.socket.read(&mut shared.room(quota)[kept..]);
        if received > 0 {
            if kept > 0 {
                shared.room(kept).copy_from_slice(&self.unread);
                self.unread.clear();
            }
            shared.advance(kept + received);
            self.shared_input = Some(start..shared.len());
        }
    }

    /// The buffer grows in proportion to what has arrived, never to what was only announced.
    fn read_own(&mut self, db: &mut Db) {
        let len = self.unread.len();
        if self.unread.spare() == 0 {
            let step = (len / 8).max(MIN_GROWTH);
            let growth = match self.conversation.stop_reason {
                StopReason::Input(needs) if needs > len + step.min(db.limits().worker_buffer() / 4) => {
                    // Each step copies what is there, so there are few while memory is plentiful.
                    (needs - len).min(len.max(MIN_GROWTH) * if db.budget().has_spare_quota() { 16 } else { 1 })
                }
                _ => step,
            };
            self.input_is_starved = db.retry(|_| self.unread.reserve_exact(growth)).is_err();
        }
        self.socket.read_onto(&mut self.unread);
        // Returns the loan if nothing came.
        self.unread.consume(0);
    }

    pub fn lane<'a>(&'a mut self, shared: &'a [u8]) -> BatchEntry<'a> {
        let input = self.shared_input.clone().map_or(&*self.unread, |range| &shared[range]);
        BatchEntry::new(&mut self.conversation, input, Some(&mut self.unsent).filter(|unsent| !unsent.is_empty()))
    }

    /// After a run: sends its replies, which start at `sent` in `output`, and keeps what is left of them and of its input.
    pub fn respond(&mut self, input: &[u8], output: &mut Buffer, sent: &mut usize, db: &mut Db) {
        set_quota_owner(self.client().id, 0);
        let replies = *sent..*sent + self.conversation.replied;
        *sent = replies.end;
        if self.conversation.stop_reason == StopReason::Abort {
            self.socket.life = Life::Broken;
            return;
        }
        self.send_backlog();
        let rest = replies.start + self.socket.write(&output[replies.clone()])..replies.end;
        // Only the last of a run can have so much, since it ends the run.
        let kept_output = if rest.len() > output.base_capacity() {
            output.consume(rest.start);
            insist(db, || output.move_into(&mut self.unsent))
        } else {
            rest.is_empty() || insist(db, || self.unsent.force_push(&output[rest.clone()]))
        };
        let consumed =
            if self.conversation.stop_reason == StopReason::Close { usize::MAX } else { self.conversation.consumed };
        let kept_input = match self.shared_input.take() {
            Some(range) => {
                consumed >= range.len() || insist(db, || self.unread.force_push(&input[range.clone()][consumed..]))
            }
            None => {
                self.unread.consume(consumed.min(self.unread.len()));
                true
            }
        };
        if !(kept_output && kept_input) {
            db.counters().add(Counter::ConnectionsShed, 1);
            tracing::warn!("dropped the client at {}: clients have no memory left", self.client().connection.peer);
            self.socket.life = Life::Broken;
        }
    }

    fn send_backlog(&mut self) {
        self.socket.flush();
        if !self.unsent.is_empty() {
            self.unsent.consume(self.socket.write(&self.unsent));
        }
    }

    /// Ends a turn.
    pub fn plan(&mut self, db: &Db, clients: &Clients) -> Next {
        let (budget, now) = (db.budget(), db.instant());
        let (halt, can_run) = (self.conversation.stop_reason, self.may_run(budget));
        let is_flushed = self.unsent.is_empty() && self.socket.is_flushed();
        let is_starved = self.input_is_starved || halt == StopReason::Memory && can_run;
        // A value that is loaded for it, only to be pushed out again while it waits, is no progress.
        let is_still_starved = self.is_starved && matches!(halt, StopReason::Disk(_) | StopReason::Lock(_));
        self.report(db, clients, is_starved || is_still_starved && self.socket.traffic == (0, 0));
        if halt == StopReason::Close || matches!(halt, StopReason::Wait(_)) && self.socket.readiness.hung_up {
            self.conversation.end_session();
        }
        let next = match (self.socket.life, halt) {
            (Life::Broken, _) => {
                if let Some(cause) = self.socket.take_handshake_failure() {
                    handshake_log::report(&self.client().connection.peer, &cause, now);
                }
                Next::Close
            }
            _ if self.socket.is_handshaking() => self.await_input(self.client().connected_at + HANDSHAKE, now),
            (Life::Drained, StopReason::Close | StopReason::Input(_)) if is_flushed && !self.has_request() => {
                Next::Close
            }
            (_, StopReason::Wait(_)) if is_flushed && self.socket.readiness.hung_up => Next::Close,
            (_, StopReason::Close) if is_flushed => self.linger(now),
            _ if halt != StopReason::Memory && self.has_request() && can_run => Next::Again,
            _ if self.can_take_mail() => Next::Again,
            _ if is_starved => Next::At(now + RETRY),
            _ if self.wants_input(budget) => Next::Again,
            (_, StopReason::Wait(until)) if until != Instant::NEVER && !self.socket.readiness.hung_up => {
                Next::At(until)
            }
            (_, StopReason::Disk(until) | StopReason::Lock(until)) if until != Instant::NEVER => Next::At(until),
            _ => Next::OnEvent,
        };
        self.client().conduct.set_stance(match next {
            // Whatever else it waits for, it could be reading.
            _ if !is_flushed => Stance::Owes,
            _ if self.is_starved => Stance::Waits,
            _ if next == Next::Again || matches!(halt, StopReason::Disk(_) | StopReason::Lock(_)) => Stance::Served,
            _ => Stance::Owes,
        });
        next
    }

    /// Publishes what the turn did, for the statistics and for whoever has to choose a client to drop.
    fn report(&mut self, db: &Db, clients: &Clients, is_starved: bool) {
        let (received, sent) = std::mem::take(&mut self.socket.traffic);
        db.counters().add(Counter::BytesReceived, received as u64);
        db.counters().add(Counter::BytesSent, sent as u64);
        let has_moved = received + sent > 0;
        let was_starved = std::mem::replace(&mut self.is_starved, is_starved);
        if has_moved || is_starved != was_starved {
            self.client().conduct.note_progress();
            if was_starved {
                clients.note_relief();
            }
        }
        // A client that the server keeps waiting is not idle.
        if has_moved || is_starved && self.unsent.is_empty() {
            self.client().set_active(db.instant());
        }
        self.unsent.trim();
        self.unsent.yield_priority();
        let is_partial =
            matches!(self.conversation.stop_reason, StopReason::Input(needs) if needs > self.unread.len() + MIN_GROWTH);
        self.client().conduct.awaits_rest_of_request.store(is_partial, Relaxed);
        self.client().input_bytes.store(self.unread.quota_bytes() + self.socket.borrowed(), Relaxed);
        self.client().output_bytes.store(self.unsent.quota_bytes(), Relaxed);
    }

    fn linger(&mut self, now: Instant) -> Next {
        let until = *self.lingers_until.get_or_insert_with(|| {
            self.socket.end_output();
            now + LINGER
        });
        self.await_input(until, now)
    }

    /// Goes on reading, and closes at `until`.
    fn await_input(&self, until: Instant, now: Instant) -> Next {
        match self.socket.life {
            Life::Open if now < until && self.socket.has_input() => Next::Again,
            Life::Open if now < until => Next::At(until),
            _ => Next::Close,
        }
    }
}

/// Keeps bytes out of the budget's margin. That may be used up for the moment, as when the program has just grown.
fn insist(db: &mut Db, mut keep: impl FnMut() -> bool) -> bool {
    keep() || {
        db.restore_margin();
        keep()
    }
}
