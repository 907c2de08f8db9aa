//! One connected replica, as other threads see it. The thread that serves it keeps this up to date.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use crate::clients::Client;
use crate::config::{ClusterNode, PrimaryAddress};
use crate::history::Offset;
use crate::time::Instant;

#[derive(Clone, Copy, PartialEq)]
pub enum ReplicaState {
    /// Its request has not been answered yet.
    Starting,
    /// It is receiving or loading a snapshot.
    Syncing,
    Online,
}

impl ReplicaState {
    /// The name that `INFO` gives.
    pub fn name(self) -> &'static str {
        ["wait_bgsave", "send_bulk", "online"][self as usize]
    }
}

#[derive(Clone, Copy)]
pub struct ReplicaStatus {
    pub state: ReplicaState,
    /// How much of the stream it has applied, and how much of that is synced to its disk.
    pub acked: Offset,
    pub acked_on_disk: Offset,
    pub acked_at: Instant,
    /// How much of its snapshot has been sent, from 0 to 1.
    pub share_sent: f64,
}

impl ReplicaStatus {
    /// Where the replica would resume even after a power cut, if it has a disk.
    pub(super) fn acked_on_disk_or_applied(&self) -> Offset {
        if self.acked_on_disk > 0 { self.acked_on_disk } else { self.acked }
    }
}

pub struct Replica {
    pub client: Arc<Client>,
    /// Where its own clients reach it, and so where it would be the primary.
    pub address: PrimaryAddress,
    /// False for a client that only downloads a snapshot, or that acknowledges nothing.
    pub acknowledges: bool,
    pub cluster_node: Option<ClusterNode>,
    status: Mutex<ReplicaStatus>,
}

impl Replica {
    pub fn new(client: Arc<Client>, address: PrimaryAddress, acknowledges: bool, now: Instant) -> Replica {
        let state = ReplicaState::Starting;
        let status = ReplicaStatus { state, acked: 0, acked_on_disk: 0, acked_at: now, share_sent: 0.0 };
        Replica { client, address, acknowledges, cluster_node: None, status: Mutex::new(status) }
    }

    pub fn status(&self) -> MutexGuard<'_, ReplicaStatus> {
        self.status.lock()
    }
}
