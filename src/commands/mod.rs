//! What each Redis command means. A family is a file with its rows of the command table and their handlers.

mod admin;
mod engine;
mod generic;
mod prelude;
mod session;
mod types;

pub use admin::report;
pub use engine::arguments::{quoted, wrong_arity};
pub use engine::call::{Session, dispatch};
pub use engine::failures::count_failure;
pub use engine::reply::{Reply, SHORT_REPLY};
#[cfg(test)]
pub use engine::table::Row;
pub use engine::table::{Flags, TABLE};
pub use generic::dump::{load_value, write_value};
pub use session::pubsub::write_push;

/// Each family under the name of its group in `COMMAND DOCS`.
const FAMILIES: &[(&str, &[engine::table::Command])] = &[
    ("bitmap", types::bitmaps::COMMANDS),
    ("connection", session::connection::COMMANDS),
    ("connection", session::client::COMMANDS),
    ("server", admin::server::COMMANDS),
    ("server", admin::configuration::COMMANDS),
    ("server", admin::introspection::COMMANDS),
    ("server", admin::persistence::COMMANDS),
    ("server", admin::missing::COMMANDS),
    ("generic", generic::expiry::COMMANDS),
    ("generic", generic::keys::COMMANDS),
    ("generic", generic::object::COMMANDS),
    ("generic", generic::dump::COMMANDS),
    ("generic", generic::sort::COMMANDS),
    ("geo", types::geo::COMMANDS),
    ("hyperloglog", types::hyperloglog::COMMANDS),
    ("hash", types::hashes::COMMANDS),
    ("list", types::lists::COMMANDS),
    ("stream", types::streams::COMMANDS),
    ("set", types::sets::COMMANDS),
    ("sorted-set", types::sorted_sets::COMMANDS),
    ("pubsub", session::pubsub::COMMANDS),
    ("server", admin::oversight::COMMANDS),
    ("transactions", session::transactions::COMMANDS),
    ("scripting", session::scripting::COMMANDS),
    ("string", types::strings::COMMANDS),
];
