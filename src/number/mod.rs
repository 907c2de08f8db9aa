//! Numbers as text and as bytes.

pub mod decimal;
pub mod double;
mod grisu;
pub mod little_endian;
pub mod long_double;
pub mod varint;

/// Up to `N` bytes that need no allocation, such as an encoded or printed number.
pub type InlineBytes<const N: usize> = tinyvec::ArrayVec<[u8; N]>;
