//! Numbers as text and as bytes.

pub mod decimal;
pub mod double;
pub mod little_endian;
pub mod long_double;
mod short;
pub mod varint;

pub use short::Short;
