//! Bit offsets: parsing them, and finding the byte that one refers to. Bit 0 is the highest bit of the first byte.

use crate::commands::prelude::*;
use crate::number::decimal;

/// The number of bits in Redis's longest string.
const MAX_BITS: u64 = 1 << 32;

/// Parses a count of units that are each `unit_bits` wide, and returns it in bits.
pub(super) fn bit_offset(arg: &[u8], unit_bits: u32) -> Result<u64> {
    let offset =
        decimal::parse_canonical(arg).and_then(|count| u64::try_from(count).ok()?.checked_mul(unit_bits.into()));
    offset.filter(|&offset| offset < MAX_BITS).ok_or(Error::fixed("ERR bit offset is not an integer or out of range"))
}

/// Returns the index of the byte that holds a bit, and the bit's mask.
pub(super) fn locate(offset: u64) -> (usize, u8) {
    ((offset / 8) as usize, 0x80 >> (offset % 8))
}

pub(super) fn is_set(bytes: &[u8], offset: u64) -> bool {
    let (index, mask) = locate(offset);
    bytes.get(index).is_some_and(|byte| byte & mask != 0)
}
