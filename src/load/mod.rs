//! Loading Redis's dump format into the keyspace: a whole dump as it arrives, or the one value of a `RESTORE`.

mod check;
mod collection;
mod dump;
mod error;
mod libraries;
mod observer;
mod pieces;
mod restore;
mod strings;
mod task;
#[cfg(test)]
mod tests;

pub use check::check_dump;
pub use dump::{Loaded, load_dump};
pub use error::LoadError;
pub use libraries::read_libraries;
pub use observer::Observer;
pub use restore::restore_value;
