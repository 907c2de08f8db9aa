//! The commands of each data type.

pub mod algebra;
pub mod arithmetic;
pub mod bitmaps;
pub mod geo;
pub mod hashes;
pub mod hyperloglog;
pub mod lcs;
pub mod lists;
pub mod members;
pub mod popping;
pub mod sets;
pub mod sorted_sets;
pub mod streams;
pub mod strings;
