//! What the threads of a server know of its primary and its replicas. `net/replication/` has the links themselves.

mod acknowledgements;
mod link;
mod replica;
mod replicas;
mod sync_policy;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

pub use acknowledgements::Acknowledgements;
pub use link::{Link, LinkState};
pub use replica::{Replica, ReplicaState};
pub use replicas::Replicas;
use sync_policy::SyncPolicy;

use crate::config::{PrimaryAddress, Settings};
use crate::time::Instant;

/// A `FAILOVER` that is under way.
#[derive(Clone)]
pub struct Failover {
    /// `None` stands for the first replica that catches up.
    pub target: Option<PrimaryAddress>,
    pub began_at: Instant,
    pub deadline: Instant,
    /// Whether the target takes over at the deadline even if it has not caught up.
    pub is_forced: bool,
    /// Whether this server has become a replica, and is asking the target to take over.
    pub has_switched: bool,
}

#[derive(Default)]
pub struct Replication {
    pub replicas: Replicas,
    pub sync_policy: SyncPolicy,
    pub failover: Mutex<Option<Failover>>,
    link: Mutex<Option<Arc<Link>>>,
    /// Whether a full sync is being loaded from the data directory. The old data is gone, so it must not be stopped.
    is_installing: AtomicBool,
    /// Held while the keyspace's conditions are worked out, so that an older result cannot overwrite a newer one.
    pub(super) refreshing: Mutex<()>,
    has_news: Mutex<bool>,
    news: Condvar,
}

impl Replication {
    pub fn new(settings: &Settings) -> Replication {
        let replication = Replication::default();
        replication.sync_policy.configure(settings);
        replication
    }

    /// The link to the primary, if the server is a replica.
    pub fn link(&self) -> Option<Arc<Link>> {
        self.link.lock().clone()
    }

    pub(super) fn replace_link(&self, link: Option<Link>) {
        std::mem::replace(&mut *self.link.lock(), link.map(Arc::new)).inspect(|old| old.cancel());
        self.wake_supervisor();
    }

    pub fn is_installing(&self) -> bool {
        self.is_installing.load(Relaxed)
    }

    pub fn set_installing(&self, is_installing: bool) {
        self.is_installing.store(is_installing, Relaxed);
    }

    /// The supervisor is the thread that starts the links' threads and does the periodic work of replication.
    pub fn wake_supervisor(&self) {
        *self.has_news.lock() = true;
        self.news.notify_one();
    }

    pub fn wait_for_news(&self, at_most: Option<Duration>) {
        let mut has_news = self.has_news.lock();
        match at_most {
            Some(timeout) => _ = self.news.wait_while_for(&mut has_news, |has_news| !*has_news, timeout),
            None => self.news.wait_while(&mut has_news, |has_news| !*has_news),
        }
        *has_news = false;
    }
}
