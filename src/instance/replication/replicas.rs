//! The replicas of this server: those that are connected, those that may come back, and who waits for them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::acknowledgements::Acknowledgements;
use super::replica::{Replica, ReplicaState, ReplicaStatus};
use crate::clients::Client;
use crate::config::PrimaryAddress;
use crate::history::Offset;
use crate::keyspace::Epoch;
use crate::memory::Limits;
use crate::time::Instant;

/// How many replicas that are away are remembered.
const MAX_ABSENT: usize = 64;

impl Limits {
    /// Each replica has a thread, and some hundred kilobytes of buffers.
    pub fn max_replicas(self) -> usize {
        (self.memory >> 23).clamp(4, 64)
    }
}

/// A replica that may come back, and the offset from which it would resume.
struct Absent {
    /// `None` stands for the replicas of an earlier process or another primary, which this one has never seen.
    address: Option<PrimaryAddress>,
    offset: Offset,
    since: Instant,
}

#[derive(Default)]
pub struct Replicas {
    connected: Mutex<Vec<Arc<Replica>>>,
    absent: Mutex<VecDeque<Absent>>,
    /// The clients to wake at the next acknowledgement, by their ids.
    waiters: Mutex<BTreeMap<u64, Arc<Client>>>,
    at_demotion: Mutex<(Epoch, Acknowledgements)>,
}

impl Replicas {
    /// The connected replicas, oldest first.
    pub fn all(&self) -> Vec<Arc<Replica>> {
        self.connected.lock().iter().filter(|replica| !replica.client.is_killed()).cloned().collect()
    }

    /// How many replicas are online and pass `test`.
    pub fn count_online(&self, test: impl Fn(&ReplicaStatus) -> bool) -> usize {
        online(&self.connected.lock()).filter(test).count()
    }

    pub fn acknowledgements(&self) -> Acknowledgements {
        Acknowledgements::of(online(&self.connected.lock()))
    }

    /// Call this just before a primary becomes a replica. Later acknowledgements may be of another primary's writes.
    pub fn end_epoch(&self, epoch: Epoch) {
        *self.at_demotion.lock() = (epoch, self.acknowledgements());
    }

    /// What had been acknowledged when `epoch` ended. Only the last epoch as a primary is remembered.
    pub fn final_acknowledgements(&self, epoch: Epoch) -> Acknowledgements {
        let (ended, acks) = &*self.at_demotion.lock();
        if *ended == epoch { acks.clone() } else { Acknowledgements::default() }.into_final()
    }

    /// Returns false if there are `most` already.
    pub fn add(&self, replica: &Arc<Replica>, most: usize) -> bool {
        let mut connected = self.connected.lock();
        (connected.len() < most).then(|| connected.push(Arc::clone(replica))).is_some()
    }

    /// A replica that has connected again needs nothing kept for its absence.
    pub fn note_return(&self, replica: &Replica) {
        self.absent.lock().retain(|absent| absent.address.as_ref() != Some(&replica.address));
    }

    pub fn remove(&self, replica: &Arc<Replica>, now: Instant) {
        let status = *replica.status();
        if replica.acknowledges && status.state == ReplicaState::Online {
            self.expect(Some(replica.address.clone()), status.acked_on_disk_or_applied(), now);
        }
        self.connected.lock().retain(|other| !Arc::ptr_eq(other, replica));
    }

    /// Has the backlog on disk kept from `offset` on, for a replica that is not connected.
    pub fn expect(&self, address: Option<PrimaryAddress>, offset: Offset, now: Instant) {
        let mut absent = self.absent.lock();
        if absent.len() == MAX_ABSENT {
            absent.pop_front();
        }
        absent.push_back(Absent { address, offset, since: now });
    }

    /// The lowest offset from which any replica may resume. Those that have been away for `patience` are forgotten.
    pub fn first_wanted(&self, patience: Duration, now: Instant) -> Offset {
        let online = self.all().into_iter().filter(|replica| replica.acknowledges).map(|replica| *replica.status());
        let online = online.filter(|it| it.state == ReplicaState::Online).map(|it| it.acked_on_disk_or_applied());
        let mut absent = self.absent.lock();
        absent.retain(|absent| now.since(absent.since) < patience);
        online.chain(absent.iter().map(|absent| absent.offset)).min().unwrap_or(Offset::MAX)
    }

    /// Has `client` woken at the next acknowledgement. Call this before looking at the acknowledgements so far.
    pub fn wake_on_ack(&self, client: &Arc<Client>) {
        self.waiters.lock().entry(client.id).or_insert_with(|| Arc::clone(client));
    }

    pub fn wake_waiters(&self) {
        let waiters = std::mem::take(&mut *self.waiters.lock());
        waiters.values().for_each(|client| client.wake());
    }
}

fn online(connected: &[Arc<Replica>]) -> impl Iterator<Item = ReplicaStatus> {
    let counted = connected.iter().filter(|replica| replica.acknowledges && !replica.client.is_killed());
    counted.map(|replica| *replica.status()).filter(|status| status.state == ReplicaState::Online)
}
