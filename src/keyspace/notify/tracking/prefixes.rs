//! The prefixes of the clients that track in broadcast mode.

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;

/// For each prefix, the ids of its clients.
#[derive(Default)]
pub struct PrefixTable(BTreeMap<Arc<[u8]>, Vec<u64>>);

impl PrefixTable {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn add(&mut self, prefix: &Arc<[u8]>, client: u64) {
        self.0.entry(Arc::clone(prefix)).or_default().push(client);
    }

    pub fn remove(&mut self, prefix: &[u8], client: u64) {
        let Some(clients) = self.0.get_mut(prefix) else { return };
        clients.retain(|&id| id != client);
        if clients.is_empty() {
            self.0.remove(prefix);
        } else if clients.len() < clients.capacity() / 4 {
            clients.shrink_to_fit();
        }
    }

    /// The prefixes that `key` begins with, longest first, each with its clients. The others are not visited one by one.
    pub fn matching<'t>(&'t self, key: &'t [u8]) -> impl Iterator<Item = (&'t [u8], &'t [u64])> {
        let mut longest = Some(key);
        std::iter::from_fn(move || {
            loop {
                // A prefix of a name sorts before that name, and all that lies between the two begins with the prefix.
                let (nearest, clients) = self.0.range::<[u8], _>((Unbounded, Included(longest?))).next_back()?;
                let common = nearest.iter().zip(key).take_while(|(one, other)| one == other).count();
                if common == nearest.len() {
                    longest = common.checked_sub(1).map(|len| &key[..len]);
                    return Some((&**nearest, &clients[..]));
                }
                longest = Some(&key[..common]);
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matching_finds_what_trying_every_prefix_finds() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut word = || Vec::from_iter((0..random.usize(..6)).map(|_| random.u8(b'a'..b'd')));
        for _ in 0..100 {
            let mut table = PrefixTable::default();
            (0..20).for_each(|client| table.add(&word().into(), client));
            let key = word();
            let expected = table.0.keys().rev().map(|prefix| &**prefix).filter(|prefix| key.starts_with(prefix));
            assert!(table.matching(&key).map(|(prefix, _)| prefix).eq(expected));
        }
    }
}
