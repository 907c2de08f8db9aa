//! Users and their rules, in Redis's ACL language. All that this knows of the command table is a `Catalog`.

mod catalog;
mod check;
mod commands;
mod error;
pub mod file;
mod log;
mod patterns;
mod selector;
mod user;
mod users;

pub use catalog::{Catalog, CommandSet};
pub use check::{Denial, Needs, Reason, Rights};
pub use log::{Event, Log, Place};
pub use user::{DEFAULT_USER, User};
pub use users::{Policy, Users};
