//! What a command family needs to declare its rows and write its handlers.

pub use super::engine::arguments::{
    NO_SUCH_KEY, SYNTAX, at_least, integer, integer_within, is, one_of, subcommand_misused,
};
pub use super::engine::blocking::Timeout;
pub use super::engine::call::Call;
pub use super::engine::reply::{Outcome, Reply, UNSUPPORTED};
pub use super::engine::server_call::{Command, ServerCall, command, container, server_command};
pub use super::engine::table::{ADMINISTRATIVE, ANY_TIME, FAST, Flags, GROW, Keys, LENGTHY, READ, Row, WRITE};
pub use crate::error::{Error, Result};
pub use crate::keyspace::{Attributes, Event};
