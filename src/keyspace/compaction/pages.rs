//! Moving the live pages out of the oldest file. They are found from their collections' roots, so no garbage is read.

use super::dropping::drop_if_due;
use super::maintenance::when_unlocked;
use super::rewrite::newest_entry;
use crate::disk::{self, IoMode, Position, WriteClass};
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::keyspace::cold::{self, read_failure};
use crate::keyspace::locks::{Resource, ShardId};
use crate::keyspace::reclaim::make_room;
use crate::keyspace::tier::{NO_ROOM, Tier, checkpoint};
use crate::keyspace::txn::TxnContext;
use crate::memory::{Address, ColdEntry, Database, ItemRef, KeyHash, LogRef};
use crate::values::pages::{self, Encoder, PageRef, PageUse};
use crate::values::{BLOCK, Relocation};

/// The work on the keys that have one hash. Nearly always that is one key.
struct Owner {
    hash: KeyHash,
    relocation: Relocation,
    /// The collection for which the relocation's pages were copied.
    relocating: Option<Address>,
    /// The oldest page of each chain whose root has been read, by the chain's last entry.
    roots: Vec<(LogRef, Option<Position>)>,
}

/// What has to be done next without the shard.
enum Step {
    ReadRoot(LogRef),
    Load(Database, ColdEntry),
    /// Copy the pages that the relocation wants, of this key.
    Copy(Vec<u8>, PageUse),
    Again,
    Done,
}

/// Makes sure that no collection needs a page before `before`. Returns false if the server is stopping.
pub fn relocate_pages(
    txn: &mut TxnContext,
    tier: &Tier,
    before: Position,
    is_stopping: &dyn Fn() -> bool,
) -> Result<bool> {
    // A collection may be renamed to a hash that the search has passed, so it is done only once it finds none at all.
    let mut last = None;
    while let Some(hash) =
        tier.page_owners.next_before(before, last).or_else(|| tier.page_owners.next_before(before, None))
    {
        let relocation = Relocation { before, ..Relocation::default() };
        let mut owner = Owner { hash, relocation, relocating: None, roots: Vec::new() };
        loop {
            match when_unlocked(txn, is_stopping, |txn| owner.advance(txn, tier)) {
                _ if is_stopping() => return Ok(false),
                Ok(true) => break,
                outcome => outcome?,
            };
        }
        last = Some(hash);
    }
    Ok(true)
}

impl Owner {
    /// Tells whether the work is done.
    fn advance(&mut self, txn: &mut TxnContext, tier: &Tier) -> Result<bool> {
        let id = txn.keyspace.shard_of(self.hash);
        match txn.with_shard(id, |txn| self.step_in_shard(txn, tier, id)).expect("no other shard is held")? {
            Step::Done => return Ok(true),
            Step::Again => {}
            Step::ReadRoot(last) => self.roots.push((last, oldest_page_of(txn, last)?)),
            Step::Load(database, cold) => {
                txn.locks.pin(self.hash);
                let outcome = cold::load_unlocked(txn, id, database, cold);
                txn.locks.unpin_all();
                outcome?;
            }
            Step::Copy(key, used) => {
                for &page in &self.relocation.wanted {
                    self.relocation.copied.push((page, copy(txn, tier, &key, page)?));
                }
                cold::remove_fault(txn, used)?;
            }
        }
        Ok(false)
    }

    fn step_in_shard(&mut self, txn: &mut TxnContext, tier: &Tier, id: ShardId) -> Result<Step> {
        let (hash, before, mut oldest_of_all) = (self.hash, self.relocation.before, None);
        if txn.locks.keys().is_locked_by_other(hash) {
            txn.locks.keys_mut().acquire(Resource::Key(hash), &txn.state)?;
            return Err(Obstacle::Lock.into());
        }
        let earliest = |one: Option<Position>, other: Option<Position>| one.into_iter().chain(other).min();
        for item in txn.store(id).items_with_hash(hash) {
            let (last, chain) =
                (txn.store(id).item(item.address).log_ref(), txn.store(id).segments.chain(item.address));
            let Some(in_log) = chain.map(|chain| chain.oldest_page).or_else(|| self.oldest_in_root(last)) else {
                return Ok(Step::ReadRoot(last));
            };
            // This spares a search for the oldest page, which walks all dirty branches.
            let has_copies = self.relocating == Some(item.address) && !self.relocation.copied.is_empty();
            if has_copies && txn.store(id).object(item.address).is_some() {
                return self.relocate(txn, tier, item);
            }
            let in_memory = txn.store_mut(id).segments.change_object(item.address, |it| it.oldest_page()).flatten();
            // Moving the pages moves the root too, so this is the only chance to evict a collection that spans files.
            if earliest(in_log, in_memory).is_some_and(|oldest| oldest < before) && drop_if_due(txn, tier, item) {
                return Ok(Step::Again);
            } else if in_memory.is_some_and(|oldest| oldest < before) {
                return self.relocate(txn, tier, item);
            } else if in_log.is_some_and(|oldest| oldest < before) {
                return take_checkpoint(txn, tier, item);
            }
            oldest_of_all = earliest(oldest_of_all, earliest(in_log, in_memory));
        }
        for database in txn.store(id).logged_databases() {
            for &cold in txn.store(id).cold(database).candidates(hash) {
                match self.oldest_in_root(cold.log_ref()) {
                    None => return Ok(Step::ReadRoot(cold.log_ref())),
                    Some(Some(oldest)) if oldest < before => return Ok(Step::Load(database, cold)),
                    Some(oldest) => oldest_of_all = earliest(oldest_of_all, oldest),
                }
            }
        }
        tier.page_owners.correct(hash, oldest_of_all);
        Ok(Step::Done)
    }

    /// Returns `None` if the root has yet to be read, and `Some(None)` if there are no pages.
    fn oldest_in_root(&self, last: LogRef) -> Option<Option<Position>> {
        if last.is_chained() { self.roots.iter().find(|it| it.0 == last).map(|it| it.1) } else { Some(None) }
    }

    fn relocate(&mut self, txn: &mut TxnContext, tier: &Tier, item: ItemRef) -> Result<Step> {
        self.relocating = Some(item.address);
        // The branches that this reads must stay out of the margin, since no worker can evict them until it is done.
        let _margin = txn.budget().force_reserve(txn.budget().clients_margin());
        let store = txn.locks.shards_mut().store_of(item.hash);
        let write = &mut |size, encode: Encoder| tier.pages.write(size, encode, WriteClass::Reclaim);
        let relocate = || store.segments.change_object(item.address, |it| it.relocate(&mut self.relocation, write));
        let (_, used) = pages::watch(false, relocate);
        Ok(Step::Copy(store.item(item.address).key().to_vec(), used))
    }
}

fn take_checkpoint(txn: &mut TxnContext, tier: &Tier, item: ItemRef) -> Result<Step> {
    let store = txn.locks.shards_mut().store_of(item.hash);
    checkpoint::advance(tier, store, item, checkpoint::SLICE, WriteClass::Reclaim).map(|_| Step::Again)
}

fn oldest_page_of(txn: &mut TxnContext, last: LogRef) -> Result<Option<Position>> {
    let (newest, keyspace) = (newest_entry(txn, ColdEntry::default().with_log_ref(last))?, txn.keyspace);
    let base = disk::chain_ending_at(&newest.head, newest.extent).base;
    let root = cold::with_reader(txn, |_, reader| reader.head(base).map(|(head, _)| head.chain.oldest_page));
    root.map_err(|error| read_failure(keyspace, &error, base))
}

fn copy(txn: &mut TxnContext, tier: &Tier, key: &[u8], page: PageRef) -> Result<PageRef> {
    let _claim = match page.len > 16 * BLOCK {
        true => Some(make_room(txn, page.len, Purpose::Serving).map(|()| txn.budget().force_reserve(page.len))?),
        false => None,
    };
    let append = |body: &[u8]| tier.log.append_copy_of_page(body).map_err(|_| NO_ROOM);
    let copy = disk::read_page(&*tier.log, page, IoMode::Wait, append);
    copy.map_err(|cause| -> Error { tier.pages.failure(key, page, &cause) })?
}
