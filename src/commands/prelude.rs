//! What a command family needs to declare its rows and write its handlers.

pub use super::engine::arguments::*;
pub use super::engine::blocking::Timeout;
pub use super::engine::call::Call;
pub use super::engine::categories::{CONNECTION, Categories, DANGEROUS, KEYSPACE};
pub use super::engine::key_flags::{
    ACCESS, CREATE, DELETE, INSERT, INSPECT, KeyFlags, MODIFY, OVERWRITE, REMOVE, TAKE, UPDATE,
};
pub use super::engine::reply::{Help, Outcome, Reply, UNSUPPORTED};
pub use super::engine::server_call::{Command, ServerCall, command, container, server_command};
pub use super::engine::table::{
    ADMINISTRATIVE, ANY_TIME, Channels, FAST, Flags, GROW, KeyPositions, Keys, LENGTHY, READ, Row, WRITE,
};
pub use crate::error::{Error, Result};
pub use crate::keyspace::{Attributes, Db, Event};
