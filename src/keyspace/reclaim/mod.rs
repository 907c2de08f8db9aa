//! Freeing memory: removing expired keys, compacting segments, and evicting keys or moving them to disk.

mod evict;
mod expire;
mod fields;
mod make_room;
mod pages;
mod records;
mod sample;

pub use evict::{note_eviction, rewrite, spill};
pub use expire::{KEYS_PER_SWEEP, expire_some};
pub use fields::{expire_fields, expire_slice};
pub use make_room::{can_evict_enough, evict_excess_items, make_room, make_room_for_items, make_room_or_wait};
#[cfg(test)]
pub use pages::evict_all_blocks;
pub use pages::make_partial;
