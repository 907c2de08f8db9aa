//! Decompresses LZF, with which Redis compresses strings.

/// The highest possible compression ratio: three bytes expand to at most 264.
pub const MAX_RATIO: usize = 88;

/// Returns `None` unless `input` is valid and expands to exactly `len` bytes.
pub fn decompress(mut input: &[u8], len: usize) -> Option<Vec<u8>> {
    let mut output = Vec::with_capacity(len);
    while let Some(&control) = input.split_off_first() {
        let (count, low_bits, room) = (usize::from(control >> 5), usize::from(control & 0x1f), len - output.len());
        if count == 0 {
            output.extend_from_slice(input.split_off(..=low_bits).filter(|literal| literal.len() <= room)?);
            continue;
        }
        let count = 2 + count + if count == 7 { usize::from(*input.split_off_first()?) } else { 0 };
        let distance = 1 + (low_bits << 8 | usize::from(*input.split_off_first()?));
        let start = output.len().checked_sub(distance).filter(|_| count <= room)?;
        // A back-reference may overlap its own output, so copy at most `distance` bytes at a time.
        for copied in (0..count).step_by(distance) {
            output.extend_from_within(start..start + distance.min(count - copied));
        }
    }
    (output.len() == len).then_some(output)
}
