//! Recovery: reading the log at start-up. Every key starts cold, so only the index is rebuilt, however large the data.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::catalog::CatalogChange;
use super::replication::Conditions;
use super::shared::Keyspace;
use super::tier::{LargeValues, PageOwners, Tier};
use crate::config::Durability;
use crate::config::{Settings, Size};
use crate::disk::{self, Action, Files, LONG_ENTRY, Log, Position, ReplayedEntry, Space, Volume, WriteClass};
use crate::disk::{CatalogKey, Extent, Head};
use crate::error::Purpose;
use crate::history::Lineage;
use crate::memory::{ColdEntry, Database, KeyHash, LogRef, Store};
use crate::sys::signals;
use crate::time::Time;
use crate::values::Kind;

/// How many index updates are prefetched before they are applied.
const BATCH: usize = 32;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

struct IndexUpdate {
    database: Database,
    hash: KeyHash,
    supersedes: Option<Position>,
    new: Option<ColdEntry>,
    /// For a chain or a long entry, which compaction needs room to copy: its base, and its size before and after.
    chain: Option<(Position, u64, u64)>,
    amends_pages: bool,
}

struct Recovery<'a> {
    keyspace: &'a mut Keyspace,
    files: &'a Files,
    large_values: &'a LargeValues,
    page_owners: &'a PageOwners,
    updates: Vec<IndexUpdate>,
    /// The last definition of each entry of the catalog.
    definitions: BTreeMap<CatalogKey, Extent>,
    now: Time,
    /// Whether the indexes may still grow in large steps, which is faster but takes more memory.
    is_loose: bool,
    /// A replicated key expires only by a command in the stream, or its copies would come to differ.
    keeps_expired: bool,
}

impl Keyspace {
    /// Reads the log into this empty keyspace, and logs to it from then on. The error is a line for the operator.
    pub fn recover(&mut self, volume: Box<dyn Volume>, settings: &Settings, salt: u64) -> Result<(), String> {
        let (files, clock) = (Files::open(volume, salt)?, self.clock.clone());
        let keeps_expired = settings.replicaof.is_some() || !disk::backlog_starts(&*files.volume).is_empty();
        let (large_values, page_owners, updates) =
            (LargeValues::default(), PageOwners::default(), Vec::with_capacity(BATCH));
        let mut recovery = Recovery {
            keyspace: self,
            files: &files,
            large_values: &large_values,
            page_owners: &page_owners,
            updates,
            definitions: BTreeMap::new(),
            now: clock.now(),
            is_loose: true,
            keeps_expired,
        };
        let mut progress = Progress { range: files.start()..files.end(), next_check: 0, reported_at: Instant::now() };
        let replayed = disk::replay(&files, |entry| {
            progress.report(entry.extent.position)?;
            recovery.add(entry)
        })?;
        recovery.apply()?;
        recovery.tighten();
        let definitions = recovery.definitions;
        let highest = self.shards.iter_mut().filter_map(|shard| shard.get_mut().store.databases().pop_last()).max();
        if let Some(database) = highest {
            database.check_among(self.databases).map_err(|why| format!("the data directory has keys in {why}"))?;
        }
        if replayed.end < files.end() {
            tracing::warn!(
                "dropped a torn record at the end of the log: {} bytes from {}",
                files.end() - replayed.end,
                files.describe(replayed.end)
            );
        }
        self.budget().tokens.skip_past(replayed.token_ceiling, clock.now());
        let path = files.volume.path().to_owned();
        let log = Log::resume(files, replayed, Space::default(), clock);
        let log = log.map_err(|error| format!("cannot write to the data directory {}: {error}", path.display()))?;
        let mut lineage = replayed.lineage;
        if !keeps_expired && lineage.lineage != Lineage::PartialCopy {
            lineage = Default::default();
        }
        log.resume_lineage(lineage, settings.durability == Durability::Lazy);
        let tier = Tier::new(log, self.budget(), settings.durability, (large_values, page_owners));
        let tier = self.tier.insert(tier);
        definitions.iter().for_each(|(key, &extent)| tier.catalog.note(&tier.log.space, key, Some(extent)));
        if lineage.lineage != Lineage::Unknown {
            // Until the server has been given its role, nothing may change.
            self.backlog().resume(lineage.lineage);
            self.set_conditions(Conditions::REPLICA, true);
            self.set_conditions(Conditions::PARTIAL_COPY, lineage.lineage == Lineage::PartialCopy);
        }
        self.configure(settings);
        for shard in &self.shards {
            let mut shard = shard.lock();
            shard.store.has_log_refs = true;
            self.configure_store(&mut shard.store);
            self.report_usage(&mut shard);
        }
        // Admitting nothing preallocates the log's reserve of disk space, before anything else can take that space.
        let log = &self.tier().expect("it was just made").log;
        log.admit(0, WriteClass::Maintenance).ok();
        // If this sync fails, the log reports it and the thread that syncs tries again.
        log.note_token_ceiling(self.budget().tokens.ceiling(self.clock.now()));
        log.sync_and_mark().ok();
        Ok(())
    }
}

impl Recovery<'_> {
    #[inline]
    fn add(&mut self, ReplayedEntry { head, extent, body, latest_time }: ReplayedEntry) -> Result<(), String> {
        if matches!(head.action, Action::Flush | Action::Swap) {
            self.apply()?;
            let databases = disk::decode_databases(body);
            for store in self.keyspace.shards.iter_mut().map(|shard| &mut shard.get_mut().store) {
                match (head.action, &databases[..]) {
                    (Action::Swap, &[one, other]) => store.swap_databases(one, other),
                    (Action::Flush, []) => store.clear(None),
                    _ => databases.iter().for_each(|&database| store.clear(Some(database))),
                }
            }
            return Ok(());
        } else if matches!(head.action, Action::Define | Action::Undefine) {
            return self.change_catalog(&head, extent, body);
        }
        let (database, hash, deadline) = (head.database, self.keyspace.key(head.key).hash, head.attributes.deadline);
        let has_expired = !self.keeps_expired && head.has_expired(self.now.max(latest_time));
        let is_gone = head.action == Action::Remove || has_expired;
        let new = (!is_gone).then(|| {
            let is_chained = head.action != Action::Put;
            let size = if is_chained { disk::chain_ending_at(&head, extent).weight() } else { extent.len() as u64 };
            let fields_due = head.field_deadlines.map(|deadlines| deadlines.first);
            ColdEntry::new(hash, LogRef::new(extent.position, size, is_chained, false), deadline, fields_due)
        });
        self.store(hash).cold(database).prefetch(hash);
        let chain = (head.action != Action::Put || extent.len() as u64 > LONG_ENTRY)
            .then(|| disk::chain_ending_at(&head, extent));
        head.supersedes.filter(|_| self.large_values.any()).and_then(|at| self.large_values.forget_cold(at));
        if let Some(chain) = chain.filter(|_| !is_gone && head.kind == Kind::String) {
            self.large_values.note_cold(extent.position, hash, chain.footprint as usize);
        }
        head.chain.oldest_page.filter(|_| !is_gone).inspect(|&oldest| self.page_owners.note(hash, oldest));
        let amends_pages = head.action == Action::Amend && head.chain.paged > 0;
        let chain = chain.filter(|_| !is_gone).map(|chain| (chain.base, head.chain.bytes, chain.bytes));
        self.updates.push(IndexUpdate { database, hash, supersedes: head.supersedes, new, chain, amends_pages });
        if self.updates.len() == BATCH { self.apply() } else { Ok(()) }
    }

    #[cold]
    fn change_catalog(&mut self, head: &Head, extent: Extent, body: &[u8]) -> Result<(), String> {
        let (key, is_defined) = (CatalogKey::from_bytes(head.key), head.action == Action::Define);
        if is_defined && self.keyspace.budget().reserve(body.len(), Purpose::Serving).is_err() {
            return Err(format!("there is no memory for {key} in the data directory. Raise --maxmemory"));
        } else if is_defined {
            self.definitions.insert(key.clone(), extent);
        } else {
            self.definitions.remove(&key);
        }
        let (catalog, change) = (&self.keyspace.catalog, CatalogChange { key, body: is_defined.then(|| body.into()) });
        catalog.apply([&change].into_iter(), catalog.new_version());
        Ok(())
    }

    fn apply(&mut self) -> Result<(), String> {
        let mut updates = std::mem::take(&mut self.updates);
        for IndexUpdate { database, hash, supersedes, new, chain, amends_pages } in updates.drain(..) {
            let (is_loose, files, page_owners) = (self.is_loose, self.files, self.page_owners);
            let index = self.store(hash).cold_mut(database);
            index.set_loose(is_loose);
            let old =
                supersedes.and_then(|at| index.candidates(hash).iter().copied().find(|cold| cold.log_ref().is_at(at)));
            if let Some((base, before, after)) = chain {
                let was_counted = old.is_some_and(|old| old.log_ref().is_chained() || before > LONG_ENTRY);
                files.resize_chain(base, if was_counted { before } else { 0 }, after);
            }
            if amends_pages && old.is_none() && new.is_some() {
                // The root was passed over, because it was staged or seemed expired. So its pages may be anywhere.
                page_owners.note(hash, 0);
            }
            match (old, new) {
                (Some(old), Some(new)) => drop(index.replace(old, new)),
                (Some(old), None) => drop(index.remove(old)),
                (None, Some(new)) => index.insert(new),
                (None, None) => {}
            }
        }
        self.updates = updates;
        if self.is_loose && self.keyspace.budget().used() > self.keyspace.budget().capacity(Purpose::Serving) / 4 * 3 {
            self.tighten();
        }
        let budget = self.keyspace.budget();
        if budget.has_room(Purpose::Serving) {
            return Ok(());
        }
        let limit = Size(budget.limits().memory);
        Err(format!(
            "the data directory has more keys than a maxmemory of {limit} can index, at about 20 bytes each. Raise --maxmemory"
        ))
    }

    fn tighten(&mut self) {
        self.is_loose = false;
        for store in self.keyspace.shards.iter_mut().map(|shard| &mut shard.get_mut().store) {
            store.databases().into_iter().for_each(|database| store.cold_mut(database).set_loose(false));
        }
    }

    #[inline]
    fn store(&mut self, hash: KeyHash) -> &mut Store {
        let id = self.keyspace.shard_of(hash);
        &mut self.keyspace.shards[id.0].get_mut().store
    }
}

struct Progress {
    range: std::ops::Range<Position>,
    /// Where the clock is next read. Reading it for every entry would slow recovery down.
    next_check: Position,
    reported_at: Instant,
}

impl Progress {
    /// Fails once a signal has asked the server to stop.
    #[inline]
    fn report(&mut self, position: Position) -> Result<(), String> {
        if position >= self.next_check {
            if signals::is_stop_requested() {
                return Err("a signal stopped the recovery".into());
            }
            self.next_check = position + (1 << 20);
            if self.reported_at.elapsed() >= PROGRESS_INTERVAL {
                self.reported_at = Instant::now();
                let (done, all) = (position - self.range.start, self.range.end - self.range.start);
                tracing::info!("recovering: {}% of {}", done * 100 / all, Size(all as usize));
            }
        }
        Ok(())
    }
}
