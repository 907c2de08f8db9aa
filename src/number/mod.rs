//! Numbers as text and as bytes.

pub mod decimal;
pub mod double;
pub mod long_double;
pub mod varint;
