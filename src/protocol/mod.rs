//! Turns a connection's input into replies, without touching a socket or a thread.
//!
//! `runner` parses requests into a `window`, and `execution` runs them. Both call the `Protocol` trait in `request`.

mod execution;
mod guarded;
mod handshake;
mod held_writes;
mod http;
mod memcached;
mod permissions;
pub mod replication;
mod request;
mod resp;
mod runner;
mod simple;
mod window;

pub use execution::StopReason;
pub use memcached::{MAX_RELATIVE_SECONDS, MetaKey};
#[cfg(any(test, fuzzing))]
pub use resp::inline;
pub use runner::{BatchEntry, ProtocolState, Runner};
pub use window::recycle;

use crate::clients::Dialect;

/// The reply to a connection that is closed because the server has too many clients.
pub fn too_many_clients(dialect: Dialect) -> &'static [u8] {
    match dialect {
        Dialect::Resp | Dialect::Typed => b"-ERR max number of clients reached\r\n",
        Dialect::Memcached => b"ERROR Too many open connections\r\n",
        Dialect::Text => b"EUNK\n",
        Dialect::Binary => &[simple::EUNK],
        Dialect::Frame => simple::Frames::TOO_MANY_CLIENTS,
    }
}

/// The reply to a connection from another host that protected mode rejects.
pub fn protected_mode_error(dialect: Dialect) -> Vec<u8> {
    let remedy = if dialect.can_authenticate() { "set requirepass, or " } else { "" };
    let reason = format!(
        "Larder is running in protected mode: this port asks for no password, so it serves only its own host. \
         To let other hosts in, {remedy}set protected-mode to no if the network is trusted."
    );
    match dialect {
        Dialect::Resp | Dialect::Typed => format!("-DENIED {reason}\r\n").into(),
        Dialect::Memcached => format!("SERVER_ERROR {reason}\r\n").into(),
        Dialect::Text => format!("EUNK {reason}\n").into(),
        Dialect::Binary => [&[simple::EUNK], reason.as_bytes()].concat(),
        Dialect::Frame => simple::Frames::rejection(&reason),
    }
}
