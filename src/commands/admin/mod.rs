//! The commands that report on the server or change its settings.

pub mod acl;
pub mod cluster;
pub mod configuration;
pub mod debug;
pub mod introspection;
pub mod latency;
pub mod missing;
pub mod persistence;
pub mod replication;
pub mod report;
pub mod server;
pub mod slowlog;
mod syntax;
pub mod wait;
