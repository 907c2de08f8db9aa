//! Emptying and swapping whole databases.

use super::{admit, undo};
use crate::disk::WriteClass;
use crate::error::{Purpose, Result};
use crate::keyspace::changes::Effect;
use crate::keyspace::notify::log::ENTRY_OVERHEAD;
use crate::keyspace::replication::SnapshotUse;
use crate::keyspace::snapshot;
use crate::keyspace::txn::{TxnContext, commit};
use crate::memory::Database;

/// The most memory that a shard takes to remember a swap of databases above 15.
const SWAP_BYTES: usize = 1024;

/// Empties one database, or all of them.
pub fn flush(txn: &mut TxnContext, only: Option<Database>) -> Result<()> {
    lock_all_to_write(txn, WriteClass::Reclaim)?;
    let mut removed = 0;
    for id in txn.keyspace.shard_ids() {
        let before = txn.store_mut(id).logged_totals().0;
        if txn.state.can_undo() {
            let emptied = only.map_or_else(|| txn.store(id).databases(), |only| [only].into());
            emptied.into_iter().try_for_each(|database| undo::save_and_clear(txn, id, database))?;
        } else {
            txn.store_mut(id).clear(only);
        }
        removed += before - txn.store_mut(id).logged_totals().0;
    }
    commit::record_databases(txn, Effect::Flush(only), removed);
    txn.replica_commands().into_iter().for_each(|commands| commands.flush(only));
    txn.keyspace.fail_snapshots(|queue| !matches!(queue.purpose(), SnapshotUse::Replica(_)), snapshot::FLUSHED);
    Ok(())
}

/// Gives each of two databases the other's keys.
pub fn swap(txn: &mut TxnContext, first: Database, second: Database) -> Result<()> {
    lock_all_to_write(txn, WriteClass::Maintenance)?;
    if !(first.is_usual() && second.is_usual()) {
        txn.memory.reserve(txn.keyspace.shard_ids().count() * SWAP_BYTES, Purpose::Serving, &mut txn.state)?;
    }
    undo::save_swap(txn, first, second)?;
    commit::record_databases(txn, Effect::Swap(first, second), 1);
    txn.replica_commands().into_iter().for_each(|commands| commands.swap(first, second));
    for id in txn.keyspace.shard_ids().filter(|_| first != second) {
        txn.locks.shards_mut().shard_mut(id).swap_databases(first, second);
        let store = &txn.locks.shards().shard(id).store;
        // This is noted now, because a later command of the same transaction may remove the key again.
        txn.keyspace.wait_table.for_each_key(id, |database, hash| {
            if (database == first || database == second) && store.contains_hash(database, hash) {
                txn.changes.note_swapped_in(database, hash);
            }
        });
    }
    Ok(())
}

fn lock_all_to_write(txn: &mut TxnContext, class: WriteClass) -> Result<()> {
    txn.locks.lock_all(&mut txn.state)?;
    admit::check_role(txn)?;
    txn.keyspace.shard_ids().try_for_each(|id| txn.locks.keys_mut().check_no_ready_clients(id, None, &txn.state))?;
    admit::change_set_growth(txn, ENTRY_OVERHEAD)?;
    admit::to_log(txn, 0, class, false)
}
