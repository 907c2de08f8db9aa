//! The log: one append-only sequence of checksummed entries that is both the durable copy of the data and the place
//! where keys live while they are out of memory. It knows entries and files, and nothing of shards or commands.

mod admission;
mod backlog_files;
mod backup;
mod catalog;
mod chain;
mod check;
mod directory;
mod entry;
mod files;
mod header;
mod headroom;
mod lineage;
mod log;
mod offline_pages;
mod pages;
mod reader;
mod redis_data;
mod replacement;
mod replay;
mod salvage;
#[cfg(any(test, fuzzing))]
pub mod simulated;
mod space;
mod staging;
#[cfg(any(test, fuzzing))]
pub mod synthetic;
mod value;
mod volume;

pub use admission::{AdmitError, WriteClass};
pub use backlog_files::backlog_starts;
pub use backup::back_up;
pub use catalog::{CatalogKey, CatalogKind};
pub use check::CheckReport;
pub use directory::{Directory, create_private_file};
pub use entry::{Action, Extent, Head, Position, decode_databases, encode_databases};
pub use files::Files;
pub use headroom::LONG_ENTRY;
pub use log::{Log, Record};
pub use pages::read_page;
pub use reader::{ReadError, Reader};
pub use redis_data::check_imported;
pub use replay::{ReplayedEntry, replay};
pub use space::Space;
pub use staging::{CopyError, StagedChain};
pub use value::{LoadedValue, chain_ending_at, patch_step, read_string, read_value};
pub use volume::{IoMode, Volume};
