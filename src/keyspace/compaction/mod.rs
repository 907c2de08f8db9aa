//! The compactor thread's work on the log.

mod compact;
mod maintenance;
mod rewrite;

pub use compact::compact_if_due;
#[cfg(test)]
pub use compact::compact_oldest;
pub use maintenance::{
    expire_cold_keys, recount_after_recovery, recount_if_due, recount_large_values, roll_log, write_dirty,
};
pub use rewrite::rewrite_queued;
