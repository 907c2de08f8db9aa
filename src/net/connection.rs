//! One client's connection: reading its requests, sending its replies, and deciding when it next needs its worker.
//!
//! A connection that keeps up owns no buffer: it uses its worker's input and output buffers. Only what is left over
//! after a turn is kept here, and counts against the clients' share of memory.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::handshake_log;
use super::raw_socket::SocketState;
use super::replication::NewReplica;
use super::socket::Socket;
use crate::clients::{Client, Clients, PeerRole, Topic, WaitsFor};
use crate::instance::{CloseReason, Instance};
use crate::keyspace::Executor;
use crate::memory::{Budget, Buffer, set_quota_owner};
use crate::protocol::{BatchEntry, ProtocolState, StopReason};
use crate::stats::Counter;
use crate::time::Instant;

/// How often a connection that waits for memory tries again.
const RETRY_INTERVAL: Duration = Duration::from_millis(5);

/// How long input is read and dropped after the last reply. Closing with unread input resets the connection, and the
/// client might then never see that reply.
const LINGER: Duration = Duration::from_secs(2);

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// The least by which a connection's own input buffer grows.
const MIN_GROWTH: usize = 4096;

/// The most that is read ahead while memory is scarce. Requests that cannot run at once have to be buffered.
const SCARCE_READ: usize = 1024;

/// When a connection next needs its worker, unless a socket event comes first.
#[derive(Clone, Copy, PartialEq)]
pub enum NextTurn {
    OnEvent,
    Again,
    At(Instant),
    Close,
    /// The connection is a replica's, and leaves its worker for a thread of its own.
    HandOver,
}

pub struct Connection {
    pub socket: Socket,
    protocol: ProtocolState,
    unread: Buffer,
    unsent: Buffer,
    /// The range of the worker's buffer that holds the input during a batch, or `None` if the input is in `unread`.
    shared_input: Option<Range<usize>>,
    /// Whether this turn has found no memory for the connection's own buffers.
    lacks_memory: bool,
    /// Whether the connection's last turn ended for lack of memory.
    pub is_starved: bool,
    pub has_timed_out: bool,
    lingers_until: Option<Instant>,
}

impl Connection {
    pub fn new(socket: Socket, client: Arc<Client>, budget: &Arc<Budget>) -> Connection {
        Connection {
            socket,
            protocol: ProtocolState::new(client, budget),
            unread: Buffer::new(budget, 0),
            unsent: Buffer::new(budget, 0),
            shared_input: None,
            lacks_memory: false,
            is_starved: false,
            has_timed_out: false,
            lingers_until: None,
        }
    }

    pub fn client(&self) -> &Client {
        &self.protocol.client
    }

    pub fn into_replica(self: Box<Self>) -> NewReplica {
        let Connection { socket, protocol, unsent, .. } = *self;
        [&protocol.client.input_bytes, &protocol.client.output_bytes]
            .into_iter()
            .for_each(|bytes| bytes.store(0, Relaxed));
        NewReplica { socket, client: protocol.client, unsent }
    }

    /// Sends `reply` and then closes, without running any request.
    pub fn refuse(&mut self, reply: &[u8]) {
        self.protocol.stop_reason = StopReason::Close;
        self.unsent.force_push(reply);
    }

    /// For how long the client has been idle, as `timeout` counts it. Subscribers and waiting clients are never idle.
    pub fn idle(&self, now: Instant) -> Duration {
        let status = &self.client().status;
        let is_listening = status.is_subscriber() || status.subscriptions(Topic::Monitor) > 0;
        let is_waiting = matches!(self.protocol.stop_reason, StopReason::Wait(_) | StopReason::Lock(_));
        if is_listening || is_waiting || !self.protocol.held.is_empty() {
            Duration::ZERO
        } else {
            self.client().idle(now)
        }
    }

    pub fn close_reason(&self) -> CloseReason {
        if self.has_timed_out {
            CloseReason::IdleTimeout
        } else if self.client().is_killed() || self.socket.raw.state == SocketState::Broken {
            CloseReason::Error
        } else {
            CloseReason::Normal
        }
    }

    /// Starts a turn: sends leftover replies and reads new input. Returns whether the connection should join the batch.
    pub fn receive(&mut self, shared: &mut Buffer, executor: &mut Executor) -> bool {
        set_quota_owner(self.client().id, 0);
        self.client().stall.set(WaitsFor::Server);
        let was_woken = self.client().take_wake();
        self.send_backlog();
        self.lacks_memory = false;
        let budget = executor.budget();
        let read_limit = if budget.quota_overrun() > 0 { SCARCE_READ } else { shared.base_capacity() / 2 };
        let is_over = |wait_ends_at| was_woken || wait_ends_at <= executor.instant();
        match self.protocol.stop_reason {
            _ if self.client().is_killed() || self.socket.raw.state == SocketState::Broken => return false,
            StopReason::Close => drop(self.socket.read(shared.room(shared.spare()))),
            StopReason::Input(needs) if needs.max(self.unread.len()) <= read_limit / 2 && self.may_run(budget) => {
                // Read little while clients compete for memory, or partial requests would fill it until none could end.
                let known = needs.max(self.unread.len());
                let is_crowded = budget.priority_client().is_some();
                self.read_shared(shared, if is_crowded { read_limit.min(known + SCARCE_READ) } else { read_limit })
            }
            // A client that has hung up must not be handed the element that it waited for.
            StopReason::Wait(until) if is_over(until) && !self.socket.raw.readiness.hung_up => {
                self.protocol.stop_reason = StopReason::Yield;
                // Run the request even if the client is not reading, since others may be queued behind it.
                return true;
            }
            StopReason::Lock(until) if is_over(until) => {
                self.protocol.stop_reason = StopReason::Yield;
                return true;
            }
            StopReason::Disk(until) if is_over(until) => self.protocol.stop_reason = StopReason::Yield,
            _ if self.wants_input(budget) => self.read_own(executor),
            _ => {}
        }
        self.shared_input.is_some() || self.has_request() && self.may_run(budget) || self.can_take_pushes()
    }

    /// Push messages stay in their queue, shared with other subscribers, until the socket has room.
    fn can_take_pushes(&self) -> bool {
        let awaits_input = matches!(self.protocol.stop_reason, StopReason::Input(_));
        self.client().has_pushes() && self.unsent.is_empty() && awaits_input
    }

    fn has_request(&self) -> bool {
        match self.protocol.stop_reason {
            StopReason::Input(needs) => self.unread.len() >= needs,
            StopReason::Yield | StopReason::Output | StopReason::Memory => true,
            StopReason::Wait(_) | StopReason::Disk(_) | StopReason::Lock(_) => false,
            StopReason::Close | StopReason::Abort => false,
        }
    }

    /// A client that does not read its replies is still served while memory is plentiful. After that it is served only
    /// while its unsent replies are smaller than its unread requests. A reply in pieces always waits for it.
    fn may_run(&self, budget: &Budget) -> bool {
        let may_run_ahead = || {
            self.protocol.stop_reason != StopReason::Output
                && (budget.has_spare_quota() || self.unsent.len() < self.unread.len())
        };
        let has_room = self.unsent.is_empty() || may_run_ahead();
        has_room && !self.protocol.held.is_full()
    }

    /// Input is read even when it cannot be run yet, since many clients write a whole pipeline before they read.
    /// There is no need for that while the connection waits only for replicas.
    fn wants_input(&self, budget: &Budget) -> bool {
        self.socket.has_input() && !(self.has_request() && (self.may_run(budget) || self.awaits_only_replicas()))
    }

    fn awaits_only_replicas(&self) -> bool {
        !self.protocol.held.is_empty() && self.protocol.held.sendable(self.unsent.len()) == 0
    }

    fn read_shared(&mut self, shared: &mut Buffer, read_limit: usize) {
        let (start, kept) = (shared.len(), self.unread.len());
        let received = self.socket.read(&mut shared.room(read_limit)[kept..]);
        if received > 0 {
            if kept > 0 {
                shared.room(kept).copy_from_slice(&self.unread);
                self.unread.clear();
            }
            shared.advance(kept + received);
            self.shared_input = Some(start..shared.len());
        }
    }

    /// Reads into `unread`, which grows in proportion to the bytes that have arrived, never to an announced length.
    fn read_own(&mut self, executor: &mut Executor) {
        let len = self.unread.len();
        if self.unread.spare() == 0 {
            let step = (len / 8).max(MIN_GROWTH);
            let growth = match self.protocol.stop_reason {
                StopReason::Input(needs) if needs > len + step.min(executor.limits().worker_buffer() / 4) => {
                    // Growing copies the buffer, so grow in large steps while memory is plentiful.
                    (needs - len).min(len.max(MIN_GROWTH) * if executor.budget().has_spare_quota() { 16 } else { 1 })
                }
                _ => step,
            };
            self.lacks_memory = executor.with_room(|| self.unread.reserve_exact(growth)).is_err();
        }
        self.socket.read_onto(&mut self.unread);
        // This releases the buffer's quota if the buffer is still empty.
        self.unread.consume(0);
    }

    pub fn batch_entry<'a>(&'a mut self, shared: &'a [u8]) -> BatchEntry<'a> {
        let input = self.shared_input.clone().map_or(&*self.unread, |range| &shared[range]);
        BatchEntry::new(&mut self.protocol, input, Some(&mut self.unsent).filter(|unsent| !unsent.is_empty()))
    }

    /// Sends the connection's replies, which start at `sent` in `output`. Keeps unsent replies and unused input.
    pub fn respond(&mut self, input: &[u8], output: &mut Buffer, sent: &mut usize, executor: &mut Executor) {
        set_quota_owner(self.client().id, 0);
        let replies = *sent..*sent + self.protocol.replied;
        *sent = replies.end;
        if self.protocol.stop_reason == StopReason::Abort {
            self.socket.raw.state = SocketState::Broken;
            return;
        }
        self.send_backlog();
        let sendable = self.protocol.held.sendable(replies.len());
        let written = self.socket.write(&output[replies.clone()][..sendable]);
        self.protocol.held.note_sent(written);
        let rest = replies.start + written..replies.end;
        // A reply that outgrows the worker's buffer ends its batch, so this connection may take the buffer over.
        let kept_output = if rest.len() > output.base_capacity() {
            output.consume(rest.start);
            from_margin(executor, || output.move_into(&mut self.unsent))
        } else {
            rest.is_empty() || from_margin(executor, || self.unsent.force_push(&output[rest.clone()]))
        };
        let consumed = if self.protocol.stop_reason == StopReason::Close { usize::MAX } else { self.protocol.consumed };
        let kept_input = match self.shared_input.take() {
            Some(range) => {
                consumed >= range.len()
                    || from_margin(executor, || self.unread.force_push(&input[range.clone()][consumed..]))
            }
            None => {
                self.unread.consume(consumed.min(self.unread.len()));
                true
            }
        };
        if !(kept_output && kept_input) {
            executor.counters().add(Counter::ConnectionsShed, 1);
            tracing::warn!("dropped the client at {}: clients have no memory left", self.client().connection.peer);
            self.socket.raw.state = SocketState::Broken;
        }
    }

    fn send_backlog(&mut self) {
        self.socket.flush();
        if let sendable @ 1.. = self.protocol.held.sendable(self.unsent.len()) {
            let written = self.socket.write(&self.unsent[..sendable]);
            self.protocol.held.note_sent(written);
            self.unsent.consume(written);
        }
    }

    pub fn end_turn(&mut self, executor: &mut Executor, instance: &Instance) -> NextTurn {
        if self.protocol.held.is_empty() || self.socket.raw.state == SocketState::Broken || self.client().is_killed() {
            self.next_turn(executor, &instance.clients)
        } else {
            self.end_turn_with_held_writes(executor, instance)
        }
    }

    /// Sends the replies that replicas have confirmed, and has the connection served again when the others time out.
    #[inline(never)]
    fn end_turn_with_held_writes(&mut self, executor: &mut Executor, instance: &Instance) -> NextTurn {
        let outcome = self.protocol.release_writes(&mut self.unsent, instance, executor);
        self.send_backlog();
        self.lacks_memory |= outcome.is_err();
        let deadline = outcome.ok().filter(|&deadline| deadline != Instant::NEVER);
        match (self.next_turn(executor, &instance.clients), deadline) {
            (NextTurn::OnEvent, Some(deadline)) => NextTurn::At(deadline),
            (NextTurn::At(time), Some(deadline)) => NextTurn::At(time.min(deadline)),
            (next, _) => next,
        }
    }

    fn next_turn(&mut self, executor: &Executor, clients: &Clients) -> NextTurn {
        let (budget, now, is_holding) = (executor.budget(), executor.instant(), !self.protocol.held.is_empty());
        let (reason, can_run) = (self.protocol.stop_reason, self.may_run(budget));
        let awaits_disk_or_lock = matches!(reason, StopReason::Disk(_) | StopReason::Lock(_));
        let is_flushed = self.unsent.is_empty() && !is_holding && self.socket.is_flushed();
        let is_starved = self.lacks_memory || reason == StopReason::Memory && can_run;
        // Loading a value that is evicted again while the client waits does not count as progress.
        let is_still_starved = self.is_starved && awaits_disk_or_lock;
        self.publish_turn(executor, clients, is_starved || is_still_starved && self.socket.raw.traffic == (0, 0));
        let hung_up = self.socket.raw.readiness.hung_up;
        if reason == StopReason::Close || matches!(reason, StopReason::Wait(_)) && hung_up {
            self.protocol.end_session();
        }
        let next = match (self.socket.raw.state, reason) {
            (SocketState::Broken, _) => {
                if let Some(cause) = self.socket.take_handshake_failure() {
                    handshake_log::report(&self.client().connection.peer, &cause, now);
                }
                NextTurn::Close
            }
            (_, StopReason::Close) if self.client().status.peer_role() == PeerRole::Replica && !is_holding => {
                NextTurn::HandOver
            }
            _ if self.socket.is_handshaking() => self.await_input(self.client().connected_at + HANDSHAKE_TIMEOUT, now),
            (SocketState::Drained, StopReason::Close | StopReason::Input(_)) if is_flushed && !self.has_request() => {
                NextTurn::Close
            }
            (_, StopReason::Wait(_)) if is_flushed && hung_up => NextTurn::Close,
            (_, StopReason::Close) if is_flushed => self.linger(now),
            _ if reason != StopReason::Memory && self.has_request() && can_run => NextTurn::Again,
            _ if self.can_take_pushes() => NextTurn::Again,
            _ if is_starved => NextTurn::At(now + RETRY_INTERVAL),
            _ if self.wants_input(budget) => NextTurn::Again,
            (_, StopReason::Wait(until)) if until != Instant::NEVER && !hung_up => NextTurn::At(until),
            (_, StopReason::Disk(until) | StopReason::Lock(until)) if until != Instant::NEVER => NextTurn::At(until),
            _ => NextTurn::OnEvent,
        };
        self.client().stall.set(match next {
            _ if self.awaits_only_replicas() && !self.is_starved => WaitsFor::Server,
            // A client with replies to read holds the server up, whatever else it waits for.
            _ if !is_flushed => WaitsFor::Client,
            _ if self.is_starved => WaitsFor::Memory,
            _ if next == NextTurn::Again || awaits_disk_or_lock => WaitsFor::Server,
            _ => WaitsFor::Client,
        });
        next
    }

    /// Publishes the turn's traffic and buffer sizes, for the statistics and for client eviction.
    fn publish_turn(&mut self, executor: &Executor, clients: &Clients, is_starved: bool) {
        let (received, sent) = std::mem::take(&mut self.socket.raw.traffic);
        executor.counters().add(Counter::BytesReceived, received as u64);
        executor.counters().add(Counter::BytesSent, sent as u64);
        self.client().totals.received.add(received);
        self.client().totals.sent.add(sent);
        let has_moved = received + sent > 0;
        let was_starved = std::mem::replace(&mut self.is_starved, is_starved);
        if has_moved || is_starved != was_starved {
            self.client().stall.note_progress();
            if was_starved {
                clients.note_waiter_progress();
            }
        }
        // A client that the server keeps waiting is not idle.
        if has_moved || is_starved && self.unsent.is_empty() {
            self.client().set_active(executor.instant());
        }
        self.unsent.trim();
        self.unsent.yield_priority();
        let is_partial =
            matches!(self.protocol.stop_reason, StopReason::Input(needs) if needs > self.unread.len() + MIN_GROWTH);
        self.client().stall.awaits_rest_of_request.store(is_partial, Relaxed);
        self.client().input_bytes.store(self.unread.quota_bytes() + self.socket.quota_bytes(), Relaxed);
        self.client().output_bytes.store(self.unsent.quota_bytes() + self.protocol.held.quota_bytes(), Relaxed);
    }

    fn linger(&mut self, now: Instant) -> NextTurn {
        let until = *self.lingers_until.get_or_insert_with(|| {
            self.socket.end_output();
            now + LINGER
        });
        self.await_input(until, now)
    }

    /// Keeps reading until `until`, and then closes.
    fn await_input(&self, until: Instant, now: Instant) -> NextTurn {
        match self.socket.raw.state {
            SocketState::Open if now < until && self.socket.has_input() => NextTurn::Again,
            SocketState::Open if now < until => NextTurn::At(until),
            _ => NextTurn::Close,
        }
    }
}

/// Calls `keep`, which allocates from the budget's safety margin. If the margin is used up, as when the program has
/// just grown, this restores it and tries once more.
fn from_margin(executor: &mut Executor, mut keep: impl FnMut() -> bool) -> bool {
    keep() || {
        executor.restore_margin();
        keep()
    }
}
