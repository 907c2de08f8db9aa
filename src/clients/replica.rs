//! What a connection says of itself on its way to becoming a replica, and which end of a link it is.

use crate::config::{ClusterNode, DumpTarget};
use crate::history::{Offset, ReplicationId};

#[derive(Clone, Copy, Default, PartialEq)]
pub enum PeerRole {
    #[default]
    Client,
    /// It has asked for a sync, and a thread of its own serves it from then on.
    Replica,
    /// It is this server's link to its primary.
    Primary,
}

/// What `REPLCONF` and then `PSYNC` or `SYNC` have said.
#[derive(Clone, Default)]
pub struct ReplicaOptions {
    /// Where the replica's own clients can reach it.
    pub host: Option<String>,
    pub port: u16,
    pub cluster_node: Option<ClusterNode>,
    /// Whether it takes a dump that ends in a mark, instead of one whose length is known ahead.
    pub takes_end_mark: bool,
    /// Whether it takes the stream between the keys of a dump, as only Larder does.
    pub takes_interleaved: bool,
    /// Whether it has told its version, as Valkey does and Redis does not.
    pub has_told_version: bool,
    pub wants_dump_only: bool,
    /// Set if it wants a dump without keys, as `redis-cli --functions-rdb` does.
    pub filter: Option<DumpFilter>,
    /// Whether it said `PSYNC`. After `SYNC` it gets no offset, and acknowledges nothing.
    pub counts_offsets: bool,
    /// The place that its copy stands at, if it has one.
    pub resumes_from: Option<(ReplicationId, Offset)>,
}

impl ReplicaOptions {
    /// The server that the replica's snapshot is written for. Only `dump-target` can tell that it is an old one.
    pub fn dump_target(&self, setting: DumpTarget) -> DumpTarget {
        match setting {
            // Larder reads every form, and this one leaves nothing out.
            _ if self.takes_interleaved => DumpTarget::Redis88,
            DumpTarget::Redis70 => setting,
            _ if self.has_told_version => DumpTarget::Valkey91,
            _ => DumpTarget::Redis88,
        }
    }
}

#[derive(Clone, Copy)]
pub struct DumpFilter {
    pub keeps_libraries: bool,
}

/// The capability with which a replica sets `takes_interleaved`. Redis ignores those that it does not know.
pub const INTERLEAVED_CAPABILITY: &str = "larder-interleaved";
