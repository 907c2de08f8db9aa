//! `DEBUG DIGEST` and `DIGEST-VALUE`. The checksums are those of Redis 8, so that the two servers' data can be compared.

use std::cell::Cell;

use sha1_smol::Sha1;

use crate::commands::prelude::*;
use crate::keyspace::{Access, Entry};
use crate::number::double;
use crate::time::Time;
use crate::values::stream::Id;
use crate::values::{Direction, End, Hash, Kind, List, Set, SortedSet, Stream};

const KEYS_PER_STEP: usize = 64;

#[derive(Clone, Copy, Default)]
struct Digest([u8; 20]);

impl Digest {
    /// Adds bytes whose order among the others does not matter.
    fn add_unordered(&mut self, bytes: &[u8]) {
        self.0.iter_mut().zip(Sha1::from(bytes).digest().bytes()).for_each(|(own, other)| *own ^= other);
    }

    fn add(&mut self, bytes: &[u8]) {
        self.add_unordered(bytes);
        self.0 = Sha1::from(self.0).digest().bytes();
    }

    fn of_pair(first: &[u8], second: &[u8]) -> Digest {
        let mut digest = Digest::default();
        digest.add(first);
        digest.add(second);
        digest
    }

    fn add_value(&mut self, entry: Entry, now: Time) -> Result<()> {
        let redis_type: u32 = match entry.kind() {
            Kind::String => 0,
            Kind::List => 1,
            Kind::Set => 2,
            Kind::SortedSet => 3,
            Kind::Hash => 4,
            Kind::Stream => 6,
        };
        self.add(&redis_type.to_be_bytes());
        match entry.kind() {
            Kind::String => self.add(entry.string()?),
            Kind::List => entry.view::<List>()?.iter_from(End::Front).for_each(|element| self.add(&element.text())),
            Kind::Set => entry.view::<Set>()?.iter().for_each(|member| self.add_unordered(member)),
            Kind::SortedSet => {
                let set = entry.view::<SortedSet>()?;
                for (member, score) in set.range(0..set.len(), Direction::Ascending) {
                    self.add_unordered(&Digest::of_pair(member, &double::format(score)).0);
                }
            }
            Kind::Hash => {
                let hash = entry.value().as_of(now).live::<Hash>()?;
                for (field, value) in hash.iter() {
                    let mut pair = Digest::of_pair(field, value);
                    if hash.deadline(field).flatten().is_some() {
                        pair.add_unordered(b"!!hexpire!!");
                    }
                    self.add_unordered(&pair.0);
                }
            }
            Kind::Stream => {
                for entry in entry.view::<Stream>()?.range(Id::ALL) {
                    self.add(format!("{}.{}", entry.id.ms, entry.id.seq).as_bytes());
                    entry.pairs().flat_map(<[_; 2]>::from).for_each(|text| self.add(&text.text()));
                }
            }
        }
        if entry.attributes().deadline.is_some() {
            self.add_unordered(b"!!expire!!");
        }
        Ok(())
    }

    fn to_hex(self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

/// Adds a key's value to `start`, or returns `None` if the key is absent. It is a nested command, so that a cold value
/// can push those that were read before it out of memory again.
fn with_value(call: &mut ServerCall, key: &[u8], start: Digest) -> Result<Option<Digest>> {
    let found = Cell::new(None);
    call.txn.maybe_yield()?;
    call.nest(|call| {
        let (mut digest, now) = (start, call.txn.time_for_fields());
        call.txn.lock_one(key, Access::Read)?;
        found.set(call.txn.peek(key)?.map(|entry| digest.add_value(entry, now)).transpose()?.map(|()| digest));
        Ok(())
    })?;
    call.txn.unpin_keys();
    Ok(found.get())
}

pub fn of_values(call: &mut ServerCall, keys: &[&[u8]]) -> Outcome {
    call.txn.block_on_reads();
    call.reply.array(keys.len())?;
    keys.iter().try_for_each(|key| {
        let digest = with_value(call, key, Digest::default())?;
        call.reply.status(&digest.unwrap_or_default().to_hex())
    })
}

pub fn of_all_keys(call: &mut ServerCall) -> Outcome {
    let mut total = Digest::default();
    call.txn.block_on_reads();
    for database in call.txn.database_sizes().into_keys() {
        total.add(&(database.number() as u32).to_be_bytes());
        call.txn.select(database);
        let mut cursor = Some(0);
        while let Some(from) = cursor {
            let (mut keys, budget) = (Vec::new(), call.txn.budget());
            let next = call.txn.scan(from, KEYS_PER_STEP, |key, _| {
                budget.fits_in_margin(key.len()).then(|| keys.push(key.to_vec())).ok_or(Error::OutOfMemory)
            })?;
            for key in keys {
                let mut start = Digest::default();
                start.add(&key);
                with_value(call, &key, start)?.inspect(|digest| total.add_unordered(&digest.0));
            }
            cursor = Some(next).filter(|&next| next != 0);
        }
    }
    call.reply.status(&total.to_hex())
}
