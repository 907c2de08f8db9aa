//! What a suspended request has locked: keys, patterns of keys, and a few other things that it uses alone.

use crate::glob::Matcher;
use crate::memory::{Key, KeyHash};

/// Something that only one request at a time may use.
#[derive(Clone, Copy, PartialEq)]
pub enum Resource {
    /// The keys with this hash, in every database.
    Key(KeyHash),
    AllKeys,
    Interpreter,
    /// A worker can suspend only one request at a time, because a second would run on the stack of the first.
    Worker(usize),
}

impl Resource {
    pub fn overlaps(self, other: Resource) -> bool {
        self == other
            || matches!((self, other), (Resource::AllKeys, Resource::Key(_)) | (Resource::Key(_), Resource::AllKeys))
    }
}

/// Keys that a request reads without naming them, as `KEYS` and `SORT BY` do. Others may still read those keys.
pub enum KeyPattern {
    /// No key that matches this glob may be created or removed. `None` matches every key.
    Names(Option<Box<[u8]>>),
    /// No key with this prefix and suffix may change.
    Values { prefix: Box<[u8]>, suffix: Box<[u8]> },
}

/// What a write may do to its key.
#[derive(Clone, Copy, PartialEq)]
pub enum WriteKind {
    ChangesValue,
    AddsOrRemoves,
}

#[derive(Default)]
pub struct Scope {
    keys: Option<KeyFilter>,
    /// The resources other than single keys.
    others: Vec<Resource>,
    patterns: Vec<KeyPattern>,
}

impl Scope {
    pub fn add(&mut self, resource: Resource) {
        match resource {
            Resource::Key(hash) => self.keys.get_or_insert_with(KeyFilter::new).insert(hash),
            _ if self.others.contains(&resource) => {}
            _ => self.others.push(resource),
        }
    }

    /// Replaces a lock on all keys with locks on those that `patterns` match.
    pub fn narrow(&mut self, patterns: impl Iterator<Item = KeyPattern>) {
        self.others.retain(|&resource| resource != Resource::AllKeys);
        self.patterns.extend(patterns);
    }

    pub fn has_patterns(&self) -> bool {
        !self.patterns.is_empty()
    }

    pub fn clear(&mut self) {
        self.others.clear();
        (self.keys, self.patterns) = (None, Vec::new());
    }

    pub fn covers(&self, resource: Resource) -> bool {
        match resource {
            Resource::AllKeys => true,
            Resource::Key(hash) if self.keys.as_ref().is_some_and(|keys| keys.contains(hash)) => true,
            _ => self.others.iter().any(|own| own.overlaps(resource)),
        }
    }

    pub fn forbids(&self, key: Key, write: WriteKind) -> bool {
        self.patterns.iter().any(|pattern| match pattern {
            KeyPattern::Names(_) if write == WriteKind::ChangesValue => false,
            KeyPattern::Names(glob) => {
                glob.as_ref().is_none_or(|glob| Matcher::exact().matches(glob, key.bytes).unwrap_or(true))
            }
            KeyPattern::Values { prefix, suffix } => key.bytes.starts_with(prefix) && key.bytes.ends_with(suffix),
        })
    }
}

/// A Bloom filter, so that a script may lock any number of keys in a fixed 32 kB. A false match only makes another
/// request wait. With 4,000 keys in the filter, that happens to one request in 100,000.
struct KeyFilter(Box<[u64]>);

impl KeyFilter {
    const BITS: u32 = 1 << 18;
    const PROBES: u32 = 4;

    fn new() -> KeyFilter {
        KeyFilter(vec![0; (Self::BITS / u64::BITS) as usize].into())
    }

    /// The word and the mask of each of a key's bits.
    fn probes(hash: KeyHash) -> impl Iterator<Item = (usize, u64)> {
        let (first, stride) = hash.halves();
        let bits = (0..Self::PROBES).map(move |n| first.wrapping_add(n.wrapping_mul(stride | 1)) % Self::BITS);
        bits.map(|bit| ((bit / u64::BITS) as usize, 1 << (bit % u64::BITS)))
    }

    fn insert(&mut self, hash: KeyHash) {
        Self::probes(hash).for_each(|(word, mask)| self.0[word] |= mask);
    }

    fn contains(&self, hash: KeyHash) -> bool {
        Self::probes(hash).all(|(word, mask)| self.0[word] & mask != 0)
    }
}
