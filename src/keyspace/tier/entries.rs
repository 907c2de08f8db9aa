//! Writing an item as entries of the log, and noting in the item where they are.

use super::state::NO_ROOM;
use crate::disk::{Action, AdmitError, BodyWriter, Files, Head, LONG_ENTRY, Log, Record, StagedChain, WriteClass};
use crate::error::Result;
use crate::memory::{Address, Attributes, Chain, Database, ItemRef, LogRef, Store};
use crate::values::{Kind, Large, step_codec};

/// A large collection is written in entries of about this size.
const CHUNK: usize = 32 << 10;

/// A collection of this size is staged. A smaller one is written too quickly to hold other writers up.
pub const STAGING_THRESHOLD: usize = if cfg!(test) { 16 << 10 } else { 256 << 10 };

/// Long work calls this once for each unit of work, which lets other clients be served meanwhile. Once it returns false
/// the work should stop early, and its result is dropped.
pub type YieldFn<'a> = &'a dyn Fn() -> bool;

#[inline(always)]
fn head_of<'a>(record: &Record, store: &'a Store, database: Database, address: Address, action: Action) -> Head<'a> {
    let item = store.item(address);
    let attributes = Attributes { token: store.segments.known_token(address, item), ..item.attributes() };
    let supersedes = item.log_ref().position(record.end());
    let field_deadlines = store.field_deadlines(address, item);
    Head { database, key: item.key(), kind: item.kind(), attributes, field_deadlines, supersedes, ..Head::of(action) }
}

fn footprint(store: &Store, address: Address) -> u64 {
    (store.item(address).value().len() + store.object(address).map_or(0, Large::footprint)) as u64
}

/// Appends journal `steps` to an item's chain, which must be up to date until those steps.
pub fn amend(record: &mut Record, store: &mut Store, database: Database, address: Address, steps: &[u8]) -> Chain {
    let old = store.segments.chain(address).expect("the item could be amended");
    let counted = counted_bytes(store, address);
    let before = old.resized(footprint(store, address), store.log_size(address) as u64);
    let head = Head { chain: before, ..head_of(record, store, database, address, Action::Amend) };
    let (extent, has_token) = (record.append(&head, steps), head.attributes.token.is_some());
    let chain = before.appended(extent.len());
    store.set_log_ref(address, LogRef::new(extent.position, chain.weight(), true, has_token));
    store.segments.set_chain(address, || chain);
    record.files().resize_chain(chain.base, counted, chain.bytes);
    chain
}

/// Gives an item a chain that was staged for it. The chain takes effect with the next `amend`, which must follow.
pub fn adopt(files: &Files, store: &mut Store, address: Address, staged: StagedChain) {
    let (last, chain) = (staged.last.expect("a staged chain has a base"), staged.chain.appended(0));
    store.adjust_unwritten(store.unwritten_size(Some(address)), 0);
    replace_chain(files, store, address, LogRef::new(last, chain.weight(), true, false), chain);
}

fn replace_chain(files: &Files, store: &mut Store, address: Address, log_ref: LogRef, chain: Chain) {
    forget_chain(files, store, address);
    store.set_log_ref(address, log_ref);
    store.segments.set_chain(address, || chain);
    files.resize_chain(chain.base, 0, counted_bytes(store, address));
}

/// Notes that compaction will not have to copy the item's present chain.
pub fn forget_chain(files: &Files, store: &Store, address: Address) {
    store.segments.chain(address).inspect(|old| files.resize_chain(old.base, counted_bytes(store, address), 0));
}

fn counted_bytes(store: &Store, address: Address) -> u64 {
    let counts = |chain: &Chain| store.item(address).log_ref().is_chained() || chain.bytes > LONG_ENTRY;
    store.segments.chain(address).filter(counts).map_or(0, |chain| chain.bytes)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Necessity {
    Required,
    /// If the disk fails halfway, the write is abandoned instead of being buffered until the disk works again.
    Optional,
}

/// Appends an item's whole value to `record`. Returns false if an `Optional` write was abandoned.
#[inline(never)]
pub fn write_whole(record: &mut Record, store: &mut Store, item: ItemRef, necessity: Necessity) -> bool {
    let ItemRef { database, address, .. } = item;
    if store.object(address).is_some() {
        return write_large(record, store, item, necessity);
    }
    let (head, value) = (head_of(record, store, database, address, Action::Put), store.item(address).value());
    let (extent, has_token, footprint) =
        (record.append(&head, value), head.attributes.token.is_some(), value.len() as u64);
    let bytes = extent.len() as u64;
    let log_ref = LogRef::new(extent.position, bytes, false, has_token);
    if store.segments.has_own_segment(address) {
        let chain = Chain { base: extent.position, bytes, footprint, ..Chain::default() };
        replace_chain(record.files(), store, address, log_ref, chain.appended(0));
    } else {
        store.update_log_ref(address, |_| log_ref);
    }
    true
}

/// Writes an item whole, as a record of its own. `item` must come from `ChangeSet::as_logged`.
pub fn rewrite(log: &Log, store: &mut Store, item: ItemRef, class: WriteClass) -> Result<()> {
    let (bytes, unwritten) = (store.log_size(item.address), store.unwritten_size(Some(item.address)));
    log.admit(bytes, if unwritten > 0 { WriteClass::Deferred } else { class }).map_err(|_| NO_ROOM)?;
    let mut record = log.record(true);
    if !write_whole(&mut record, store, item, Necessity::Optional) {
        return Err(NO_ROOM);
    }
    record.commit();
    store.adjust_unwritten(unwritten, 0);
    Ok(())
}

/// Writes a large collection in pieces that other threads can append between. See `disk/staging.rs`, and `adopt`.
pub fn stage(
    log: &Log,
    (database, key, kind): (Database, &[u8], Kind),
    object: &dyn Large,
    class: WriteClass,
    may_continue: YieldFn,
) -> Result<StagedChain, AdmitError> {
    let chain = Chain { footprint: object.footprint() as u64, ..Chain::default() };
    let (head, mut staged) = (Head { database, key, kind, chain, ..Head::of(Action::Amend) }, StagedChain::default());
    let mut outcome = log.stage(&mut staged, &Head { action: Action::Begin, ..head }, (0, &mut |_| {}), class);
    in_chunks(object, may_continue, |len, body| {
        if outcome.is_ok() {
            outcome = log.stage(&mut staged, &head, (len, body), class);
        }
    });
    outcome.map(|()| staged)
}

/// A large collection is written as a chain: an empty base entry, and then the journal steps that build it.
#[inline(never)]
fn write_large(record: &mut Record, store: &mut Store, item: ItemRef, necessity: Necessity) -> bool {
    let ItemRef { database, address, .. } = item;
    record.expect_several();
    let head = head_of(record, store, database, address, Action::Begin);
    let first = record.append(&head, &[]);
    let mut chain = Chain {
        base: first.position,
        bytes: first.len() as u64,
        footprint: footprint(store, address),
        ..Chain::default()
    };
    let (mut last, mut is_abandoned) = (first.position, false);
    in_chunks(store.object(address).expect("the item is a large collection"), &|| true, |len, write| {
        is_abandoned |= necessity == Necessity::Optional && record.is_failing();
        if !is_abandoned {
            let extent = record.append_pieces(
                &Head { action: Action::Amend, supersedes: Some(last), chain, ..head },
                len,
                write,
            );
            (last, chain.bytes) = (extent.position, chain.bytes + extent.len() as u64);
        }
    });
    if !is_abandoned {
        let log_ref = LogRef::new(last, chain.bytes, true, head.attributes.token.is_some());
        replace_chain(record.files(), store, address, log_ref, chain.appended(0));
    }
    !is_abandoned
}

/// Gives `emit` the steps that rebuild `object`, a chunk at a time. A long step is a chunk by itself.
fn in_chunks(object: &dyn Large, may_continue: YieldFn, mut emit: impl FnMut(usize, BodyWriter)) {
    let mut chunk = Vec::new();
    object.emit_steps(&mut |operation, fields| {
        if !may_continue() {
            return;
        }
        let len = step_codec::size(fields);
        if chunk.len() + len > CHUNK && !chunk.is_empty() {
            emit(chunk.len(), &mut |write| write(&chunk));
            chunk.clear();
        }
        if len > CHUNK {
            emit(len, &mut |write| step_codec::encode(operation, fields, write));
        } else {
            step_codec::encode(operation, fields, |piece| chunk.extend_from_slice(piece));
        }
    });
    if !chunk.is_empty() {
        emit(chunk.len(), &mut |write| write(&chunk));
    }
}
