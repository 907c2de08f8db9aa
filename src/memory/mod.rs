//! Memory: the allocator (`heap`), the limit (`budget`), clients' buffers (`quota`) and one shard's items (`store`).

mod access;
mod bounds;
mod budget;
mod buffer;
mod code_size;
mod cold;
mod databases;
mod deadlines;
mod detached;
mod field_deadlines;
mod ghost;
mod heap;
mod index;
mod item;
mod key;
mod log_ref;
mod pageable;
mod quota;
mod reclaim;
mod record_timers;
mod segment;
mod segments;
mod store;
pub mod system;
mod tier_state;
mod tiering;
mod timers;
mod tokens;
mod write;

pub use access::{AccessInfo, AccessTracking};
pub use budget::{Budget, Limits, Reservation, WORKER_STACK};
pub use buffer::Buffer;
pub use cold::{ColdEntry, ColdIndex};
pub use databases::{Database, PerDatabase, Swaps};
pub use deadlines::DeadlineTotals;
pub use detached::DetachedItem;
#[cfg(fuzzing)]
pub use heap::{HEAP, PEAK};
pub use index::INDEX_BYTES_PER_KEY;
pub use item::{Attributes, CasToken, Item};
pub use key::{Key, KeyHash, KeyHasher};
pub use log_ref::{Chain, LogRef};
pub use quota::{BufferQuota, keeping_quota_owner, set_quota_owner};
pub use segment::{Address, Queue};
pub use store::{CachedAddress, ItemRef, Store};
pub use write::Content;

/// An upper bound on the memory that allocating `len` bytes takes. From nearly half a page, it takes whole pages.
pub fn max_allocation_size(len: usize) -> usize {
    if len <= 1024 { len + len / 4 } else { len.next_multiple_of(rustix::param::page_size()).min(3 * len) }
}
