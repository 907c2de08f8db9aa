//! Where cluster clients reach a server. A primary and its replicas tell each other this, so that their answers agree.

use std::net::SocketAddr;

use super::primary::PrimaryAddress;
use super::settings::Settings;

#[derive(Clone, Debug, PartialEq)]
pub struct ClusterNode {
    host: String,
    /// One of the two may be 0.
    port: u16,
    tls_port: u16,
}

impl ClusterNode {
    /// The `REPLCONF` option with which a replica sends its node. The reply is the primary's.
    pub const OPTION: &str = "larder-cluster-node";

    /// This server, for the peer of a connection whose own end is `local`.
    pub fn own(settings: &Settings, local: &str) -> ClusterNode {
        let announced = [&settings.cluster_announce_ip, &settings.replica_announce_ip];
        // The client of a Unix socket is on this machine.
        let local = local.parse::<SocketAddr>().map_or([127, 0, 0, 1].into(), |local| local.ip().to_canonical());
        let host = announced.into_iter().find(|host| !host.is_empty()).cloned().unwrap_or_else(|| local.to_string());
        match [settings.cluster_announce_port, settings.replica_announce_port].into_iter().find(|&port| port > 0) {
            Some(port) => ClusterNode { host, port, tls_port: 0 },
            None => ClusterNode { host, port: settings.port, tls_port: settings.tls_port },
        }
    }

    /// A primary that has not said where it is.
    pub fn at(address: &PrimaryAddress) -> ClusterNode {
        ClusterNode { host: address.host.clone(), port: address.port, tls_port: 0 }
    }

    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn port(&self, for_tls: bool) -> u16 {
        if self.port == 0 || for_tls && self.tls_port > 0 { self.tls_port } else { self.port }
    }

    /// It follows from the address, so it needs no file to outlast a restart or a failover.
    pub fn id(&self) -> String {
        sha1_smol::Sha1::from(format!("{}:{}", self.host, self.port(false))).digest().to_string()
    }

    pub fn encode(&self) -> String {
        format!("{} {} {}", self.host, self.port, self.tls_port)
    }

    pub fn decode(text: &str) -> Option<ClusterNode> {
        let [host, port, tls_port] = Vec::from_iter(text.splitn(4, ' '))[..] else { return None };
        let host = PrimaryAddress::from_words(host, "1").ok()??.host;
        Some(ClusterNode { host, port: port.parse().ok()?, tls_port: tls_port.parse().ok()? })
    }
}
