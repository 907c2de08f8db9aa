//! The memcached commands, independent of their encoding. All but a plain delete treat a collection as a miss.
//!
//! A request may be retried, so each operation writes any large reply before its first change, and counts itself last.
//! A CAS token is requested only if the reply shows it, because that stops the item from being overwritten in place.

use super::numbers::{self, Exptime};
use crate::error::{Error, Result};
use crate::instance::Context;
use crate::keyspace::{Access, Attributes, CasToken, Database, Db, Entry, Event, Transaction};
use crate::keyspace::{MAX_MEMCACHED_KEY, StoredValue};
use crate::memory::AccessInfo;
use crate::number::decimal::{self, MAX_DIGITS};
use crate::protocol::permissions::{Equivalent, allows_side_effect};
use crate::stats::MemcachedCounter as Count;
use crate::time::{Deadline, Time};
use crate::values::Kind;

pub const MAX_KEY: usize = MAX_MEMCACHED_KEY;

#[derive(Clone, Copy, PartialEq)]
pub enum WriteStatus {
    Done,
    /// The key's presence or absence does not suit the mode.
    NotStored,
    /// The item has a different CAS token.
    Exists,
    NotFound,
}

/// An item as a reply shows it.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    pub value: &'a [u8],
    pub attributes: Attributes,
    /// The CAS token, or zero if it was not requested.
    pub cas: u64,
}

impl<'a> Item<'a> {
    #[inline]
    fn of(entry: Entry<'a>, cas: u64) -> Option<Item<'a>> {
        Some(Item { value: entry.string().ok()?, attributes: entry.attributes(), cas })
    }
}

/// The key's CAS token if it `is_wanted`, or else zero. An item that expired as it was written gets a token that
/// matches nothing, because clients take zero for a failure.
#[inline]
pub fn cas_token(txn: &mut Transaction, key: &[u8], is_wanted: bool) -> Result<u64> {
    Ok(if is_wanted { txn.cas_token(key)?.map_or(u64::MAX, CasToken::get) } else { 0 })
}

fn peek<'a>(txn: &'a mut Transaction, key: &[u8]) -> Result<Option<Item<'a>>> {
    Ok(txn.peek(key)?.and_then(|entry| Item::of(entry, 0)))
}

/// Whether the key has the expected CAS token. True if no token is expected.
fn cas_matches(txn: &mut Transaction, key: &[u8], expected_cas: Option<u64>) -> Result<bool> {
    Ok(expected_cas.is_none() || txn.known_cas_token(key)?.map(CasToken::get) == expected_cas)
}

#[derive(Clone, Copy, Default)]
pub struct Retrieval {
    pub with_cas: bool,
    pub touch: Option<Exptime>,
}

/// Calls `reply` for each of `keys` that exists, and returns the number of hits.
#[inline(always)]
pub fn retrieve(
    txn: &mut Transaction,
    keys: &[&[u8]],
    retrieval: Retrieval,
    reply: impl FnMut(&[u8], Item) -> Result<()>,
) -> Result<u64> {
    if txn.is_observed() {
        retrieve_and_report(txn, keys, retrieval, reply)
    } else {
        look_up(txn, keys, retrieval, reply)
    }
}

#[cold]
#[inline(never)]
fn retrieve_and_report(
    txn: &mut Transaction,
    keys: &[&[u8]],
    retrieval: Retrieval,
    mut reply: impl FnMut(&[u8], Item) -> Result<()>,
) -> Result<u64> {
    // Only hits are replied to, in the order of the keys.
    let mut lengths = Vec::with_capacity(keys.len());
    let hits = look_up(txn, keys, retrieval, |key, item| {
        let misses = keys[lengths.len()..].iter().take_while(|&&missed| missed != key);
        lengths.extend(misses.map(|_| None).chain([Some(item.value.len())]));
        reply(key, item)
    })?;
    lengths.resize(keys.len(), None);
    keys.iter().zip(lengths).for_each(|(key, len)| txn.report_fetch(key, len));
    Ok(hits)
}

#[inline(always)]
fn look_up(
    txn: &mut Transaction,
    keys: &[&[u8]],
    retrieval: Retrieval,
    mut reply: impl FnMut(&[u8], Item) -> Result<()>,
) -> Result<u64> {
    if keys.len() > 1 {
        txn.lock(keys.iter().copied(), Access::Read)?;
    }
    if retrieval.touch.is_some() {
        txn.refresh_time();
    }
    let (mut hits, mut footprint) = (0, 0);
    for key in keys {
        let cas = cas_token(txn, key, retrieval.with_cas)?;
        let Some(entry) = txn.get(key)? else { continue };
        let Some(item) = Item::of(entry, cas) else { continue };
        reply(key, item)?;
        hits += 1;
        if retrieval.touch.is_some() && keys.len() > 1 {
            footprint += entry.footprint();
        }
    }
    if let Some(exptime) = retrieval.touch {
        touch_all(txn, keys, exptime, footprint)?;
    }
    count_lookups(txn, retrieval.touch.is_some(), hits, keys.len() as u64 - hits);
    Ok(hits)
}

fn touch_all(txn: &mut Transaction, keys: &[&[u8]], exptime: Exptime, footprint: usize) -> Result<()> {
    // An item that gains a deadline grows and must be copied, so reserve the memory before the first change.
    if footprint > 0 {
        txn.reserve(footprint)?;
        txn.prepare_to_change(keys.iter().copied())?;
    }
    let deadline = exptime.deadline(txn.now());
    for key in keys {
        if let Some(Item { attributes, .. }) = peek(txn, key)? {
            update_attributes(txn, key, attributes, Attributes { deadline, ..attributes })?;
        }
    }
    Ok(())
}

/// Changes an item's attributes without changing its CAS token.
fn update_attributes(txn: &mut Transaction, key: &[u8], old: Attributes, new: Attributes) -> Result<()> {
    if new != old {
        let token = txn.known_cas_token(key)?;
        txn.set_attributes(key, Attributes { token, ..new }, Event::EXPIRE)?;
    }
    Ok(())
}

#[inline]
fn count_lookups(txn: &Transaction, is_touch: bool, hits: u64, misses: u64) {
    let (hit, miss) =
        if is_touch { (Count::TouchHits, Count::TouchMisses) } else { (Count::GetHits, Count::GetMisses) };
    txn.counters().add(hit, hits);
    txn.counters().add(miss, misses);
}

/// The meta flags `T`, `N` and `R`, which set or test an item's TTL. They apply in the order of the request.
#[derive(Clone, Copy)]
pub enum TtlRule {
    Set(Exptime),
    /// Creates the item with this TTL if it is missing.
    Vivify(Exptime),
    /// Asks the client to recompute an item that expires before this time.
    RecacheBefore(Exptime),
}

impl TtlRule {
    pub fn apply(self, deadline: Option<Deadline>, is_new: bool, now: Time) -> Option<Deadline> {
        match self {
            TtlRule::Set(exptime) => exptime.deadline(now),
            TtlRule::Vivify(exptime) if is_new => exptime.deadline(now),
            _ => deadline,
        }
    }
}

fn creates_item(rules: &[TtlRule]) -> bool {
    rules.iter().any(|rule| matches!(rule, TtlRule::Vivify(_)))
}

pub struct MetaGet<'a> {
    pub key: &'a [u8],
    pub rules: &'a [TtlRule],
    pub with_cas: bool,
    pub bumps_lru: bool,
    /// Whether the user's rules let it store a new value.
    pub may_store: bool,
}

/// The item that `mg` found, as it was before the request changed it.
pub struct MetaHit<'a> {
    pub item: Item<'a>,
    /// `None` for an item that has just been created.
    pub usage: Option<AccessInfo>,
    /// Whether this client has won the right to recompute the value (the `W` flag).
    pub has_won: bool,
}

/// Implements `mg`: reads an item, and elects one client to recompute it if it is missing, stale or about to expire.
/// Returns whether `reply` was called.
pub fn meta_get(txn: &mut Transaction, get: MetaGet, reply: impl FnOnce(MetaHit) -> Result<()>) -> Result<bool> {
    let MetaGet { key, rules, with_cas, bumps_lru, may_store } = get;
    txn.refresh_time();
    let (old_cas, now) = (cas_token(txn, key, with_cas)?, txn.now());
    txn.lock_one(key, Access::Read)?;
    let may_claim = may_store && txn.accepts_writes();
    let found = txn.peek(key)?.and_then(|entry| Some((Item::of(entry, old_cas)?, entry.usage())));
    let (is_hit, is_created) = (found.is_some(), found.is_none() && creates_item(rules));
    let len = found.map(|(item, _)| item.value.len());
    if let Some((item, usage)) = found {
        let (old, mut new) = (item.attributes, apply_rules(item.attributes, rules, false, now));
        // Where the client could not store a new value, it reads the item without being elected.
        new.claimed &= old.claimed || may_claim;
        reply(MetaHit { item, usage: Some(usage), has_won: new.claimed && !old.claimed })?;
        update_attributes(txn, key, old, new)?;
    } else if is_created {
        txn.set(key, b"", apply_rules(Attributes::default(), rules, true, now), Event::SET)?;
        let item = Item { value: b"", attributes: Attributes::default(), cas: cas_token(txn, key, with_cas)? };
        reply(MetaHit { item, usage: None, has_won: true })?;
    }
    if bumps_lru {
        txn.get(key)?;
    }
    let is_touch = rules.iter().any(|rule| matches!(rule, TtlRule::Set(_)));
    count_lookups(txn, is_touch, u64::from(is_hit), u64::from(!is_hit));
    if txn.is_observed() {
        txn.report_fetch(key, len);
    }
    Ok(is_hit || is_created)
}

/// Applies `rules` to the deadline, and sets `claimed` if the value should be recomputed.
fn apply_rules(mut attributes: Attributes, rules: &[TtlRule], is_new: bool, now: Time) -> Attributes {
    attributes.claimed |= is_new || attributes.stale;
    for &rule in rules {
        attributes.deadline = rule.apply(attributes.deadline, is_new, now);
        if let (TtlRule::RecacheBefore(horizon), Some(deadline)) = (rule, attributes.deadline) {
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
    /// As `Add`, but a key of any type counts as present, and a failure removes nothing. memcached lacks this mode.
    New,
    Replace,
    Append,
    Prepend,
}

#[derive(Clone, Copy, Default)]
pub struct Storage<'a> {
    pub key: &'a [u8],
    pub mode: Mode,
    pub flags: u32,
    pub exptime: Exptime,
    /// The CAS token that the item must have.
    pub expected_cas: Option<u64>,
    /// If the CAS token differs, stores the value anyway and marks it stale (the `I` flag of `ms`).
    pub accepts_old_cas: bool,
    /// Whether the command is `ms`.
    pub is_meta: bool,
}

impl Storage<'_> {
    fn is_unconditional(&self) -> bool {
        self.mode == Mode::Set && self.expected_cas.is_none()
    }

    /// The command's name in the lines of `watch`.
    fn name(&self) -> &'static str {
        match self.mode {
            Mode::Set | Mode::Replace if self.expected_cas.is_some() => "cas",
            Mode::Set => "set",
            Mode::Add | Mode::New => "add",
            Mode::Replace => "replace",
            Mode::Append => "append",
            Mode::Prepend => "prepend",
        }
    }

    /// Reports a store that has written no item. Watchers learn of the others from the change itself.
    fn report(&self, txn: &mut Transaction, status: &str, len: usize) {
        let deadline = self.exptime.deadline(txn.now());
        txn.report_store(self.key, self.name(), status, StoredValue { deadline, len });
    }

    #[inline]
    fn attributes(&self, now: Time) -> Attributes {
        Attributes { flags: self.flags, deadline: self.exptime.deadline(now), ..Attributes::default() }
    }
}

#[inline(always)]
pub fn store(txn: &mut Transaction, storage: &Storage, value: &[u8]) -> Result<WriteStatus> {
    if txn.is_observed() { store_and_report(txn, *storage, value) } else { store_by_mode(txn, storage, value) }
}

#[cold]
#[inline(never)]
fn store_and_report(txn: &mut Transaction, storage: Storage, value: &[u8]) -> Result<WriteStatus> {
    let status = txn.as_memcached_command(storage.name(), |txn| store_by_mode(txn, &storage, value))?;
    let is_joined = matches!(storage.mode, Mode::Append | Mode::Prepend);
    let expires_at_once = !is_joined && storage.attributes(txn.now()).has_expired(txn.now());
    let word = match status {
        WriteStatus::Done => expires_at_once.then_some("stored"),
        WriteStatus::NotStored => Some("not_stored"),
        WriteStatus::Exists => Some("exists"),
        WriteStatus::NotFound => Some("not_found"),
    };
    word.inspect(|word| storage.report(txn, word, value.len()));
    txn.count_by_prefix(storage.key, |counts| counts.sets += 1);
    Ok(status)
}

#[inline(always)]
fn store_by_mode(txn: &mut Transaction, storage: &Storage, value: &[u8]) -> Result<WriteStatus> {
    if storage.exptime.0 != 0 {
        txn.refresh_time();
    }
    let status = if storage.is_unconditional() {
        set(txn, storage, value)?;
        WriteStatus::Done
    } else {
        store_conditionally(txn, storage, value)?
    };
    txn.counters().add(if status == WriteStatus::Done { Count::Stored } else { Count::NotStored }, 1);
    Ok(status)
}

fn store_conditionally(txn: &mut Transaction, storage: &Storage, value: &[u8]) -> Result<WriteStatus> {
    txn.lock_one(storage.key, Access::Write)?;
    match (storage.mode, storage.expected_cas) {
        (Mode::Append | Mode::Prepend, _) => concatenate(txn, storage, value),
        (Mode::Set | Mode::Replace, Some(_)) => compare_and_swap(txn, storage, value),
        (mode, _) => {
            let is_present =
                txn.metadata(storage.key)?.is_some_and(|meta| meta.kind == Kind::String || mode == Mode::New);
            if is_present == matches!(mode, Mode::Add | Mode::New) {
                return Ok(WriteStatus::NotStored);
            }
            set(txn, storage, value).map(|()| WriteStatus::Done)
        }
    }
}

#[inline(always)]
fn set(db: &mut Db, storage: &Storage, value: &[u8]) -> Result<()> {
    db.set(storage.key, value, storage.attributes(db.now()), Event::SET)
}

fn compare_and_swap(txn: &mut Transaction, storage: &Storage, value: &[u8]) -> Result<WriteStatus> {
    let (key, new) = (storage.key, storage.attributes(txn.now()));
    let (status, count) = match peek(txn, key)?.map(|item| item.attributes) {
        None => (WriteStatus::NotFound, Count::CasMisses),
        Some(_) if cas_matches(txn, key, storage.expected_cas)? => {
            txn.set(key, value, new, Event::SET)?;
            (WriteStatus::Done, Count::CasHits)
        }
        // CAS tokens have no order, but one that a client holds and that is not current can only be older.
        Some(old) if storage.accepts_old_cas => {
            txn.set(key, value, Attributes { flags: new.flags, stale: true, ..old }, Event::SET)?;
            (WriteStatus::Done, Count::CasHits)
        }
        Some(_) => (WriteStatus::Exists, Count::CasConflicts),
    };
    txn.counters().add(count, 1);
    Ok(status)
}

fn concatenate(txn: &mut Transaction, storage: &Storage, more: &[u8]) -> Result<WriteStatus> {
    const EVENT: Event = Event("append");
    let key = storage.key;
    let Some((len, old)) = peek(txn, key)?.map(|item| (item.value.len(), item.attributes)) else {
        return Ok(WriteStatus::NotStored);
    };
    if !cas_matches(txn, key, storage.expected_cas.filter(|&token| token != 0))? {
        return Ok(WriteStatus::Exists);
    } else if len + more.len() > txn.limits().max_item() {
        return Ok(WriteStatus::NotStored);
    }
    let attributes = Attributes { flags: old.flags, ..Attributes::with_deadline(old.deadline) };
    if storage.mode == Mode::Append {
        txn.patch(key, len, more, attributes, EVENT)?;
    } else {
        txn.reserve(len + more.len())?;
        let joined = [more, peek(txn, key)?.map_or(&[], |item| item.value)].concat();
        txn.set(key, &joined, attributes, EVENT)?;
    }
    Ok(WriteStatus::Done)
}

/// Removes the old value after a failed `set`, or an `ms` of any mode whose value is too large, as memcached does, so
/// that outdated data is not served.
/// A disk error changes nothing, because a durable store must not lose data to a full or failing disk.
/// Nor does a refusal, or a user that may neither replace nor delete the value.
pub fn abort_store(context: &mut Context, storage: &Storage, error: &Error) -> Result<()> {
    let (txn, client) = (&mut *context.txn, context.client);
    if matches!(error, Error::Disk(_) | Error::Refused(_)) {
        return Ok(());
    }
    let is_too_large = *error == Error::ValueTooLarge;
    if txn.is_observed() {
        storage.report(txn, if is_too_large { "too_large" } else { "no_memory" }, 0);
        txn.count_by_prefix(storage.key, |counts| counts.sets += 1);
    }
    let is_oversized_meta = storage.is_meta && is_too_large && storage.mode != Mode::New;
    let is_allowed = |equivalent| allows_side_effect(client, equivalent, storage.key);
    let may_remove = is_allowed(Equivalent::SET) || is_allowed(Equivalent::DELETE);
    if may_remove && (storage.is_unconditional() || is_oversized_meta) {
        // An error reply cannot be retried, so the removal must block if the old value is on disk.
        txn.block_on_reads();
        match remove_outdated(txn, storage) {
            Ok(()) | Err(Error::Refused(_)) => {}
            Err(error) => return Err(error),
        }
    }
    txn.counters().add(if is_too_large { Count::TooLarge } else { Count::NoMemory }, 1);
    Ok(())
}

/// Only a plain `set` would have replaced a collection, so the other modes leave one alone.
fn remove_outdated(txn: &mut Transaction, storage: &Storage) -> Result<()> {
    if storage.is_unconditional() || txn.metadata(storage.key)?.is_some_and(|meta| meta.kind == Kind::String) {
        txn.remove(storage.key, Event::DEL)?;
    }
    Ok(())
}

pub fn delete(txn: &mut Transaction, key: &[u8], expected_cas: Option<u64>) -> Result<WriteStatus> {
    let status = match expected_cas {
        Some(_) if peek(txn, key)?.is_none() => WriteStatus::NotFound,
        Some(_) if !cas_matches(txn, key, expected_cas)? => WriteStatus::Exists,
        _ if txn.remove(key, Event::DEL)? => WriteStatus::Done,
        _ => WriteStatus::NotFound,
    };
    txn.counters().add(if status == WriteStatus::Done { Count::DeleteHits } else { Count::DeleteMisses }, 1);
    if txn.is_observed() {
        txn.count_by_prefix(key, |counts| counts.deletes += 1);
    }
    Ok(status)
}

/// Marks an item stale and gives it a new CAS token, so that the next client to `mg` it recomputes it.
pub fn invalidate(
    txn: &mut Transaction,
    key: &[u8],
    expected_cas: Option<u64>,
    exptime: Option<Exptime>,
) -> Result<WriteStatus> {
    txn.refresh_time();
    let Some(Item { attributes: old, .. }) = peek(txn, key)? else {
        txn.counters().add(Count::DeleteMisses, 1);
        return Ok(WriteStatus::NotFound);
    };
    if !cas_matches(txn, key, expected_cas)? {
        return Ok(WriteStatus::Exists);
    }
    let deadline = exptime.map_or(old.deadline, |exptime| exptime.deadline(txn.now()));
    txn.set_attributes(key, Attributes { deadline, stale: true, claimed: false, ..old }, Event::EXPIRE)?;
    Ok(WriteStatus::Done)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    /// Wraps around.
    Incr,
    /// Stops at zero.
    Decr,
}

pub struct Arithmetic<'a> {
    pub direction: Direction,
    pub delta: u64,
    /// The CAS token that the item must have, or zero for any.
    pub expected_cas: u64,
    /// The value of the item if `rules` create it.
    pub initial: u64,
    pub rules: &'a [TtlRule],
}

pub enum IncrResult {
    Stored { number: u64, is_new: bool, old_deadline: Option<Deadline> },
    NotANumber,
    Failed(WriteStatus),
}

pub fn incr_decr(txn: &mut Transaction, key: &[u8], incr: Arithmetic) -> Result<IncrResult> {
    let (hit, miss, event) = match incr.direction {
        Direction::Incr => (Count::IncrHits, Count::IncrMisses, Event("incrby")),
        Direction::Decr => (Count::DecrHits, Count::DecrMisses, Event("decrby")),
    };
    txn.refresh_time();
    let found = match peek(txn, key)? {
        // memcached reports an empty value before it compares the CAS token.
        Some(Item { value: b"", .. }) => return Ok(IncrResult::NotANumber),
        found => found.map(|item| (numbers::number::<u64>(item.value), item.attributes)),
    };
    let (number, old) = match found {
        None if creates_item(incr.rules) => (incr.initial, Attributes::default()),
        None => {
            txn.counters().add(miss, 1);
            return Ok(IncrResult::Failed(WriteStatus::NotFound));
        }
        Some(_) if !cas_matches(txn, key, Some(incr.expected_cas).filter(|&token| token != 0))? => {
            return Ok(IncrResult::Failed(WriteStatus::Exists));
        }
        Some((None, _)) => return Ok(IncrResult::NotANumber),
        Some((Some(number), old)) if incr.direction == Direction::Incr => (number.wrapping_add(incr.delta), old),
        Some((Some(number), old)) => (number.saturating_sub(incr.delta), old),
    };
    let (is_new, now, mut digits) = (found.is_none(), txn.now(), [0; MAX_DIGITS]);
    let deadline = incr.rules.iter().fold(old.deadline, |deadline, rule| rule.apply(deadline, is_new, now));
    let len = decimal::write(number, &mut digits);
    txn.set(key, &digits[..len], Attributes { deadline, ..old }, event)?;
    txn.counters().add(if is_new { Count::Created } else { hit }, 1);
    Ok(IncrResult::Stored { number, is_new, old_deadline: old.deadline })
}

/// Empties database 0 after `delay`. This replaces any flush that is already scheduled.
pub fn flush(txn: &mut Transaction, delay: Exptime) -> Result<()> {
    let later = delay.deadline(txn.now()).filter(|deadline| !deadline.has_passed(txn.now()));
    if later.is_none() {
        txn.flush(Some(Database::default()))?;
    }
    txn.schedule_flush(later.map(|deadline| Time(deadline.0.saturating_mul(1000))))?;
    txn.counters().add(Count::Flushes, 1);
    Ok(())
}
