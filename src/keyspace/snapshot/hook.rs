//! What a request does for running snapshots before it changes a key.

use std::sync::Arc;

use super::buckets::{self, Blocker, PIECE, Place, Prefetched};
use crate::disk::ReadError;
use crate::error::{Obstacle, Purpose, Result};
use crate::keyspace::cold::{self, Depth};

use crate::keyspace::txn::TxnContext;
use crate::memory::KeyHash;

/// Saves the key with this hash to each snapshot that does not have it yet. Its shard must be held.
#[inline]
pub fn save_before_change(txn: &mut TxnContext, hash: KeyHash) -> Result<()> {
    let shard = txn.keyspace.shard_of(hash);
    for index in 0..txn.locks.shards().shard(shard).snapshots.len() {
        let place = Place { shard, index };
        let (progress, bucket) = (place.progress(txn), place.progress(txn).bucket_at(hash.position()));
        if !progress.is_saved(bucket) && !progress.queue().has_failed() {
            save_bucket(txn, place, bucket)?;
        }
    }
    Ok(())
}

#[inline(never)]
fn save_bucket(txn: &mut TxnContext, place: Place, bucket: u64) -> Result<()> {
    let queue = Arc::clone(place.progress(txn).queue());
    if queue.len() > txn.keyspace.backlog().allowance() / 2 && queue.holds_writers_back(txn.keyspace.clock.instant()) {
        return Err(Obstacle::Lock.into());
    } else if queue.len() > txn.limits().clients_share() {
        queue.fail("the old values of changed keys filled the clients' share of memory");
        return Ok(());
    } else if !txn.budget().has_room(Purpose::Serving) {
        return Err(Obstacle::Memory { bytes: PIECE, purpose: Purpose::Serving }.into());
    }
    match buckets::save(txn, place, bucket..bucket + 1, &Prefetched::default()).1 {
        None => Ok(()),
        Some(Blocker::Large(..)) if !queue.ask_for(place.shard.0, bucket, txn.keyspace.clock.instant()) => Ok(()),
        Some(Blocker::Large(..) | Blocker::InUse) => Err(Obstacle::Lock.into()),
        Some(Blocker::Read(error @ ReadError::WouldBlock, cold)) => Err(cold::stop(txn, error, cold, Depth::Header)),
        Some(Blocker::Read(error, cold)) => {
            queue.fail(&cold::stop(txn, error, cold, Depth::Header).cause());
            Ok(())
        }
    }
}
