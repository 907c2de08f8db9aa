//! What the settings together say about who may connect.

use std::net::IpAddr;

use super::Settings;
use super::password::Password;

impl Settings {
    /// Takes the password from its file, if one is named. The error is a line for the operator.
    pub fn load_password(&mut self) -> Result<(), String> {
        if let Some(path) = &self.requirepass_file {
            if self.requirepass.is_set() {
                return Err("both requirepass and requirepass-file are given. Keep one of them".into());
            }
            self.requirepass = Password::read(path)?;
        }
        self.check_access()
    }

    /// Refuses a password that some port would let clients walk past.
    pub fn check_access(&self) -> Result<(), String> {
        let ports = [
            ("text-port", self.text_port),
            ("binary-port", self.binary_port),
            ("frame-port", self.frame_port),
            ("typed-port", self.typed_port),
        ];
        match ports.into_iter().find(|&(_, port)| port != 0) {
            Some((name, _)) if self.requirepass.is_set() && !self.allow_unauthenticated_ports => Err(format!(
                "the protocol on {name} cannot ask for the password. \
                 Close that port, or start with --allow-unauthenticated-ports yes"
            )),
            _ => Ok(()),
        }
    }

    /// Whether protected mode turns `peer` away from a port that can, or cannot, ask for a password.
    pub fn protects_from(&self, peer: IpAddr, can_authenticate: bool) -> bool {
        let is_guarded = can_authenticate && self.requirepass.is_set();
        self.protected_mode && !is_guarded && !peer.to_canonical().is_loopback()
    }
}
