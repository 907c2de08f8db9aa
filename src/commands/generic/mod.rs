//! The commands that work on a key of any type.

pub mod dump;
pub mod expiry;
pub mod keys;
pub mod migrate;
pub mod object;
pub mod sort;
