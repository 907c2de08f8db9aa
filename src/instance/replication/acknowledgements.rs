//! How much of the stream the replicas had acknowledged at one moment.

use smallvec::SmallVec;

use super::replica::ReplicaStatus;
use crate::history::Offset;

#[derive(Clone, Default)]
pub struct Acknowledgements {
    replicas: SmallVec<[ReplicaStatus; 4]>,
    is_final: bool,
}

impl Acknowledgements {
    pub(super) fn of(replicas: impl Iterator<Item = ReplicaStatus>) -> Acknowledgements {
        Acknowledgements { replicas: replicas.collect(), is_final: false }
    }

    pub(super) fn into_final(self) -> Acknowledgements {
        Acknowledgements { is_final: true, ..self }
    }

    /// Whether no more can come, because the server has stopped being the primary that made the writes.
    pub fn is_final(&self) -> bool {
        self.is_final
    }

    /// How many replicas have applied the stream up to `offset`.
    pub fn applied(&self, offset: Offset) -> usize {
        self.replicas.iter().filter(|replica| replica.acked >= offset).count()
    }

    /// How many have synced that much to their disks. A replica without a disk stays at 0, and never counts.
    pub fn on_disk(&self, offset: Offset) -> usize {
        self.replicas.iter().filter(|replica| replica.acked_on_disk >= offset.max(1)).count()
    }
}
