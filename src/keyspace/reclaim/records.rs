//! Freeing the expired `IDMP` records of a stream that no client writes to, a slice at a time.
//!
//! No client can see such a record, so this is no change to the key and bypasses the change set. It is logged all the
//! same, or the stream would take more memory when it is loaded again than it does now.

use std::any::Any;

use crate::disk::WriteClass;
use crate::keyspace::locks::ShardId;
use crate::keyspace::notify::log::{self, ENTRY_OVERHEAD};
use crate::keyspace::tier;
use crate::keyspace::txn::TxnContext;
use crate::memory::ItemRef;
use crate::values::{Editor, Form, Journal, Stream};

/// Does one slice of the work in a shard, between requests. Returns false if none was due.
pub fn expire_records(txn: &mut TxnContext, id: ShardId) -> bool {
    let now = txn.state.now;
    let Some(due) = txn.store_mut(id).pop_due_stream(now) else { return false };
    match due {
        Some(item) if free_slice(txn, id, item) => txn.store_mut(id).track_records(item.address),
        Some(item) => txn.store_mut(id).postpone_records(item.address, now),
        None => {}
    }
    true
}

/// Returns false if that has to wait.
fn free_slice(txn: &mut TxnContext, id: ShardId, item @ ItemRef { address, .. }: ItemRef) -> bool {
    let (now, stored) = (txn.state.now, txn.store(id).item(address));
    // The steps would overtake the changes of a request that has not ended.
    if txn.is_in_use(item.hash) || stored.log_ref().is_pending() {
        return false;
    }
    // If the log cannot take steps for this stream, its next change writes it whole.
    let tier = txn.tier().filter(|tier| log::can_amend(tier, txn.store(id), address));
    let logged = 2 * ENTRY_OVERHEAD + stored.key().len();
    if tier.is_some_and(|tier| tier.log.admit(logged, WriteClass::Maintenance).is_err()) {
        return false;
    }
    let store = txn.store_mut(id);
    let unwritten = store.unwritten_size(Some(address));
    let Some(large) = store.segments.swap_object(address, None) else { return false };
    let form = Form::<Stream>::Large((large as Box<dyn Any>).downcast().expect("the item is a stream"));
    let mut stream = Editor::open(form, Journal::recording(Vec::new()));
    stream.expire_records(now.millis());
    let (Form::Large(large), journal) = stream.close() else { unreachable!("a stream is never packed again") };
    store.segments.swap_object(address, Some(large));
    store.adjust_unwritten(unwritten, store.unwritten_size(Some(address)));
    if let Some((tier, steps)) = tier.zip(journal.into_steps().filter(|steps| !steps.is_empty())) {
        let mut record = tier.log.record(true);
        let is_too_long = tier::amend(tier, &mut record, store, item, &steps);
        record.commit();
        if is_too_long {
            tier::checkpoint::shorten_chain(tier, store, item);
        }
    }
    txn.locks.mark_modified();
    true
}
