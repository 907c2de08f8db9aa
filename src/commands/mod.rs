//! What each Redis command means. A family is a file with its rows of the command table and their handlers.

mod arithmetic;
mod call;
mod client;
mod configuration;
mod connection;
mod expiry;
mod hashes;
mod introspection;
mod keys;
mod lcs;
mod members;
mod object;
mod persistence;
mod reply;
mod report;
mod scan;
mod server;
mod strings;
mod table;

pub use call::{Session, dispatch, quoted, wrong_arity};
pub use reply::Reply;
pub use table::{Flags, Row, TABLE};

/// Each family under the name of its group in `COMMAND DOCS`.
const FAMILIES: &[(&str, &[table::Command])] = &[
    ("connection", connection::COMMANDS),
    ("connection", client::COMMANDS),
    ("server", server::COMMANDS),
    ("server", configuration::COMMANDS),
    ("server", introspection::COMMANDS),
    ("server", persistence::COMMANDS),
    ("generic", expiry::COMMANDS),
    ("generic", keys::COMMANDS),
    ("generic", object::COMMANDS),
    ("hash", hashes::COMMANDS),
    // One family a line.
    ("string", strings::COMMANDS),
];

/// What a family needs to declare its rows and write its handlers.
mod prelude {
    pub(super) use super::call::{Call, Outcome, SYNTAX, integer, integer_within, is};
    pub(super) use super::table::{Command, FAST, Flags, GROW, Keys, READ, WRITE, command};
    pub(super) use crate::error::{Error, Result};
    pub(super) use crate::keyspace::{Attributes, Event};
}
