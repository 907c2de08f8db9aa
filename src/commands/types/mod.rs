//! The commands of each data type. A family's rows of the command table are in its `COMMANDS`.

mod algebra;
mod arithmetic;
pub mod bitmaps;
mod comparisons;
pub mod deadlines;
pub mod geo;
pub mod hashes;
pub mod hyperloglog;
pub mod increx;
mod lcs;
pub mod lists;
mod members;
mod popping;
pub mod scan;
mod set_options;
pub mod sets;
pub mod sorted_sets;
pub mod streams;
pub mod strings;
