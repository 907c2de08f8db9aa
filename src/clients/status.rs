//! The state of a client's blocking command, transaction, subscriptions and tracking, as other threads see and change it.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::Topic;
use super::replica::{PeerRole, ReplicaOptions};

#[derive(Clone, Copy, Default, PartialEq)]
pub enum BlockState {
    #[default]
    NotBlocked,
    Blocked,
    /// `CLIENT UNBLOCK` has ended the wait, as a timeout or with an error.
    TimedOut,
    Interrupted,
    /// The server has become a replica.
    Demoted,
}

/// Which keys a client with a cache of its own hears of.
#[derive(Clone, Copy, PartialEq)]
pub enum TrackingMode {
    EveryRead,
    /// Only those that it reads right after `CLIENT CACHING yes`.
    OptIn,
    /// All that it reads, except right after `CLIENT CACHING no`.
    OptOut,
    /// All that begin with one of its prefixes, whether or not it has read them.
    Broadcast,
}

#[derive(Clone, Copy)]
pub struct TrackingOptions {
    pub mode: TrackingMode,
    pub skips_own_changes: bool,
    /// The id of the connection that gets the invalidations instead.
    pub redirect: Option<u64>,
}

#[derive(Default)]
pub struct ClientStatus {
    pub block_state: Mutex<BlockState>,
    /// A watched key has changed. The locks of the watched keys' shards order this flag with `EXEC`.
    pub is_watch_dirty: AtomicBool,
    /// 0 outside a transaction, and otherwise 1 more than the number of queued commands.
    queued: AtomicUsize,
    subscriptions: [AtomicUsize; Topic::ALL.len()],
    /// Set by `CLIENT NO-EVICT`: the client is the last to be evicted for memory.
    pub no_evict: AtomicBool,
    pub no_touch: AtomicBool,
    /// Whether `READONLY` is in force.
    pub reads_replica: AtomicBool,
    /// Set by `CLIENT CAPA redirect`: a replica answers with its primary's address.
    pub follows_redirects: AtomicBool,
    pub watched_keys: AtomicUsize,
    /// The lines that a client of memcached's `watch` has lost, and has not been told of yet.
    pub(super) skipped_lines: AtomicU64,
    pub replica_options: Mutex<Option<Box<ReplicaOptions>>>,
    pub tracking: Mutex<Option<TrackingOptions>>,
    /// An invalidation has found that the connection which should get it is closed.
    pub is_redirect_broken: AtomicBool,
    peer_role: AtomicU8,
}

impl ClientStatus {
    #[inline]
    pub fn peer_role(&self) -> PeerRole {
        [PeerRole::Client, PeerRole::Replica, PeerRole::Primary][usize::from(self.peer_role.load(Relaxed))]
    }

    pub fn set_peer_role(&self, role: PeerRole) {
        self.peer_role.store(role as u8, Relaxed);
    }

    /// How many commands are queued, if a transaction is open.
    pub fn queued(&self) -> Option<usize> {
        self.queued.load(Relaxed).checked_sub(1)
    }

    pub fn set_queued(&self, count: Option<usize>) {
        self.queued.store(count.map_or(0, |count| count + 1), Relaxed);
    }

    pub fn subscriptions(&self, topic: Topic) -> usize {
        self.subscriptions[topic as usize].load(Relaxed)
    }

    pub fn set_subscriptions(&self, topic: Topic, count: usize) {
        self.subscriptions[topic as usize].store(count, Relaxed);
    }

    pub fn is_subscriber(&self) -> bool {
        [Topic::Channel, Topic::Pattern, Topic::Shard].into_iter().any(|topic| self.subscriptions(topic) > 0)
    }

    /// The id that invalidations are redirected to. It is 0 if there is none, and -1 if tracking is off.
    pub fn redirect(&self) -> i64 {
        self.tracking.lock().map_or(-1, |options| options.redirect.unwrap_or(0) as i64)
    }

    /// The `flags` field of `CLIENT LIST`.
    pub fn flags(&self) -> String {
        let tracking_mode = self.tracking.lock().map(|options| options.mode);
        let flags = [
            ('O', self.subscriptions(Topic::Monitor) > 0),
            ('S', self.peer_role() == PeerRole::Replica),
            ('M', self.peer_role() == PeerRole::Primary),
            ('P', self.is_subscriber()),
            ('x', self.queued().is_some()),
            ('b', self.is_blocked()),
            ('t', tracking_mode.is_some()),
            ('R', self.is_redirect_broken.load(Relaxed)),
            ('B', tracking_mode == Some(TrackingMode::Broadcast)),
            ('d', self.watched_keys.load(Relaxed) > 0 && self.is_watch_dirty.load(Relaxed)),
            ('r', self.reads_replica.load(Relaxed)),
            ('e', self.no_evict.load(Relaxed)),
            ('T', self.no_touch.load(Relaxed)),
        ];
        let letters: String = flags.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
        if letters.is_empty() { "N".into() } else { letters }
    }

    /// The letters of what `CLIENT CAPA` has declared.
    pub fn capabilities(&self) -> &'static str {
        if self.follows_redirects.load(Relaxed) { "r" } else { "" }
    }

    pub fn is_blocked(&self) -> bool {
        *self.block_state.lock() == BlockState::Blocked
    }
}
