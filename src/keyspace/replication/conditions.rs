//! The ways in which replication affects requests, as one set of flags. A server that stands alone has none set.

use crate::error::Refusal;

bitflags::bitflags! {
    #[derive(Clone, Copy, PartialEq)]
    pub struct Conditions: u8 {
        /// Changes are added to the replication stream.
        const RECORDING = 1;
        /// A snapshot is being taken, so a key's old value has to be saved before it changes.
        const SNAPSHOT = 1 << 1;
        /// Keys expire and are evicted only when the primary says so.
        const REPLICA = 1 << 2;
        const READ_ONLY = 1 << 3;
        const NO_REPLICAS = 1 << 4;
        const PARTIAL_COPY = 1 << 5;
        const PRIMARY_DOWN = 1 << 6;
        const TOO_SMALL = 1 << 7;

        const REFUSES_READS = Self::PARTIAL_COPY.bits() | Self::PRIMARY_DOWN.bits() | Self::TOO_SMALL.bits();
        const REFUSES_WRITES = Self::REFUSES_READS.bits() | Self::READ_ONLY.bits() | Self::NO_REPLICAS.bits();
    }
}

impl Conditions {
    /// Why a request that uses the data is refused, if it is. The order is that of Redis's checks.
    pub fn refusal(self, is_write: bool) -> Option<Refusal> {
        let causes = [
            (Conditions::NO_REPLICAS, Refusal::NoReplicas),
            (Conditions::READ_ONLY, Refusal::ReadOnly),
            (Conditions::TOO_SMALL, Refusal::TooSmall),
            (Conditions::PRIMARY_DOWN, Refusal::PrimaryDown),
            (Conditions::PARTIAL_COPY, Refusal::Loading),
        ];
        let applying = self & if is_write { Conditions::REFUSES_WRITES } else { Conditions::REFUSES_READS };
        causes.into_iter().find(|&(cause, _)| applying.contains(cause)).map(|(_, refusal)| refusal)
    }
}
