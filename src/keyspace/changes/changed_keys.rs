//! The part of a change set that clients with caches of their own have yet to be told of.

use crate::memory::{Key, KeyHash};

/// The list is handed on once it has this many keys or bytes, so that a long request needs no more memory for it.
const MANY_KEYS: usize = 128;
const MANY_BYTES: usize = 4096;

#[derive(Default)]
pub struct ChangedKeys {
    /// Each key's hash, and the length of its name in `names`.
    keys: Vec<(KeyHash, usize)>,
    names: Vec<u8>,
    includes_all: bool,
}

impl ChangedKeys {
    pub fn add(&mut self, key: Key) {
        self.keys.push((key.hash, key.bytes.len()));
        self.names.extend_from_slice(key.bytes);
    }

    /// Says that any key may have changed.
    pub fn add_all(&mut self) {
        self.includes_all = true;
    }

    pub fn includes_all(&self) -> bool {
        self.includes_all
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() & !self.includes_all
    }

    pub fn is_long(&self) -> bool {
        self.keys.len() >= MANY_KEYS || self.names.len() >= MANY_BYTES
    }

    pub fn iter(&self) -> impl Iterator<Item = Key<'_>> {
        let mut names = &self.names[..];
        self.keys.iter().map_while(move |&(hash, len)| Some(Key { hash, bytes: names.split_off(..len)? }))
    }

    pub fn clear(&mut self) {
        self.keys.clear();
        self.names.clear();
        self.names.shrink_to(2 * MANY_BYTES);
        self.includes_all = false;
    }
}
