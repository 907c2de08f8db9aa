//! A primary and its replicas as a cluster client sees them: one shard that has every slot.

use super::Instance;
use super::replication::{Link, Replica, ReplicaState};
use crate::clients::Client;
use crate::config::ClusterNode;
use crate::history::Offset;

pub struct Member {
    pub node: ClusterNode,
    pub is_myself: bool,
    pub offset: Offset,
    /// Whether it can serve reads, as far as this server knows.
    pub is_online: bool,
}

impl Instance {
    pub fn is_cluster(&self) -> bool {
        self.is_cluster
    }

    /// The primary, and then the replicas. A replica knows only its primary and itself.
    pub fn cluster_members(&self, client: &Client) -> Vec<Member> {
        let (node, offset) = (self.own_node(client), self.keyspace.backlog().end());
        let is_online = self.keyspace.conditions().refusal(false).is_none();
        let myself = Member { node, is_myself: true, offset, is_online };
        if let Some(link) = self.replication.link() {
            return vec![Member { node: link.primary_node(), is_myself: false, offset, is_online: true }, myself];
        }
        let mut members = vec![myself];
        // A replica that has connected again is listed twice until its old link times out, so the newest comes first.
        for member in self.replication.replicas.all().iter().rev().filter_map(|replica| member_of(replica)) {
            if members.iter().all(|known| known.node != member.node) {
                members.push(member);
            }
        }
        members[1..].reverse();
        members
    }

    pub fn own_node(&self, client: &Client) -> ClusterNode {
        ClusterNode::own(&self.settings(), &client.connection.local)
    }

    pub fn is_over_tls(&self, client: &Client) -> bool {
        let port = client.connection.local.rsplit_once(':').and_then(|(_, port)| port.parse().ok());
        port.is_some_and(|port: u16| port > 0 && port == self.settings().tls_port)
    }
}

/// A replica that has named no node would not answer as one.
fn member_of(replica: &Replica) -> Option<Member> {
    let (node, status) = (replica.cluster_node.clone()?, *replica.status());
    Some(Member { node, is_myself: false, offset: status.acked, is_online: status.state == ReplicaState::Online })
}

impl Link {
    pub fn primary_node(&self) -> ClusterNode {
        self.status().primary_node.clone().unwrap_or_else(|| ClusterNode::at(&self.address))
    }
}
