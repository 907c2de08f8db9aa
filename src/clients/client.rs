//! The part of a connection that any thread may see, wake or kill, and the list of all connections.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::stall::StallTracker;
use super::{BlockState, ClientStatus, Dialect, Login, Notifier, PushQueue};
use crate::time::Instant;

#[derive(Default)]
pub struct ConnectionInfo {
    pub dialect: Dialect,
    pub peer: String,
    pub local: String,
    pub descriptor: i32,
}

/// The labels that `CLIENT SETNAME` and `CLIENT SETINFO` set.
#[derive(Clone, Default)]
pub struct Labels {
    pub name: Box<[u8]>,
    pub library: Box<[u8]>,
    pub library_version: Box<[u8]>,
}

/// What a connection has done since it was opened.
#[derive(Default)]
pub struct Totals {
    pub received: Tally,
    pub sent: Tally,
    pub requests: Tally,
}

/// A count that only the client's own thread raises, so that needs no atomic addition.
#[derive(Default)]
pub struct Tally(AtomicU64);

impl Tally {
    #[inline]
    pub fn add(&self, amount: usize) {
        self.0.store(self.get() + amount as u64, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct Client {
    pub id: u64,
    pub connection: ConnectionInfo,
    pub connected_at: Instant,
    pub labels: Mutex<Labels>,
    pub database: AtomicU16,
    pub resp_version: AtomicU8,
    /// The last command's row in the command table, or `usize::MAX` before the first command.
    pub last_command: AtomicUsize,
    /// The connection's key in its worker's reactor.
    pub slot: AtomicUsize,
    /// The memory that the client's unread requests and unsent replies take.
    pub input_bytes: AtomicUsize,
    pub output_bytes: AtomicUsize,
    pub totals: Totals,
    /// A client that runs scripts is always served alone, since a script would delay the replies of a whole batch.
    pub runs_scripts: AtomicBool,
    /// The client is served alone for one turn, because its next request has turned out to be long.
    pub needs_own_batch: AtomicBool,
    /// The sum of the client's session quotas.
    pub(super) session_bytes: AtomicUsize,
    pub status: ClientStatus,
    pub push_queue: PushQueue,
    pub login: Login,
    pub stall: StallTracker,
    active_at: AtomicU64,
    is_woken: AtomicBool,
    is_killed: AtomicBool,
    pub(super) notifier: Arc<Notifier>,
}

impl ConnectionInfo {
    /// Whether the client is on this host. A peer without an IP address has come through a Unix socket.
    pub fn is_local(&self) -> bool {
        self.peer.parse::<SocketAddr>().ok().is_none_or(|peer| peer.ip().to_canonical().is_loopback())
    }
}

impl Client {
    #[inline]
    pub fn take_need_for_own_batch(&self) -> bool {
        (self.needs_own_batch.load(Relaxed) && self.needs_own_batch.swap(false, Relaxed))
            | self.runs_scripts.load(Relaxed)
    }

    /// Has the client's worker serve it again. A request that was waiting is then retried.
    pub fn wake(&self) {
        if !self.is_woken.swap(true, AcqRel) {
            self.notifier.wake_client(self.slot.load(Relaxed));
        }
    }

    /// Wakes the client's worker from its poll, for a request of this client that is still running there.
    pub fn wake_worker(&self) {
        self.notifier.notify();
    }

    /// Ends the wait of a blocking command, and returns whether the client was in one.
    pub fn unblock(&self, ending: BlockState) -> bool {
        let mut block_state = self.status.block_state.lock();
        let was_blocked = *block_state == BlockState::Blocked;
        if was_blocked {
            *block_state = ending;
            self.wake();
        }
        was_blocked
    }

    /// Returns whether the client was woken since the last call.
    #[inline]
    pub fn take_wake(&self) -> bool {
        self.is_woken.load(Relaxed) && self.is_woken.swap(false, AcqRel)
    }

    /// Closes the connection and discards its unsent replies and push messages.
    pub fn kill(&self) {
        self.is_killed.store(true, Release);
        self.push_queue.deliver(|_| true);
        self.wake();
    }

    #[inline]
    pub fn has_pushes(&self) -> bool {
        self.push_queue.bytes() > 0
    }

    /// Whether push messages are queued because the client is not reading, rather than because its worker is busy.
    pub fn is_behind(&self) -> bool {
        self.has_pushes() && self.output_bytes.load(Relaxed) > 0 && !self.is_killed()
    }

    pub fn is_killed(&self) -> bool {
        self.is_killed.load(Acquire)
    }

    /// Whether the client has given the password, or needs none.
    #[inline]
    pub fn is_authenticated(&self) -> bool {
        self.login.is_authenticated()
    }

    pub fn set_active(&self, now: Instant) {
        self.active_at.store(now.0, Relaxed);
    }

    pub fn idle(&self, now: Instant) -> Duration {
        now.since(Instant(self.active_at.load(Relaxed)))
    }

    pub fn buffer_bytes(&self) -> usize {
        self.input_bytes.load(Relaxed) + self.output_bytes.load(Relaxed) + self.push_queue.bytes()
    }

    pub fn total_bytes(&self) -> usize {
        self.buffer_bytes() + self.session_bytes.load(Relaxed)
    }
}

#[derive(Default)]
pub struct Clients {
    pub(super) by_id: Mutex<BTreeMap<u64, Arc<Client>>>,
    /// The sockets on which the server accepts connections. They have no peer.
    pub listeners: OnceLock<Vec<ConnectionInfo>>,
    last_id: AtomicU64,
    /// When the last check for clients to evict was made.
    pub(super) last_check: AtomicU64,
    /// How many checks have passed since any client that waited for memory made progress.
    pub(super) stuck_checks: AtomicU32,
}

impl Clients {
    pub fn add(&self, connection: ConnectionInfo, notifier: Arc<Notifier>, now: Instant) -> Arc<Client> {
        let client = Arc::new(Client {
            id: self.last_id.fetch_add(1, Relaxed) + 1,
            connection,
            connected_at: now,
            resp_version: AtomicU8::new(2),
            last_command: AtomicUsize::new(usize::MAX),
            slot: AtomicUsize::new(usize::MAX),
            active_at: AtomicU64::new(now.0),
            notifier,
            ..Client::default()
        });
        self.by_id.lock().insert(client.id, Arc::clone(&client));
        client
    }

    /// Others may still hold the client, so it is marked as killed to keep them from queueing messages for it.
    pub fn remove(&self, client: &Client) {
        client.is_killed.store(true, Release);
        self.by_id.lock().remove(&client.id);
    }

    pub fn get(&self, id: u64) -> Option<Arc<Client>> {
        self.by_id.lock().get(&id).cloned()
    }

    pub fn count(&self) -> usize {
        self.by_id.lock().len()
    }

    /// Oldest first. A killed client may still be running a script, or the rest of its batch.
    pub fn all_including_killed(&self) -> Vec<Arc<Client>> {
        self.by_id.lock().values().cloned().collect()
    }

    /// The clients that have not been killed, oldest first.
    pub fn all(&self) -> Vec<Arc<Client>> {
        self.by_id.lock().values().filter(|client| !client.is_killed()).cloned().collect()
    }
}
