//! The compactor thread's work on the log.

mod collections;
mod compact;
mod dropping;
mod maintenance;
mod pages;
mod rewrite;

pub use collections::{checkpoint_idle, expire_partial_hashes};
pub use compact::compact_if_due;
#[cfg(test)]
pub use compact::compact_oldest;
pub use maintenance::{
    expire_cold_keys, recount_after_recovery, recount_if_due, recount_large_values, roll_log, write_dirty,
};
