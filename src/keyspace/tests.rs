//! Compares the keyspace with a plain map under random changes, eviction and expiry.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Access, Attributes, CasToken, Database, Db, Event, Executor, WaitKind};
use crate::clients::Dialect;
use crate::config::Policy;
use crate::error::{Error, Purpose, Result};
use crate::instance::Instance;
use crate::stats::Counter;
use crate::tests::harness::{add_client, instance, settings};
use crate::time::{Clock, Deadline};
use crate::values::Hash;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    String(Vec<u8>),
    Hash(BTreeMap<Vec<u8>, Vec<u8>>),
}

pub type Name = (Database, Vec<u8>);
pub type Contents = BTreeMap<Name, (Value, Attributes)>;

pub fn read(executor: &mut Executor, (database, key): &Name) -> Result<Option<(Value, Attributes)>> {
    executor.run(|txn| {
        txn.select(*database);
        let Some(entry) = txn.get(key)? else { return Ok(None) };
        let value = match entry.view::<Hash>() {
            Ok(hash) => Value::Hash(hash.iter().map(|(field, value)| (field.to_vec(), value.to_vec())).collect()),
            Err(_) => Value::String(entry.string()?.to_vec()),
        };
        Ok(Some((value, entry.attributes())))
    })
}

pub fn names(executor: &mut Executor) -> Result<BTreeSet<Name>> {
    let mut names = BTreeSet::new();
    for database in Database::usual() {
        let mut cursor = Some(0);
        while let Some(from) = cursor {
            let (next, keys) = executor.run(|txn| {
                txn.select(database);
                let mut keys = Vec::new();
                let keep = |key: &[u8], _| {
                    keys.push(key.to_vec());
                    Ok(())
                };
                Ok((txn.scan(from, 7, keep)?, keys))
            })?;
            assert!(keys.into_iter().all(|key| names.insert((database, key))), "a scan repeated a key");
            cursor = Some(next).filter(|&next| next != 0);
        }
    }
    Ok(names)
}

/// Makes random changes to a keyspace, and the same changes to a map.
pub struct Model {
    pub contents: Contents,
    tokens: BTreeMap<Name, CasToken>,
    stale_tokens: BTreeSet<CasToken>,
    pub random: fastrand::Rng,
    keys: usize,
    sizes: &'static [usize],
}

impl Model {
    pub fn new(seed: u64, keys: usize, sizes: &'static [usize]) -> Model {
        let random = fastrand::Rng::with_seed(seed);
        Model { contents: Contents::new(), tokens: BTreeMap::new(), stale_tokens: BTreeSet::new(), random, keys, sizes }
    }

    pub fn name(&mut self) -> Name {
        let number = self.random.usize(..self.keys).min(self.random.usize(..self.keys));
        let padding = if number.is_multiple_of(50) { 300 } else { number % 9 };
        (Database::new(number % 3).unwrap(), format!("{}{}", number / 3, "k".repeat(padding)).into_bytes())
    }

    fn bytes(&mut self) -> Vec<u8> {
        let most = self.sizes[self.random.usize(..self.sizes.len())];
        vec![self.random.u8(..); self.random.usize(..=most)]
    }

    fn attributes(&mut self, executor: &Executor) -> Attributes {
        let deadline =
            (self.random.u8(..3) == 0).then(|| Deadline(executor.now().millis() + self.random.u64(..20_000)));
        let (flags, stale) = (self.random.u32(..3), self.random.u8(..9) == 0);
        Attributes { flags, stale, ..Attributes::with_deadline(deadline) }
    }

    pub fn expire(&mut self, executor: &Executor) {
        self.contents.retain(|_, (_, attributes)| !attributes.deadline.is_some_and(|at| at.has_passed(executor.now())));
    }

    /// Forgets the keys' current CAS tokens, which a restart may change.
    pub fn forget_tokens(&mut self) {
        self.tokens.clear();
    }

    fn record(&mut self, name: &Name, entry: Option<(Value, Attributes)>) {
        self.stale_tokens.extend(self.tokens.remove(name));
        match entry {
            Some(entry) => self.contents.insert(name.clone(), entry),
            None => self.contents.remove(name),
        };
    }

    /// Checks a key against the model. Returns whether the keyspace has lost it, and if so removes it from the model.
    pub fn check(&mut self, executor: &mut Executor, name: &Name) -> Result<bool> {
        let Some(found) = read(executor, name)? else {
            let was_there = self.contents.contains_key(name);
            self.record(name, None);
            return Ok(was_there);
        };
        assert!(self.contents.get(name) == Some(&found), "wrong value for {}", name.1.escape_ascii());
        if matches!(found.0, Value::String(_)) && self.random.u8(..4) == 0 {
            let token = executor.run(|txn| {
                txn.select(name.0);
                txn.cas_token(&name.1)
            })?;
            let token = token.unwrap();
            assert!(!self.stale_tokens.contains(&token), "a token was repeated");
            assert_eq!(*self.tokens.entry(name.clone()).or_insert(token), token, "a token changed without a write");
        }
        Ok(false)
    }

    /// Makes one random change to `name`. If the keyspace refuses the change, the model stays as it was.
    pub fn change(&mut self, executor: &mut Executor, name: &Name) -> Result<()> {
        let (bytes, attributes, other) = (self.bytes(), self.attributes(executor), self.name());
        let (old, key, choice) = (self.contents.get(name).cloned(), &name.1[..], self.random.u8(..20));
        let mut run = |access, act: &dyn Fn(&mut Db) -> Result<()>| {
            executor.run(|txn| {
                txn.select(name.0);
                txn.lock([key, &other.1].into_iter(), access)?;
                act(txn)
            })
        };
        let grow = Access::Grow { bytes: bytes.len() + 2000, elements: 2 };
        let new = match (choice, old) {
            (0..2, _) => run(Access::Write, &|db| db.remove(key, Event::DEL).map(drop)).map(|()| None)?,
            (2..4, Some((value, _))) => {
                run(Access::Write, &|db| db.set_attributes(key, attributes, Event::EXPIRE).map(drop))?;
                Some((value, attributes))
            }
            (4, Some(entry)) if other != *name => {
                let removal_event = bytes.len().is_multiple_of(2).then_some(Event::DEL);
                run(grow, &|db| db.transfer(key, (other.0, &other.1), removal_event, Event::SET).map(drop))?;
                self.record(&other, Some(entry));
                if removal_event.is_none() {
                    return Ok(());
                }
                None
            }
            (5..9, Some((Value::String(mut string), _))) => {
                let offset = self.random.usize(..string.len() + 20);
                run(grow, &|db| db.patch(key, offset, &bytes, attributes, Event::SET).map(drop))?;
                string.resize(string.len().max(offset + bytes.len()), 0);
                string[offset..][..bytes.len()].copy_from_slice(&bytes);
                Some((Value::String(string), attributes))
            }
            (5..17, Some((Value::Hash(fields), attributes))) => self.change_hash(&mut run, key, fields, attributes)?,
            (5..8, None) => self.change_hash(&mut run, key, BTreeMap::new(), Attributes::default())?,
            (9, _) if other.0 == name.0 && other != *name => {
                let both = Access::Grow { bytes: 2 * bytes.len() + 1000, elements: 4 };
                run(both, &|db| {
                    [key, &other.1].into_iter().try_for_each(|key| db.set(key, &bytes, attributes, Event::SET))
                })?;
                self.record(&other, Some((Value::String(bytes.clone()), attributes)));
                Some((Value::String(bytes), attributes))
            }
            _ => {
                run(grow, &|db| db.set(key, &bytes, attributes, Event::SET))?;
                Some((Value::String(bytes), attributes))
            }
        };
        self.record(name, new);
        Ok(())
    }

    fn change_hash(
        &mut self,
        run: &mut impl FnMut(Access, &dyn Fn(&mut Db) -> Result<()>) -> Result<()>,
        key: &[u8],
        mut fields: BTreeMap<Vec<u8>, Vec<u8>>,
        attributes: Attributes,
    ) -> Result<Option<(Value, Attributes)>> {
        let count = [1, 1, 3, 150][self.random.usize(..4)];
        let value =
            (fields.is_empty() || self.random.u8(..3) > 0).then(|| self.random.u64(..).to_string().into_bytes());
        let names: Vec<_> = match value {
            Some(_) => (0..count).map(|_| self.random.u16(..400).to_string().into_bytes()).collect(),
            None => fields.keys().take(count).cloned().collect(),
        };
        run(Access::Grow { bytes: count * 30, elements: count }, &|db| {
            db.edit::<Hash, _>(key, Event::SET, |hash| {
                for name in &names {
                    match &value {
                        Some(value) => drop(hash.set(name, value)),
                        None => drop(hash.remove(name)),
                    }
                }
                Ok(())
            })
        })?;
        for name in names {
            match &value {
                Some(value) => fields.insert(name, value.clone()),
                None => fields.remove(&name),
            };
        }
        Ok((!fields.is_empty()).then_some((Value::Hash(fields), attributes)))
    }
}

#[test]
fn the_keyspace_follows_a_model_under_each_eviction_policy() {
    for (seed, policy) in (0..).zip([Policy::Auto, Policy::AllKeysLru, Policy::VolatileTtl, Policy::NoEviction]) {
        let flags = format!("maxmemory-policy {}", policy.name());
        let instance = Instance::new(settings(&flags), Clock::manual(), [1 + seed; 4]);
        let mut executor = Executor::new(&instance.keyspace, instance.stats.of_thread(0), 1);
        let mut model = Model::new(seed, 2500, &[10, 100, 100, 5000, 20_000, 30_000, 120_000]);
        let (mut lost, mut refused) = (0, 0);
        for step in 0..6000 {
            if step % 100 == 0 {
                instance.clock.advance(Duration::from_millis(500));
                executor.read_clock();
                model.expire(&executor);
                executor.expire_keys(0);
            }
            let name = model.name();
            let was_volatile = model.contents.get(&name).is_some_and(|(_, attributes)| attributes.deadline.is_some());
            if model.check(&mut executor, &name).unwrap() {
                assert!(was_volatile || policy.evicts_any_key(), "{} dropped a key with no deadline", policy.name());
                lost += 1;
            }
            match model.change(&mut executor, &name) {
                Err(Error::OutOfMemory) => refused += 1,
                other => other.unwrap(),
            }
            let budget = instance.keyspace.budget();
            assert!(budget.used() <= budget.capacity(Purpose::Serving) + (256 << 10));
        }
        let evictions = instance.stats.total(Counter::Evictions);
        assert!(lost <= evictions, "{} lost keys that it did not evict", policy.name());
        assert_eq!(evictions > 0, policy != Policy::NoEviction, "{}", policy.name());
        assert!(if policy.evicts_any_key() { refused == 0 } else { refused > 0 || evictions > 0 }, "{}", policy.name());
        let present = names(&mut executor).unwrap();
        for name in model.contents.keys().chain(&present).cloned().collect::<Vec<_>>() {
            assert_eq!(model.check(&mut executor, &name).unwrap(), !present.contains(&name));
        }
        executor.run(|txn| txn.flush(None)).unwrap();
        assert_eq!(instance.keyspace.budget().data(), 0);
    }
}

#[test]
fn the_index_keeps_every_key_while_it_splits_and_shrinks() {
    let instance = Instance::new(settings("threads 1"), Clock::manual(), [5; 4]);
    let mut executor = Executor::new(&instance.keyspace, instance.stats.of_thread(0), 1);
    let key = |n: u32| n.to_string().into_bytes();
    for n in 0..20_000 {
        executor.run(|txn| txn.set(&key(n), b"", Attributes::default(), Event::SET)).unwrap();
    }
    let full = instance.keyspace.budget().data();
    for n in (0..20_000).filter(|n| n % 20 != 0) {
        assert_eq!(executor.run(|txn| txn.remove(&key(n), Event::DEL)), Ok(true));
    }
    let expected = (0..20_000).step_by(20).map(|n| (Database::default(), key(n))).collect();
    assert_eq!(names(&mut executor).unwrap(), expected);
    assert!(instance.keyspace.budget().data() < full / 2);
}

#[test]
fn a_change_set_does_not_grow_when_a_request_repeats_itself() {
    let instance = instance("");
    let mut executor = Executor::new(&instance.keyspace, instance.stats.of_thread(0), 1);
    let mut txn = executor.begin();
    txn.lock_all().unwrap();
    let mut guard = txn.wait_guard(&add_client(&instance, Dialect::Resp).client);
    txn.add_waiter(&mut guard, b"k", WaitKind::Read).unwrap();
    for _ in 0..1000 {
        txn.set(b"k", b"v", Attributes::default(), Event::SET).unwrap();
        txn.flush(None).unwrap();
    }
    let changes = &txn.db.txn.changes;
    assert_eq!((changes.effects().len(), changes.signals().count()), (1, 64));
}
