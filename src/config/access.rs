//! Derives from the settings where the server listens and who may connect.

use std::net::{IpAddr, SocketAddr};

use super::address::covers;
use super::password::Password;
use super::redis_values::{CERTIFICATE_USERS, NO_CERTIFICATE_USERS};
use super::settings::Settings;
use super::value::{ClientCertificates, distinct};

/// What a new connection needs to act as the default user.
#[derive(Clone, Copy, PartialEq)]
pub enum DefaultLogin {
    Open,
    Password,
    Off,
}

impl Settings {
    /// Reads the password from its file, if one is named. The error is a message for the operator.
    pub fn load_password(&mut self) -> Result<(), String> {
        if let Some(path) = &self.requirepass_file {
            if self.requirepass.is_set() {
                return Err("both requirepass and requirepass-file are given. Keep one of them".into());
            }
            self.requirepass = Password::read(path)?;
        }
        self.check_access(self.requirepass.is_set())
    }

    pub(super) fn has_password(&self) -> bool {
        self.requirepass.is_set() || self.requirepass_file.is_some()
    }

    /// The setting's name and the port of each simple protocol. These protocols cannot ask for a password.
    pub(super) fn simple_ports(&self) -> [(&'static str, u16); 4] {
        [
            ("text-port", self.text_port),
            ("binary-port", self.binary_port),
            ("frame-port", self.frame_port),
            ("typed-port", self.typed_port),
        ]
    }

    /// Fails if clients need a password while a port that cannot ask for it is open, unless that is explicitly allowed.
    pub fn check_access(&self, has_password: bool) -> Result<(), String> {
        match self.simple_ports().into_iter().find(|&(_, port)| port != 0) {
            Some((name, _)) if has_password && !self.allow_unauthenticated_ports => Err(format!(
                "the protocol on {name} cannot ask for the password. \
                 Close that port, or start with --allow-unauthenticated-ports yes"
            )),
            _ => Ok(()),
        }
    }

    /// Fails if certificates are meant to choose users. They never do, so with `has_users_beside_open_default` their
    /// holders would silently get the default user's rights.
    pub fn check_certificate_users(&self, has_users_beside_open_default: bool) -> Result<(), String> {
        if has_users_beside_open_default && self.redis.wants_certificate_users() {
            return Err(format!(
                "{CERTIFICATE_USERS} cannot be ignored safely: {NO_CERTIFICATE_USERS}. Remove it, or give the default user a password"
            ));
        }
        Ok(())
    }

    /// Whether protected mode refuses `peer`. `is_guarded` says whether the port asks for a password.
    pub fn protects_from(&self, peer: IpAddr, is_guarded: bool) -> bool {
        self.protected_mode && !is_guarded && !peer.to_canonical().is_loopback()
    }

    /// The addresses to listen on for `port`. There are none if it is 0.
    pub fn addresses(&self, port: u16) -> Vec<SocketAddr> {
        without_overlap(self.bind.iter().map(|&ip| SocketAddr::new(ip, port)))
    }

    /// The addresses to listen on for memcached clients without TLS.
    pub fn memcached_addresses(&self) -> Vec<SocketAddr> {
        if self.memcached_listen.is_empty() {
            return self.addresses(self.memcached_port);
        }
        let own = self.memcached_listen.iter().map(|at| SocketAddr::new(at.ip, at.port.unwrap_or(self.memcached_port)));
        without_overlap(own)
    }

    /// A warning that lists the ports on which other hosts are served without authentication, if there are any.
    pub fn exposure(&self, login: DefaultLogin) -> Option<String> {
        let mut open = Vec::new();
        if !self.protected_mode {
            open.extend(self.simple_ports().into_iter().flat_map(|(_, port)| self.addresses(port)));
        }
        if !self.protected_mode && login == DefaultLogin::Open {
            open.extend(self.addresses(self.port).into_iter().chain(self.memcached_addresses()));
            if self.tls_auth_clients != ClientCertificates::Yes {
                open.extend([self.tls_port, self.memcached_tls_port].into_iter().flat_map(|port| self.addresses(port)));
            }
        }
        let is_remote = |address: &SocketAddr| !address.ip().to_canonical().is_loopback();
        let mut names: Vec<_> = open.into_iter().filter(is_remote).map(|address| address.to_string()).collect();
        if login == DefaultLogin::Password || login == DefaultLogin::Open && !self.protected_mode {
            let metrics = self.addresses(self.metrics_port).into_iter().filter(is_remote);
            names.extend(metrics.map(|address| format!("{address} (metrics only)")));
        }
        (!names.is_empty()).then(|| format!("other hosts are served with no password on {}", names.join(", ")))
    }
}

/// Drops port 0, duplicates, and addresses that a wildcard covers, since binding the latter two would fail.
fn without_overlap(addresses: impl Iterator<Item = SocketAddr>) -> Vec<SocketAddr> {
    let all = distinct(addresses.filter(|address| address.port() != 0));
    let hides = |wider: SocketAddr, at: SocketAddr| wider.port() == at.port() && covers(wider.ip(), at.ip());
    all.iter().copied().filter(|&at| !all.iter().any(|&other| other != at && hides(other, at))).collect()
}
