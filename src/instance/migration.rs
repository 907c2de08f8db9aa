//! What `MIGRATE` asks of the network. A command sees no socket, so `net/` gives the instance a [`Transport`].

use std::sync::Arc;
use std::time::Duration;

use crate::config::{PrimaryAddress, Settings};
use crate::memory::Budget;

/// Keys on their way to another server, as encoded commands.
pub struct Transfer<'a> {
    pub target: PrimaryAddress,
    /// `AUTH` and `SELECT`, and how many commands that is. No key is sent unless the target accepts them.
    pub login: (&'a [u8], usize),
    /// A `RESTORE` for each key, and their number.
    pub restores: (&'a [u8], usize),
    /// The longest that the target may neither take nor send a byte.
    pub timeout: Duration,
    /// The settings that name the certificates, if the connection is to use TLS.
    pub tls: Option<&'a Settings>,
    pub budget: &'a Arc<Budget>,
    pub is_cancelled: &'a (dyn Fn() -> bool + Sync),
}

/// How far a transfer got.
#[derive(Default)]
pub struct Receipt {
    /// For each `RESTORE` that was answered, whether the target has stored the key.
    pub stored: Vec<bool>,
    /// The first thing that went wrong.
    pub failure: Option<TransferFailure>,
}

pub enum TransferFailure {
    /// The target has replied with this error.
    Refused(String),
    CannotWrite,
    CannotRead,
}

pub trait Transport: Send + Sync {
    /// This waits for the target, so it must not be called on a worker.
    fn send(&self, transfer: &Transfer) -> Receipt;

    /// Closes the connections that no transfer has used for a while.
    fn close_idle(&self) {}
}
