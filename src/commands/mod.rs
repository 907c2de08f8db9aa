//! What each Redis command means. A family is a file with its rows of the command table and their handlers.

mod algebra;
mod arguments;
mod arithmetic;
mod bitmaps;
mod blocking;
mod call;
mod client;
mod configuration;
mod connection;
mod dump;
mod expiry;
mod failures;
mod geo;
mod hashes;
mod hyperloglog;
mod introspection;
mod keys;
mod lcs;
mod lists;
mod members;
mod missing;
mod modes;
mod object;
mod oversight;
mod pause;
mod persistence;
mod popping;
mod pubsub;
mod queue;
mod reply;
pub mod report;
mod scan;
mod scripting;
mod server;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod table;
mod transactions;

pub use arguments::{quoted, wrong_arity};
pub use call::{Session, dispatch};
pub use dump::{load_value, write_value};
pub use failures::count_failure;
pub use pubsub::write_letter;
pub use reply::{Reply, SHORT_REPLY};
#[cfg(test)]
pub use table::Row;
pub use table::{Flags, TABLE};

/// Each family under the name of its group in `COMMAND DOCS`.
const FAMILIES: &[(&str, &[table::Command])] = &[
    ("bitmap", bitmaps::COMMANDS),
    ("connection", connection::COMMANDS),
    ("connection", client::COMMANDS),
    ("server", server::COMMANDS),
    ("server", configuration::COMMANDS),
    ("server", introspection::COMMANDS),
    ("server", persistence::COMMANDS),
    ("server", missing::COMMANDS),
    ("generic", expiry::COMMANDS),
    ("generic", keys::COMMANDS),
    ("generic", object::COMMANDS),
    ("generic", dump::COMMANDS),
    ("generic", sort::COMMANDS),
    ("geo", geo::COMMANDS),
    ("hyperloglog", hyperloglog::COMMANDS),
    ("hash", hashes::COMMANDS),
    ("list", lists::COMMANDS),
    ("stream", streams::COMMANDS),
    ("set", sets::COMMANDS),
    ("sorted-set", sorted_sets::COMMANDS),
    ("pubsub", pubsub::COMMANDS),
    ("server", oversight::COMMANDS),
    ("transactions", transactions::COMMANDS),
    ("scripting", scripting::COMMANDS),
    ("string", strings::COMMANDS),
];

/// What a family needs to declare its rows and write its handlers.
mod prelude {
    pub(super) use super::arguments::{NO_SUCH_KEY, SYNTAX, at_least, integer, integer_within, is, one_of};
    pub(super) use super::blocking::Timeout;
    pub(super) use super::call::{Call, Outcome};
    pub(super) use super::reply::Reply;
    pub(super) use super::table::{ADMINISTRATIVE, ANY_TIME, FAST, Flags, GROW, LENGTHY, READ, WRITE};
    pub(super) use super::table::{Command, Keys, Row, command, container};
    pub(super) use crate::error::{Error, Result};
    pub(super) use crate::keyspace::{Attributes, Event};
}
