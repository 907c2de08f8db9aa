//! The encoding of scores. Most scores are integers, which take only the bytes that they need.

use crate::number::{InlineBytes, little_endian};
use crate::values::entry_tree::SortKey;

/// Eight bytes encode a double. Fewer encode a little-endian zigzag integer, so zero takes no bytes.
#[inline]
pub fn encode(score: f64) -> InlineBytes<8> {
    let whole = score as i64;
    let zigzag = (whole << 1 ^ whole >> 63) as u64;
    let len = 8 - zigzag.leading_zeros() as usize / 8;
    if len < 8 && (whole as f64).to_bits() == score.to_bits() {
        InlineBytes::from_array_len(zigzag.to_le_bytes(), len)
    } else {
        InlineBytes::from_array_len(score.to_le_bytes(), 8)
    }
}

#[inline]
pub fn decode(bytes: &[u8]) -> f64 {
    if let Ok(double) = bytes.try_into() {
        return f64::from_le_bytes(double);
    }
    let zigzag = little_endian::unsigned(bytes).cast_signed();
    (zigzag >> 1 ^ -(zigzag & 1)) as f64
}

pub fn is_score(bytes: &[u8]) -> bool {
    bytes.len() <= 8 && !decode(bytes).is_nan()
}

/// Maps a score to a sort key that never decreases as the score grows. Close scores may share a key.
#[inline]
pub fn sort_key(score: f64) -> SortKey {
    // Adding zero turns -0 into 0, so that these equal scores get the same key.
    let bits = (score as f32 + 0.0).to_bits();
    if bits >> 31 == 1 { !bits } else { bits | 1 << 31 }
}
