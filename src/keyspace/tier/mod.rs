//! What a keyspace has only with a data directory: the log, which is also the tier that cold keys are kept in.

mod catalog;
mod chain_length;
pub mod checkpoint;
mod entries;
mod large_values;
mod page_owners;
mod page_store;
mod state;

pub use checkpoint::rewrite;
pub use entries::{adopt, amend, forget_chain, with_copy_cost, write_whole};
pub use large_values::{Footprint, LARGE, LargeValues, string_size};
pub use page_owners::PageOwners;
pub use page_store::NO_ROOM;
pub use state::{ColdRead, Fetch, Tier};
