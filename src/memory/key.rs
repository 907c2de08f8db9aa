//! Keys and their hashes. Each use of a hash takes its own bits.

use super::databases::Database;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct KeyHash(u64);

impl KeyHash {
    /// The byte that the index compares first. It is never zero, which marks an empty slot.
    pub(super) fn tag(self) -> u8 {
        (self.0 as u8).max(1)
    }

    pub fn shard_bits(self) -> usize {
        usize::from((self.0 >> 8) as u8)
    }

    /// What the ghost queue keeps of a hash. It is never zero.
    pub(super) fn fingerprint(self) -> u16 {
        ((self.0 >> 16) as u16).max(1)
    }

    /// The 38 bits that the cold index keeps of a hash. The top 32 are the position.
    pub(super) fn digest(self) -> u64 {
        self.0 >> 26
    }

    /// The halves of the hash, made to differ from one database to the next.
    pub fn in_database(self, database: Database) -> (u32, u32) {
        (self.position().wrapping_add(database.number() as u32), self.0 as u32)
    }

    pub fn halves(self) -> (u32, u32) {
        (self.0 as u32, self.position())
    }

    /// The key's place in scan order within its shard, which does not depend on the size of the index.
    pub fn position(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: KeyHash,
}

impl Key<'_> {
    /// Most keys are so short that calling `memcmp` would cost more than the comparison.
    #[inline(always)]
    pub(super) fn is(self, other: &[u8]) -> bool {
        #[inline(always)]
        fn have_same_ends<const N: usize>(one: &[u8], other: &[u8]) -> bool {
            (one.first_chunk::<N>() == other.first_chunk()) & (one.last_chunk::<N>() == other.last_chunk())
        }
        match other.len() {
            len if len != self.bytes.len() => false,
            8..=16 => have_same_ends::<8>(self.bytes, other),
            17..=32 => have_same_ends::<16>(self.bytes, other),
            _ => self.bytes == other,
        }
    }
}

/// The hash function is seeded, so that clients cannot choose keys that collide.
#[derive(Clone)]
pub struct KeyHasher {
    state: ahash::RandomState,
    /// The bits of a hash that are kept. A test's seed of zeros keeps so few that most keys collide.
    #[cfg(test)]
    mask: u64,
}

impl KeyHasher {
    pub fn new(seed: [u64; 4]) -> KeyHasher {
        KeyHasher {
            state: ahash::RandomState::with_seeds(seed[0], seed[1], seed[2], seed[3]),
            #[cfg(test)]
            mask: if seed == [0; 4] { 0xe000_0000_0000_0103 } else { u64::MAX },
        }
    }

    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        use std::hash::{BuildHasher, Hasher};
        let mut hasher = self.state.build_hasher();
        hasher.write(bytes);
        let hash = hasher.finish();
        #[cfg(test)]
        let hash = hash & self.mask;
        Key { bytes, hash: KeyHash(hash) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_differ_in_any_byte_or_in_length_are_told_apart() {
        for len in 0..40 {
            let bytes = vec![b'k'; len];
            let key = Key { bytes: &bytes, hash: KeyHash::default() };
            assert!(key.is(&bytes.clone()) && !key.is(&vec![b'k'; len + 1]));
            for at in 0..len {
                let mut other = bytes.clone();
                other[at] = b'x';
                assert!(!key.is(&other), "byte {at} of {len}");
            }
        }
    }
}
