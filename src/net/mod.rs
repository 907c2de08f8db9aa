//! Listeners, sockets and TLS. The main thread accepts connections and assigns each to a worker, which serves it.

mod acceptor;
mod admission;
mod certificates;
mod channel;
mod connection;
mod handshake_log;
pub mod http;
mod listener;
mod migration;
mod raw_socket;
mod reactor;
mod replication;
mod socket;
mod tls;
mod worker;

pub use acceptor::serve;
pub use listener::{Listener, listen, listen_for_metrics};
