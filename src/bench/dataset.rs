//! Generates keys and values. A value depends only on its key, so a reply can be checked without storing anything.

use std::ops::RangeInclusive;

/// A value is a slice of the pattern that starts at one of this many offsets, so two keys rarely share a value.
const VALUE_OFFSETS: usize = 1 << 16;
const MIN_KEY_DIGITS: usize = 10;
pub const MAX_KEY_DIGITS: usize = u64::MAX.ilog10() as usize + 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct KeyId(pub u64);

pub struct Dataset {
    prefix: String,
    sizes: RangeInclusive<usize>,
    /// Random letters and digits, which every protocol can carry.
    pattern: Vec<u8>,
}

impl Dataset {
    pub fn new(prefix: String, sizes: RangeInclusive<usize>) -> Self {
        let mut random = fastrand::Rng::with_seed(0);
        let pattern = (0..VALUE_OFFSETS + sizes.end()).map(|_| random.alphanumeric() as u8).collect();
        Self { prefix, sizes, pattern }
    }

    pub fn key<'a>(&self, id: KeyId, scratch: &'a mut Vec<u8>) -> &'a [u8] {
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(id.0);
        scratch.clear();
        scratch.extend_from_slice(self.prefix.as_bytes());
        scratch.resize(scratch.len() + MIN_KEY_DIGITS.saturating_sub(digits.len()), b'0');
        scratch.extend_from_slice(digits.as_bytes());
        scratch
    }

    pub fn value(&self, id: KeyId) -> &[u8] {
        // Neighbouring seeds give related first numbers, so multiply by the golden ratio to spread them out.
        let mut random = fastrand::Rng::with_seed(id.0.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        &self.pattern[random.usize(..VALUE_OFFSETS)..][..random.usize(self.sizes.clone())]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashSet;

    #[test]
    fn keys_have_the_prefix_and_one_length() {
        let dataset = Dataset::new("p:".into(), 1..=1);
        assert_eq!(dataset.key(KeyId(42), &mut Vec::new()), b"p:0000000042");
    }

    #[test]
    fn values_differ_by_key_and_cover_the_range_of_sizes() {
        let dataset = Dataset::new(String::new(), 10..=19);
        let values: HashSet<_> = (0..1000).map(|id| dataset.value(KeyId(id))).collect();
        assert!(values.len() > 980);
        assert_eq!(values.iter().map(|value| value.len()).collect::<HashSet<_>>(), (10..=19).collect());
    }
}
