//! The work on files that is kept off the workers: the data directory's threads, or else saving and loading the dump.

mod data_directory;
mod dump_file;
mod dump_header;
mod warm_start;

pub use data_directory::close;
#[cfg(test)]
pub use data_directory::compactor_round;
pub use warm_start::{is_dump_accounted_for, start_warm};

use crate::instance::Instance;

/// Runs `serve`, and then saves what has to outlast the process. `serve` must not return before the instance is
/// stopping. The error is a line for the operator.
pub fn with_threads(instance: &'static Instance, serve: impl FnOnce() -> Result<(), String>) -> Result<(), String> {
    match instance.keyspace.tier() {
        Some(tier) => data_directory::with_threads(instance, tier, serve),
        None => dump_file::with_saving(instance, serve),
    }
}
