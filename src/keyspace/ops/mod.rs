//! What a command's handler can do with keys: the methods of [`Db`].
//!
//! Every change takes the same path. `admit` makes sure of the room for it, `undo` saves the old state if the request
//! may be rolled back, and `write` makes the change and records it. Only the first two can fail, and types keep that
//! order.

pub mod admit;
mod builder;
mod catalog;
mod collections;
pub mod databases;
mod db;
mod long_reads;
pub mod read;
mod scan;
mod undo;
mod waiting;
mod write;
mod write_back;

pub use builder::CollectionBuilder;
pub use catalog::{CATALOG_FULL, CatalogEdit};
pub use db::Db;
pub use read::Entry;
pub use scan::ScannedKey;
