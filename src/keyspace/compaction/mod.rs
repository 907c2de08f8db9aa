//! The compactor thread's work on the log. Each function runs outside any client's request.

mod compact;
mod rewrite;
mod upkeep;

pub use compact::compact_if_due;
#[cfg(test)]
pub use compact::compact_oldest;
pub use rewrite::rewrite_overgrown;
pub use upkeep::{
    expire_cold_keys, recount_after_recovery, recount_if_due, recount_large_values, roll_log, write_dirty,
};
