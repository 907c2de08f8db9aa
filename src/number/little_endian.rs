//! Integers of any width up to eight bytes, lowest byte first.

#[inline]
pub fn unsigned(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// `bytes` must not be empty.
#[inline]
pub fn signed(bytes: &[u8]) -> i64 {
    let unused_bits = 64 - 8 * bytes.len();
    (unsigned(bytes) << unused_bits).cast_signed() >> unused_bits
}
