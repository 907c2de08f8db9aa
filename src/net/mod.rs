//! The only code that sees a socket. One thread accepts connections and deals them to the workers, which serve them.

mod acceptor;
mod admission;
mod certificates;
mod connection;
mod handshake_log;
pub mod http;
mod listener;
mod reactor;
mod socket;
mod tls;
mod worker;

pub use acceptor::serve;
pub use listener::{Listener, listen, listen_for_metrics};
