//! What any thread may know of each connection, and how it wakes or ends one.

pub mod channels;
mod eviction;
mod push;
mod session_quota;
mod status;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use Ordering::{AcqRel, Acquire, Relaxed, Release};
use parking_lot::Mutex;

pub use eviction::Stance;
pub use push::{Message, PushMessage, PushQueue, Subscription, Topic};
pub use session_quota::SessionQuota;
pub use status::{BlockState, ClientStatus};

use self::eviction::{Conduct, Lookout};
use crate::time::Instant;

/// Which protocol a port speaks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    Resp,
    Memcached,
    Text,
    Binary,
    Frame,
    Typed,
}

impl Dialect {
    pub const ALL: [Dialect; 6] =
        [Dialect::Resp, Dialect::Memcached, Dialect::Text, Dialect::Binary, Dialect::Frame, Dialect::Typed];

    /// Whether it has a way to give a password.
    pub fn can_authenticate(self) -> bool {
        matches!(self, Dialect::Resp | Dialect::Memcached)
    }

    pub fn name(self) -> &'static str {
        match self {
            Dialect::Resp => "redis",
            Dialect::Memcached => "memcached",
            Dialect::Text => "text",
            Dialect::Binary => "binary",
            Dialect::Frame => "frame",
            Dialect::Typed => "typed",
        }
    }
}

/// How a worker learns that some of its clients need attention.
pub struct Notifier {
    woken: Mutex<Vec<usize>>,
    notify: Box<dyn Fn() + Send + Sync>,
    /// How often the worker has served all that was ready, and the last count at which it was asked to do so again.
    rounds: AtomicU32,
    asked_at: AtomicU32,
}

impl Notifier {
    pub fn new(notify: impl Fn() + Send + Sync + 'static) -> Notifier {
        Notifier {
            woken: Mutex::default(),
            notify: Box::new(notify),
            rounds: AtomicU32::new(0),
            asked_at: AtomicU32::new(u32::MAX),
        }
    }

    pub fn notify(&self) {
        (self.notify)();
    }

    #[inline]
    pub fn end_round(&self) {
        self.rounds.store(self.rounds.load(Relaxed).wrapping_add(1), Relaxed);
    }

    /// Sees to it that another round will end, and tells how many have.
    fn ask_for_round(&self) -> u32 {
        let rounds = self.rounds.load(Relaxed);
        if self.asked_at.swap(rounds, Relaxed) != rounds {
            self.notify();
        }
        rounds
    }

    /// One ring serves all that are woken before the worker looks.
    fn call(&self, slot: usize) {
        let mut woken = self.woken.lock();
        woken.push(slot);
        let is_first = woken.len() == 1;
        drop(woken);
        if is_first {
            self.notify();
        }
    }

    /// The slots of the clients that were woken.
    pub fn take_woken(&self) -> Vec<usize> {
        std::mem::take(&mut self.woken.lock())
    }
}

/// Where a connection comes from.
pub struct ConnectionInfo {
    pub dialect: Dialect,
    pub peer: String,
    pub local: String,
    pub descriptor: i32,
}

/// What a client has said of itself.
#[derive(Clone, Default)]
pub struct Labels {
    pub name: Box<[u8]>,
    pub library: Box<[u8]>,
    pub library_version: Box<[u8]>,
}

pub struct Client {
    pub id: u64,
    pub connection: ConnectionInfo,
    pub connected_at: Instant,
    pub labels: Mutex<Labels>,
    pub database: AtomicU8,
    pub resp_version: AtomicU8,
    /// The last command's row in the command table, or `usize::MAX`.
    pub last_command: AtomicUsize,
    /// Its place among its worker's connections.
    pub slot: AtomicUsize,
    /// The memory that its unread requests and its unsent replies take.
    pub input_bytes: AtomicUsize,
    pub output_bytes: AtomicUsize,
    /// Whether it is served in batches of its own. The others in a batch could not be answered while its script runs.
    pub runs_scripts: AtomicBool,
    /// The same for its next turn alone, because its next request has turned out to be long.
    pub needs_own_batch: AtomicBool,
    /// What is on its tabs.
    session_bytes: AtomicUsize,
    pub status: ClientStatus,
    pub push_queue: PushQueue,
    pub conduct: Conduct,
    active_at: AtomicU64,
    is_authenticated: AtomicBool,
    is_woken: AtomicBool,
    is_killed: AtomicBool,
    notifier: Arc<Notifier>,
}

impl Client {
    #[inline]
    pub fn take_need_for_own_batch(&self) -> bool {
        (self.needs_own_batch.load(Relaxed) && self.needs_own_batch.swap(false, Relaxed))
            | self.runs_scripts.load(Relaxed)
    }

    /// Has its worker look at it again. A request that waits is then run again.
    pub fn wake(&self) {
        if !self.is_woken.swap(true, AcqRel) {
            self.notifier.call(self.slot.load(Relaxed));
        }
    }

    /// Ends the wait of a blocking command, and tells whether there was one.
    pub fn unblock(&self, ending: BlockState) -> bool {
        let mut block_state = self.status.block_state.lock();
        let was_blocked = *block_state == BlockState::Blocked;
        if was_blocked {
            *block_state = ending;
            self.wake();
        }
        was_blocked
    }

    /// Whether it was woken since this was last asked.
    #[inline]
    pub fn take_wake(&self) -> bool {
        self.is_woken.load(Relaxed) && self.is_woken.swap(false, AcqRel)
    }

    /// Closes the connection without sending what is left.
    pub fn kill(&self) {
        self.is_killed.store(true, Release);
        self.push_queue.discard();
        self.wake();
    }

    #[inline]
    pub fn has_pushes(&self) -> bool {
        self.push_queue.bytes() > 0
    }

    /// Whether messages wait for it to read, rather than for its worker to get to them.
    pub fn is_behind(&self) -> bool {
        self.has_pushes() && self.output_bytes.load(Relaxed) > 0 && !self.is_killed()
    }

    pub fn is_killed(&self) -> bool {
        self.is_killed.load(Acquire)
    }

    /// Whether it has given the password, or was asked for none.
    #[inline]
    pub fn is_authenticated(&self) -> bool {
        self.is_authenticated.load(Relaxed)
    }

    pub fn set_authenticated(&self, is_authenticated: bool) {
        self.is_authenticated.store(is_authenticated, Relaxed);
    }

    /// Notes that bytes moved.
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
    by_id: Mutex<BTreeMap<u64, Arc<Client>>>,
    last_id: AtomicU64,
    lookout: Lookout,
}

impl Clients {
    pub fn add(&self, connection: ConnectionInfo, notifier: Arc<Notifier>, now: Instant) -> Arc<Client> {
        let client = Arc::new(Client {
            id: self.last_id.fetch_add(1, Relaxed) + 1,
            connection,
            connected_at: now,
            labels: Mutex::default(),
            database: AtomicU8::new(0),
            resp_version: AtomicU8::new(2),
            last_command: AtomicUsize::new(usize::MAX),
            slot: AtomicUsize::new(usize::MAX),
            input_bytes: AtomicUsize::new(0),
            output_bytes: AtomicUsize::new(0),
            runs_scripts: AtomicBool::new(false),
            needs_own_batch: AtomicBool::new(false),
            session_bytes: AtomicUsize::new(0),
            status: ClientStatus::default(),
            push_queue: PushQueue::default(),
            conduct: Conduct::default(),
            active_at: AtomicU64::new(now.0),
            is_authenticated: AtomicBool::new(false),
            is_woken: AtomicBool::new(false),
            is_killed: AtomicBool::new(false),
            notifier,
        });
        self.by_id.lock().insert(client.id, Arc::clone(&client));
        client
    }

    pub fn remove(&self, client: &Client) {
        self.by_id.lock().remove(&client.id);
    }

    pub fn get(&self, id: u64) -> Option<Arc<Client>> {
        self.by_id.lock().get(&id).cloned()
    }

    pub fn count(&self) -> usize {
        self.by_id.lock().len()
    }

    /// Those that are not on their way out, oldest first.
    pub fn all(&self) -> Vec<Arc<Client>> {
        self.by_id.lock().values().filter(|client| !client.is_killed()).cloned().collect()
    }
}
