//! The log: one append-only sequence of checksummed entries that is both the durable copy of the data and the place
//! where keys live while they are out of memory. It knows entries and files, and nothing of shards or commands.

mod backup;
mod check;
mod draft;
mod entry;
mod files;
mod foreign;
mod headroom;
mod links;
mod log;
mod reader;
mod record;
mod salvage;
mod scan;
#[cfg(any(test, fuzzing))]
pub mod simulated;
mod space;
mod staging;
#[cfg(any(test, fuzzing))]
pub mod synthetic;
mod value;
mod volume;

pub use backup::back_up;
pub use check::CheckReport;
pub use entry::{Action, Extent, Head};
pub use files::{Files, Position};
pub use foreign::check_imported;
pub use headroom::LONG_ENTRY;
pub use log::Log;
pub use reader::{IoMode, ReadError, Reader};
pub use record::Record;
pub use scan::{ReplayedEntry, replay};
pub use space::{AdmitError, Space, WriteClass};
pub use staging::{BodyWriter, CopyError, StagedChain};
pub use value::{LoadedValue, chain_ending_at, patch_step, read_string, read_value};
pub use volume::{Directory, Volume};
