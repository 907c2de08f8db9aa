//! Where every byte lives: the allocator, the budget that all draw on, and the store of one shard's items.

mod budget;
mod buffer;
mod cleaning;
mod cold;
mod deadlines;
mod detached;
mod ghost;
mod heap;
mod index;
mod item;
mod key;
mod ledger;
mod loan;
mod logged;
mod placing;
mod program;
mod segment;
mod segments;
mod store;
pub mod system;
mod tiering;
mod tokens;
mod usage;

pub use budget::{Budget, Limits, Reservation, WORKER_STACK};
pub use buffer::Buffer;
pub use cleaning::ItemRef;
pub use cold::{Cold, ColdIndex};
pub use deadlines::Deadlines;
pub use detached::Detached;
#[cfg(fuzzing)]
pub use heap::{HEAP, PEAK};
pub use item::{Attributes, Item, Token};
pub use key::{Database, Key, KeyHash, KeyHasher};
pub use loan::{BufferQuota, borrow_for, keeping_borrower};
pub use logged::{Chain, Logged};
pub use placing::Content;
pub use segment::{Address, Queue};
pub use store::{CachedAddress, Store};
pub use usage::{Tracking, Usage};

/// The most that an allocation of `len` bytes takes. The allocator gives whole pages to those of nearly half a page.
pub fn most_allocated(len: usize) -> usize {
    if len <= 1024 { len + len / 4 } else { len.next_multiple_of(rustix::param::page_size()).min(3 * len) }
}
