//! The Redis commands. Each *family* of related commands is a file with a list of its commands and their handlers.

mod admin;
mod engine;
mod generic;
mod prelude;
mod session;
mod types;

use std::sync::LazyLock;

pub use admin::acl::configured_users;
pub use admin::configuration::change_settings;
pub use admin::report;
pub use engine::arguments::{NO_SUCH_DATABASE, SYNTAX, quoted, wrong_arity};
pub use engine::dispatch::dispatch;
pub use engine::failures::{count_failure, end_in_error};
pub use engine::permissions::{Attempt, Authorizer, log_denial, may_run};
pub use engine::replicated::{Replicated, apply_command, apply_transaction, is_replicable};
pub use engine::reply::{Reply, SHORT_REPLY};
use engine::server_call::{Command, Commands};
pub use engine::session::Session;
pub use engine::table::Flags;
pub use engine::table::Row;
pub use session::pubsub::write_push;

/// Every command that the server has.
pub static TABLE: LazyLock<Commands> = LazyLock::new(|| Commands::new(FAMILIES));

/// Each family under the name of its group in `COMMAND DOCS`.
const FAMILIES: &[(&str, &[Command])] = &[
    ("bitmap", types::bitmaps::COMMANDS),
    ("cluster", admin::cluster::COMMANDS),
    ("connection", session::connection::COMMANDS),
    ("connection", session::client::COMMANDS),
    ("connection", admin::wait::COMMANDS),
    ("server", admin::acl::COMMANDS),
    ("server", admin::server::COMMANDS),
    ("server", admin::configuration::COMMANDS),
    ("server", admin::introspection::COMMANDS),
    ("server", admin::persistence::COMMANDS),
    ("server", admin::replication::COMMANDS),
    ("server", admin::latency::COMMANDS),
    ("server", admin::debug::COMMANDS),
    ("server", admin::missing::COMMANDS),
    ("generic", generic::expiry::COMMANDS),
    ("generic", generic::keys::COMMANDS),
    ("generic", generic::object::COMMANDS),
    ("generic", generic::dump::COMMANDS),
    ("generic", generic::migrate::COMMANDS),
    ("generic", generic::sort::COMMANDS),
    ("geo", types::geo::COMMANDS),
    ("hyperloglog", types::hyperloglog::COMMANDS),
    ("hash", types::hashes::COMMANDS),
    ("list", types::lists::COMMANDS),
    ("stream", types::streams::COMMANDS),
    ("set", types::sets::COMMANDS),
    ("sorted-set", types::sorted_sets::COMMANDS),
    ("pubsub", session::pubsub::COMMANDS),
    ("server", admin::slowlog::COMMANDS),
    ("transactions", session::transactions::COMMANDS),
    ("scripting", session::scripting::eval::COMMANDS),
    ("scripting", session::scripting::functions::COMMANDS),
    ("string", types::strings::COMMANDS),
    ("string", types::increx::COMMANDS),
];
