//! Decompresses LZF, with which Redis compresses strings.

/// The highest possible compression ratio: three bytes expand to at most 264.
pub const MAX_RATIO: usize = 88;

/// Appends to `output`. Returns `None` unless `input` is valid and expands to exactly `len` bytes.
pub fn decompress(mut input: &[u8], len: usize, output: &mut Vec<u8>) -> Option<()> {
    output.reserve_exact(len);
    let (first, end) = (output.len(), output.len() + len);
    while let Some(&control) = input.split_off_first() {
        let (count, low_bits, room) = (usize::from(control >> 5), usize::from(control & 0x1f), end - output.len());
        if count == 0 {
            output.extend_from_slice(input.split_off(..=low_bits).filter(|literal| literal.len() <= room)?);
            continue;
        }
        let count = 2 + count + if count == 7 { usize::from(*input.split_off_first()?) } else { 0 };
        let distance = 1 + (low_bits << 8 | usize::from(*input.split_off_first()?));
        let start = output.len().checked_sub(distance).filter(|&start| start >= first && count <= room)?;
        // A back-reference may overlap its own output. That repeats, so each copy can be twice as long as the last.
        let copy_end = output.len() + count;
        while output.len() < copy_end {
            output.extend_from_within(start..output.len().min(start + copy_end - output.len()));
        }
    }
    (output.len() == end).then_some(())
}
