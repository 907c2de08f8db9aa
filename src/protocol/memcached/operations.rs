//! What memcached's requests do, whichever protocol they came in. A collection is a miss to all but a plain delete.
//!
//! A request may run again, so each operation counts itself last, and has its large reply written before it changes
//! anything. A token is asked for only where a reply shows it, since that stops the item being overwritten in place.

use super::numbers::{self, Exptime};
use crate::error::{Error, Result};
use crate::keyspace::{Access, Attributes, CasToken, Database, Db, Entry, Event};
use crate::memory::AccessInfo;
use crate::number::decimal::{self, MAX_DIGITS};
use crate::stats::{MemcachedCommand as Command, MemcachedCounter as Count};
use crate::time::{Deadline, Time};
use crate::values::Kind;

/// How a write ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Done,
    /// The key's presence or absence does not suit the mode.
    NotStored,
    /// The token is not the item's.
    Exists,
    NotFound,
}

/// An item as a reply shows it.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    pub value: &'a [u8],
    pub attributes: Attributes,
    /// Zero unless it was asked for.
    pub token: u64,
}

impl<'a> Item<'a> {
    #[inline]
    fn of(entry: Entry<'a>, token: u64) -> Option<Item<'a>> {
        Some(Item { value: entry.string().ok()?, attributes: entry.attributes(), token })
    }
}

/// The key's token if it `is_wanted`, or else zero. An item that expired as it was written gets one that matches
/// nothing, since clients take zero for a failure.
#[inline]
pub fn token(db: &mut Db, key: &[u8], is_wanted: bool) -> Result<u64> {
    Ok(if is_wanted { db.token(key)?.map_or(u64::MAX, CasToken::get) } else { 0 })
}

fn peek<'a>(db: &'a mut Db, key: &[u8]) -> Result<Option<Item<'a>>> {
    Ok(db.peek(key)?.and_then(|entry| Item::of(entry, 0)))
}

/// Whether the client has the latest version of the key, or does not say which it has.
fn is_current(db: &mut Db, key: &[u8], expected: Option<u64>) -> Result<bool> {
    Ok(expected.is_none() || db.known_token(key)?.map(CasToken::get) == expected)
}

#[derive(Clone, Copy, Default)]
pub struct Retrieval {
    pub with_token: bool,
    pub touch: Option<Exptime>,
}

/// Shows each of `keys` that is there to `reply`, and tells how many were.
#[inline(always)]
pub fn retrieve(
    db: &mut Db,
    keys: &[&[u8]],
    retrieval: Retrieval,
    mut reply: impl FnMut(&[u8], Item) -> Result<()>,
) -> Result<u64> {
    if keys.len() > 1 {
        db.lock(keys.iter().copied(), Access::Read)?;
    }
    if retrieval.touch.is_some() {
        db.refresh_time();
    }
    let (mut hits, mut footprint) = (0, 0);
    for key in keys {
        let token = token(db, key, retrieval.with_token)?;
        let Some(entry) = db.get(key)? else { continue };
        let Some(item) = Item::of(entry, token) else { continue };
        reply(key, item)?;
        hits += 1;
        if retrieval.touch.is_some() && keys.len() > 1 {
            footprint += entry.footprint();
        }
    }
    if let Some(exptime) = retrieval.touch {
        touch_all(db, keys, exptime, footprint)?;
    }
    count_lookups(db, retrieval.touch.is_some(), hits, keys.len() as u64 - hits);
    Ok(hits)
}

fn touch_all(db: &mut Db, keys: &[&[u8]], exptime: Exptime, footprint: usize) -> Result<()> {
    // An item that gains a deadline has to move.
    if footprint > 0 {
        db.reserve(footprint)?;
    }
    let deadline = exptime.deadline(db.now());
    for key in keys {
        if let Some(Item { attributes, .. }) = peek(db, key)? {
            annotate(db, key, attributes, Attributes { deadline, ..attributes })?;
        }
    }
    Ok(())
}

/// Changes what is kept beside a value, and keeps its token.
fn annotate(db: &mut Db, key: &[u8], old: Attributes, new: Attributes) -> Result<()> {
    if new != old {
        let token = db.known_token(key)?;
        db.set_attributes(key, Attributes { token, ..new }, Event::EXPIRE)?;
    }
    Ok(())
}

#[inline]
fn count_lookups(db: &Db, is_touch: bool, hits: u64, misses: u64) {
    let (hit, miss) =
        if is_touch { (Count::TouchHits, Count::TouchMisses) } else { (Count::GetHits, Count::GetMisses) };
    db.counters().add(hit, hits);
    db.counters().add(miss, misses);
}

/// What a meta command does about an item's lifetime. Several apply in the order they were given.
#[derive(Clone, Copy)]
pub enum Lifetime {
    Set(Exptime),
    /// Create the item if it is missing, and with this lifetime.
    OnCreation(Exptime),
    /// Have the client recompute an item that will be gone by then.
    RecacheBefore(Exptime),
}

impl Lifetime {
    pub fn apply(self, deadline: Option<Deadline>, is_new: bool, now: Time) -> Option<Deadline> {
        match self {
            Lifetime::Set(exptime) => exptime.deadline(now),
            Lifetime::OnCreation(exptime) if is_new => exptime.deadline(now),
            _ => deadline,
        }
    }
}

fn creates(mut lifetimes: impl Iterator<Item = Lifetime>) -> bool {
    lifetimes.any(|lifetime| matches!(lifetime, Lifetime::OnCreation(_)))
}

pub struct Examination<L> {
    pub lifetimes: L,
    pub with_token: bool,
    pub counts_as_use: bool,
}

/// An item as it was before it was examined.
pub struct Sight<'a> {
    pub item: Item<'a>,
    /// `None` for an item that has just been created.
    pub usage: Option<AccessInfo>,
    /// This client is the one to recompute the value.
    pub has_won: bool,
}

/// Reads an item, and elects one client to recompute it if it is missing, stale or about to expire.
/// Tells whether there was anything to show to `reply`.
pub fn examine(
    db: &mut Db,
    key: &[u8],
    Examination { lifetimes, with_token, counts_as_use }: Examination<impl Iterator<Item = Lifetime> + Clone>,
    reply: impl FnOnce(Sight) -> Result<()>,
) -> Result<bool> {
    db.refresh_time();
    let (old_token, now) = (token(db, key, with_token)?, db.now());
    let found = db.peek(key)?.and_then(|entry| Some((Item::of(entry, old_token)?, entry.usage())));
    let (is_hit, is_created) = (found.is_some(), found.is_none() && creates(lifetimes.clone()));
    if let Some((item, usage)) = found {
        let (old, new) = (item.attributes, elect(item.attributes, lifetimes.clone(), false, now));
        reply(Sight { item, usage: Some(usage), has_won: new.claimed && !old.claimed })?;
        annotate(db, key, old, new)?;
    } else if is_created {
        db.set(key, b"", elect(Attributes::default(), lifetimes.clone(), true, now), Event::SET)?;
        let item = Item { value: b"", attributes: Attributes::default(), token: token(db, key, with_token)? };
        reply(Sight { item, usage: None, has_won: true })?;
    }
    if counts_as_use {
        db.get(key)?;
    }
    let is_touch = lifetimes.into_iter().any(|lifetime| matches!(lifetime, Lifetime::Set(_)));
    count_lookups(db, is_touch, u64::from(is_hit), u64::from(!is_hit));
    Ok(is_hit || is_created)
}

fn elect(mut attributes: Attributes, lifetimes: impl Iterator<Item = Lifetime>, is_new: bool, now: Time) -> Attributes {
    attributes.claimed |= is_new || attributes.stale;
    for lifetime in lifetimes {
        attributes.deadline = lifetime.apply(attributes.deadline, is_new, now);
        if let (Lifetime::RecacheBefore(horizon), Some(deadline)) = (lifetime, attributes.deadline) {
            attributes.claimed |= Some(deadline) < horizon.deadline(now);
        }
    }
    attributes
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Mode {
    #[default]
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

impl Mode {
    pub fn command(self) -> Command {
        match self {
            Mode::Set => Command::Set,
            Mode::Add => Command::Add,
            Mode::Replace => Command::Replace,
            Mode::Append => Command::Append,
            Mode::Prepend => Command::Prepend,
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Storage<'a> {
    pub key: &'a [u8],
    pub mode: Mode,
    pub flags: u32,
    pub exptime: Exptime,
    /// The token that the item must have.
    pub expected: Option<u64>,
    /// With another token, store the value all the same and mark it stale.
    pub accepts_outdated: bool,
}

impl Storage<'_> {
    fn is_unconditional(&self) -> bool {
        self.mode == Mode::Set && self.expected.is_none()
    }

    #[inline]
    fn attributes(&self, now: Time) -> Attributes {
        Attributes { flags: self.flags, deadline: self.exptime.deadline(now), ..Attributes::default() }
    }
}

#[inline(always)]
pub fn store(db: &mut Db, storage: &Storage, value: &[u8]) -> Result<Verdict> {
    if storage.exptime.0 != 0 {
        db.refresh_time();
    }
    let verdict = if storage.is_unconditional() {
        db.set(storage.key, value, storage.attributes(db.now()), Event::SET)?;
        Verdict::Done
    } else {
        store_conditionally(db, storage, value)?
    };
    db.counters().add(if verdict == Verdict::Done { Count::Stored } else { Count::NotStored }, 1);
    Ok(verdict)
}

fn store_conditionally(db: &mut Db, storage: &Storage, value: &[u8]) -> Result<Verdict> {
    db.lock_one(storage.key, Access::Write)?;
    match (storage.mode, storage.expected) {
        (Mode::Append | Mode::Prepend, _) => extend(db, storage, value),
        (Mode::Set | Mode::Replace, Some(_)) => compare_and_swap(db, storage, value),
        (mode, _) => {
            let is_present = db.summary(storage.key)?.is_some_and(|summary| summary.kind == Kind::String);
            if is_present == (mode == Mode::Add) {
                return Ok(Verdict::NotStored);
            }
            db.set(storage.key, value, storage.attributes(db.now()), Event::SET).map(|()| Verdict::Done)
        }
    }
}

fn compare_and_swap(db: &mut Db, storage: &Storage, value: &[u8]) -> Result<Verdict> {
    let (key, new) = (storage.key, storage.attributes(db.now()));
    let (verdict, count) = match peek(db, key)?.map(|item| item.attributes) {
        None => (Verdict::NotFound, Count::CasMisses),
        Some(_) if is_current(db, key, storage.expected)? => {
            db.set(key, value, new, Event::SET)?;
            (Verdict::Done, Count::CasHits)
        }
        // Tokens have no order, but one that a client was given and that is not current can only be older.
        Some(old) if storage.accepts_outdated => {
            db.set(key, value, Attributes { flags: new.flags, stale: true, ..old }, Event::SET)?;
            (Verdict::Done, Count::CasHits)
        }
        Some(_) => (Verdict::Exists, Count::CasConflicts),
    };
    db.counters().add(count, 1);
    Ok(verdict)
}

fn extend(db: &mut Db, storage: &Storage, more: &[u8]) -> Result<Verdict> {
    const EVENT: Event = Event("append");
    let key = storage.key;
    let Some((len, old)) = peek(db, key)?.map(|item| (item.value.len(), item.attributes)) else {
        return Ok(Verdict::NotStored);
    };
    if !is_current(db, key, storage.expected.filter(|&token| token != 0))? {
        return Ok(Verdict::Exists);
    } else if len + more.len() > db.limits().max_item() {
        return Ok(Verdict::NotStored);
    }
    let attributes = Attributes { flags: old.flags, ..Attributes::with_deadline(old.deadline) };
    if storage.mode == Mode::Append {
        db.patch(key, len, more, attributes, EVENT)?;
    } else {
        db.reserve(len + more.len())?;
        let joined = [more, peek(db, key)?.map_or(&[], |item| item.value)].concat();
        db.set(key, &joined, attributes, EVENT)?;
    }
    Ok(Verdict::Done)
}

/// Ends a write that was refused. A `set` meant to supersede the old value, so that must not be served any more.
/// But a store must not lose data to a full or failing disk, so then nothing changes.
pub fn abandon(db: &mut Db, storage: &Storage, error: &Error) -> Result<()> {
    if matches!(error, Error::Disk(_)) {
        return Ok(());
    }
    if storage.is_unconditional() {
        // A refusal cannot run again, so it has to wait if the old value is on disk.
        db.set_patient(true);
        db.remove(storage.key, Event::DEL)?;
    }
    db.counters().add(if *error == Error::ValueTooLarge { Count::TooLarge } else { Count::NoMemory }, 1);
    Ok(())
}

pub fn delete(db: &mut Db, key: &[u8], expected: Option<u64>) -> Result<Verdict> {
    let verdict = match expected {
        Some(_) if peek(db, key)?.is_none() => Verdict::NotFound,
        Some(_) if !is_current(db, key, expected)? => Verdict::Exists,
        _ if db.remove(key, Event::DEL)? => Verdict::Done,
        _ => Verdict::NotFound,
    };
    db.counters().add(if verdict == Verdict::Done { Count::DeleteHits } else { Count::DeleteMisses }, 1);
    Ok(verdict)
}

/// Marks an item stale, under a new token, so that the next client to examine it recomputes it.
pub fn invalidate(db: &mut Db, key: &[u8], expected: Option<u64>, exptime: Option<Exptime>) -> Result<Verdict> {
    db.refresh_time();
    let Some(Item { attributes: old, .. }) = peek(db, key)? else {
        db.counters().add(Count::DeleteMisses, 1);
        return Ok(Verdict::NotFound);
    };
    if !is_current(db, key, expected)? {
        return Ok(Verdict::Exists);
    }
    let deadline = exptime.map_or(old.deadline, |exptime| exptime.deadline(db.now()));
    db.set_attributes(key, Attributes { deadline, stale: true, claimed: false, ..old }, Event::EXPIRE)?;
    Ok(Verdict::Done)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    /// Wraps around.
    Up,
    /// Stops at zero.
    Down,
}

pub struct Arithmetic<L> {
    pub direction: Direction,
    pub delta: u64,
    /// The token that the item must have, or zero.
    pub expected: u64,
    /// The value of an item that `lifetimes` create.
    pub initial: u64,
    pub lifetimes: L,
}

pub enum Sum {
    Stored { number: u64, is_new: bool, old_deadline: Option<Deadline> },
    NotANumber,
    Declined(Verdict),
}

pub fn calculate(db: &mut Db, key: &[u8], sum: Arithmetic<impl Iterator<Item = Lifetime> + Clone>) -> Result<Sum> {
    let (hit, miss, event) = match sum.direction {
        Direction::Up => (Count::IncrHits, Count::IncrMisses, Event("incrby")),
        Direction::Down => (Count::DecrHits, Count::DecrMisses, Event("decrby")),
    };
    db.refresh_time();
    let found = match peek(db, key)? {
        // memcached tells this before it looks at the token.
        Some(Item { value: b"", .. }) => return Ok(Sum::NotANumber),
        found => found.map(|item| (numbers::number::<u64>(item.value), item.attributes)),
    };
    let (number, old) = match found {
        None if creates(sum.lifetimes.clone()) => (sum.initial, Attributes::default()),
        None => {
            db.counters().add(miss, 1);
            return Ok(Sum::Declined(Verdict::NotFound));
        }
        Some(_) if !is_current(db, key, Some(sum.expected).filter(|&token| token != 0))? => {
            return Ok(Sum::Declined(Verdict::Exists));
        }
        Some((None, _)) => return Ok(Sum::NotANumber),
        Some((Some(number), old)) if sum.direction == Direction::Up => (number.wrapping_add(sum.delta), old),
        Some((Some(number), old)) => (number.saturating_sub(sum.delta), old),
    };
    let (is_new, now, mut digits) = (found.is_none(), db.now(), [0; MAX_DIGITS]);
    let deadline = sum.lifetimes.fold(old.deadline, |deadline, lifetime| lifetime.apply(deadline, is_new, now));
    let len = decimal::write(number, &mut digits);
    db.set(key, &digits[..len], Attributes { deadline, ..old }, event)?;
    db.counters().add(if is_new { Count::Created } else { hit }, 1);
    Ok(Sum::Stored { number, is_new, old_deadline: old.deadline })
}

/// Empties database 0 after `delay`, in place of any earlier plan to.
pub fn flush(db: &mut Db, delay: Exptime) -> Result<()> {
    let later = delay.deadline(db.now()).filter(|deadline| !deadline.has_passed(db.now()));
    if later.is_none() {
        db.flush(Some(Database::default()))?;
    }
    db.flush_at(later.map(|deadline| Time(deadline.0.saturating_mul(1000))));
    db.counters().add(Count::Flushes, 1);
    Ok(())
}
