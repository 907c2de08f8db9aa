//! What a keyspace has only with a data directory: the log, which is also the tier that cold keys are kept in.

mod catalog;
mod entries;
mod large_values;
mod state;

pub use entries::{Necessity, STAGING_THRESHOLD, YieldFn, adopt, amend, forget_chain, rewrite, stage, write_whole};
pub use large_values::{Footprint, LARGE, LargeValues};
pub use state::{ColdRead, Fetch, NO_ROOM, Tier};
