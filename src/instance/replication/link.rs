//! A replica's link to its primary, as other threads see it. It lasts from one `REPLICAOF` to the next.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use crate::clients::Notifier;
use crate::config::{ClusterNode, PrimaryAddress};
use crate::keyspace::Epoch;
use crate::time::Instant;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum LinkState {
    /// It is waiting to connect, or to connect again.
    #[default]
    Waiting,
    Connecting,
    Handshake,
    /// A full sync is being received or loaded.
    Syncing,
    Connected,
}

impl LinkState {
    /// The name that `ROLE` gives.
    pub fn name(self) -> &'static str {
        ["connect", "connecting", "handshake", "sync", "connected"][self as usize]
    }
}

#[derive(Clone, Default)]
pub struct LinkStatus {
    pub state: LinkState,
    /// When the link was last up, if it has ever been.
    pub down_since: Option<Instant>,
    pub received_at: Instant,
    /// Why the last attempt failed. It is cleared when the link is up again.
    pub error: Option<String>,
    /// Whether the stream has stopped because the primary's data does not fit.
    pub is_too_small: bool,
    /// How many bytes of the running full sync have arrived, and how many there are if the primary has said so.
    pub sync_bytes: u64,
    pub sync_total_bytes: Option<u64>,
    /// The same for the keys that have been loaded.
    pub sync_keys: u64,
    pub sync_total_keys: Option<u64>,
    /// Whether `REPLICAOF` has named this primary since the link was last up, and so has asked for its data.
    pub is_requested: bool,
    /// Where the primary has said that cluster clients reach it.
    pub primary_node: Option<ClusterNode>,
}

pub struct Link {
    pub address: PrimaryAddress,
    pub epoch: Epoch,
    status: Mutex<LinkStatus>,
    is_cancelled: AtomicBool,
    notifier: Mutex<Arc<Notifier>>,
}

impl Link {
    pub fn new(address: PrimaryAddress, epoch: Epoch) -> Link {
        Link { address, epoch, status: Mutex::default(), is_cancelled: false.into(), notifier: Mutex::default() }
    }

    pub fn status(&self) -> MutexGuard<'_, LinkStatus> {
        self.status.lock()
    }

    pub fn is_up(&self) -> bool {
        self.status().state == LinkState::Connected
    }

    /// Has the link's thread end.
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
        self.notifier.lock().notify();
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Relaxed)
    }

    /// Says how the link's thread can be woken.
    pub fn set_notifier(&self, notifier: Arc<Notifier>) {
        *self.notifier.lock() = notifier;
    }
}
