//! The lines that memcached's `watch connevents` shows, for a connection of any protocol.

use super::Instance;
use crate::clients::{Client, Feed, Watchers};

#[derive(Clone, Copy)]
pub enum CloseReason {
    Normal,
    Error,
    IdleTimeout,
}

impl Instance {
    pub fn watchers(&self) -> Watchers<'_> {
        Watchers { channels: self.keyspace.channels(), budget: self.keyspace.budget() }
    }

    pub fn remove_client(&self, client: &Client, reason: CloseReason) {
        self.clients.remove(client);
        let reason = [" reason=normal", " reason=error", " reason=idle_timeout"][reason as usize];
        self.report_connection(client, "conn_close", reason);
    }

    pub(super) fn report_connection(&self, client: &Client, event: &str, detail: &str) {
        if !self.keyspace.channels().is_watched(Feed::Connections) {
            return;
        }
        let (address, port, transport) = match client.connection.peer.parse::<std::net::SocketAddr>() {
            Ok(peer) => (peer.ip().to_string(), peer.port(), "tcp"),
            Err(_) => ("unix".into(), 0, "local"),
        };
        let descriptor = client.connection.descriptor;
        let fields =
            format_args!("type={event} rip={address} rport={port} transport={transport}{detail} cfd={descriptor}");
        self.watchers().send(Feed::Connections, self.clock.now(), fields);
    }
}
