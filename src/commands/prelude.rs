//! What a command family needs to declare its rows and write its handlers.

pub use super::engine::arguments::{NO_SUCH_KEY, SYNTAX, at_least, integer, integer_within, is, one_of};
pub use super::engine::blocking::Timeout;
pub use super::engine::call::{Call, Outcome};
pub use super::engine::reply::Reply;
pub use super::engine::table::{ADMINISTRATIVE, ANY_TIME, FAST, Flags, GROW, LENGTHY, READ, WRITE};
pub use super::engine::table::{Command, Keys, Row, command, container};
pub use crate::error::{Error, Result};
pub use crate::keyspace::{Attributes, Event};
