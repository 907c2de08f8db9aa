//! Writing an item as entries of the log, and noting in the item where they are.

use super::suspension::Pace;
use super::{Attributes, Database};
use crate::disk::{Action, BodyWriter, Files, Head, LONG_ENTRY, Record, StagedChain};
use crate::memory::{Address, Chain, LogRef, Store};
use crate::values::{Large, step_codec};

/// A large collection is written in entries of about this size.
const CHUNK: usize = 32 << 10;

#[inline(always)]
fn head_of<'a>(record: &Record, store: &'a Store, database: Database, address: Address, action: Action) -> Head<'a> {
    let item = store.item(address);
    let attributes = Attributes { token: store.known_token_of(address, item), ..item.attributes() };
    let supersedes = item.log_ref().position(record.end());
    Head { action, database, key: item.key(), kind: item.kind(), attributes, supersedes, chain: Chain::default() }
}

fn footprint(store: &Store, address: Address) -> u64 {
    (store.item(address).value().len() + store.object(address).map_or(0, Large::footprint)) as u64
}

/// Appends `steps` to the chain of an item that has a sound one.
pub(super) fn amend(
    record: &mut Record,
    store: &mut Store,
    database: Database,
    address: Address,
    steps: &[u8],
) -> Chain {
    let (old, counted) = (store.chain(address).expect("the item could be amended"), counted_bytes(store, address));
    let before = old.resized(footprint(store, address), store.log_size(address) as u64);
    let head = Head { chain: before, ..head_of(record, store, database, address, Action::Amend) };
    let (extent, has_token) = (record.append(&head, steps), head.attributes.token.is_some());
    let chain = before.appended(extent.len());
    store.set_log_ref(address, LogRef::new(extent.position, chain.weight(), true, has_token));
    store.set_chain(address, || chain);
    record.files().resize_chain(chain.base, counted, chain.bytes);
    chain
}

/// Gives an item a chain that was staged for it. An amendment has to follow.
pub(super) fn adopt(files: &Files, store: &mut Store, address: Address, staged: StagedChain) {
    let (last, chain) = (staged.last.expect("a staged chain has a base"), staged.chain.appended(0));
    store.adjust_unwritten(store.unwritten_size(Some(address)), 0);
    replace_chain(files, store, address, LogRef::new(last, chain.weight(), true, false), chain);
}

fn replace_chain(files: &Files, store: &mut Store, address: Address, logged: LogRef, chain: Chain) {
    forget_chain(files, store, address);
    store.set_log_ref(address, logged);
    store.set_chain(address, || chain);
    files.resize_chain(chain.base, 0, counted_bytes(store, address));
}

/// Notes that compaction will not have to copy the item's present chain.
pub(super) fn forget_chain(files: &Files, store: &Store, address: Address) {
    store.chain(address).inspect(|old| files.resize_chain(old.base, counted_bytes(store, address), 0));
}

fn counted_bytes(store: &Store, address: Address) -> u64 {
    let counts = |chain: &Chain| store.item(address).log_ref().is_chained() || chain.bytes > LONG_ENTRY;
    store.chain(address).filter(counts).map_or(0, |chain| chain.bytes)
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Necessity {
    Required,
    /// If the disk fails halfway it is given up, rather than kept in memory until the disk is back.
    Optional,
}

/// Tells whether it was written.
#[inline(never)]
pub(super) fn write_whole(
    record: &mut Record,
    store: &mut Store,
    database: Database,
    address: Address,
    necessity: Necessity,
) -> bool {
    if store.object(address).is_some() {
        return write_large(record, store, database, address, necessity);
    }
    let (head, value) = (head_of(record, store, database, address, Action::Put), store.item(address).value());
    let (extent, has_token, footprint) =
        (record.append(&head, value), head.attributes.token.is_some(), value.len() as u64);
    let bytes = extent.len() as u64;
    let logged = LogRef::new(extent.position, bytes, false, has_token);
    if store.has_own_segment(address) {
        let chain = Chain { base: extent.position, bytes, footprint, ..Chain::default() };
        replace_chain(record.files(), store, address, logged, chain.appended(0));
    } else {
        store.update_log_ref(address, |_| logged);
    }
    true
}

/// A large collection is an entry that begins it, and a chain of the steps that build it.
#[inline(never)]
fn write_large(
    record: &mut Record,
    store: &mut Store,
    database: Database,
    address: Address,
    necessity: Necessity,
) -> bool {
    record.expect_several();
    let head = head_of(record, store, database, address, Action::Begin);
    let first = record.append(&head, &[]);
    let mut chain = Chain {
        base: first.position,
        bytes: first.len() as u64,
        footprint: footprint(store, address),
        ..Chain::default()
    };
    let (mut last, mut is_given_up) = (first.position, false);
    in_chunks(store.object(address).expect("the item is a large collection"), &|| true, |len, write| {
        is_given_up |= necessity == Necessity::Optional && record.is_failing();
        if !is_given_up {
            let extent = record.append_pieces(
                &Head { action: Action::Amend, supersedes: Some(last), chain, ..head },
                len,
                write,
            );
            (last, chain.bytes) = (extent.position, chain.bytes + extent.len() as u64);
        }
    });
    if !is_given_up {
        let logged = LogRef::new(last, chain.bytes, true, head.attributes.token.is_some());
        replace_chain(record.files(), store, address, logged, chain.appended(0));
    }
    !is_given_up
}

/// Gives `emit` the steps that rebuild `object`, a chunk at a time. A long step is not copied, but is a chunk by itself.
/// Once `pace` says to stop, the rest are left out.
pub(super) fn in_chunks(object: &dyn Large, pace: Pace, mut emit: impl FnMut(usize, BodyWriter)) {
    let mut chunk = Vec::new();
    object.emit_steps(&mut |operation, fields| {
        if !pace() {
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
