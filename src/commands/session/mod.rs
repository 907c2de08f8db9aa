//! The commands that concern the connection: its settings, transactions, subscriptions and scripts.

pub mod client;
mod client_filter;
pub mod connection;
pub mod pubsub;
pub mod scripting;
mod tracking;
pub mod transactions;
