//! Writing an item as entries of the log, and noting in the item where they are.

use super::chain_length::{MAX_INLINE, is_long, wants_shortening};
use super::state::Tier;
use crate::disk::{Action, Files, Head, LONG_ENTRY, Record, StagedChain, chain_ending_at};
use crate::memory::{Address, Attributes, Chain, Database, ItemRef, LogRef, Store};
use crate::values::pages::Encoder;
use crate::values::{Large, Sizes};

#[inline(always)]
fn head_of<'a>(record: &Record, store: &'a Store, database: Database, address: Address, action: Action) -> Head<'a> {
    let item = store.item(address);
    let attributes = Attributes { token: store.segments.known_token(address, item), ..item.attributes() };
    let supersedes = item.log_ref().position(record.end());
    let field_deadlines = store.field_deadlines(address, item);
    Head { database, key: item.key(), kind: item.kind(), attributes, field_deadlines, supersedes, ..Head::of(action) }
}

/// The memory that the value needs at the least, and the log that it would take without any garbage.
fn footprint_and_size(store: &Store, address: Address, sizes: Option<Sizes>) -> (u64, u64) {
    let Some(sizes) = sizes else { return (store.item(address).value().len() as u64, store.log_size(address) as u64) };
    (sizes.root as u64, (store.item(address).size() + sizes.logged) as u64)
}

/// Appends journal `steps` to an item's chain, which must be up to date until those steps. Tells whether the chain
/// needs `checkpoint::shorten_chain` once the record has ended.
pub fn amend(tier: &Tier, record: &mut Record, store: &mut Store, item: ItemRef, steps: &[u8]) -> bool {
    let ItemRef { database, address, hash } = item;
    let old = store.segments.chain(address).expect("the item could be amended");
    let sizes = store.object(address).map(Large::sizes);
    let (footprint, size) = footprint_and_size(store, address, sizes);
    let before = old.resized(footprint, size);
    let head = Head { chain: before, ..head_of(record, store, database, address, Action::Amend) };
    let (extent, has_token) = (record.append(&head, steps), head.attributes.token.is_some());
    let chain = before.appended(extent.len());
    let cost = chain.bytes.max(sizes.map_or(0, |sizes| sizes.unwritten as u64));
    // The total is shared by all workers, so a small difference is left for later.
    let chain = if cost.abs_diff(old.copy_cost) > cost / 128 { Chain { copy_cost: cost, ..chain } } else { chain };
    store.set_log_ref(address, LogRef::new(extent.position, chain.weight(), true, has_token));
    store.segments.set_chain(address, || chain);
    record.files().resize_chain(chain.base, old.copy_cost, chain.copy_cost);
    if sizes.is_some_and(|sizes| is_long(chain, sizes) && !is_long(old, sizes)) {
        tier.note_long_chain(hash);
    }
    wants_shortening(chain, sizes, store.limits())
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
    let chain = with_copy_cost(chain, log_ref);
    store.segments.set_chain(address, || chain);
    files.resize_chain(chain.base, 0, chain.copy_cost);
}

/// For a chain that has just been written or loaded. The reserve has room to copy a single short entry.
pub fn with_copy_cost(chain: Chain, log_ref: LogRef) -> Chain {
    Chain { copy_cost: if log_ref.is_chained() || chain.bytes > LONG_ENTRY { chain.bytes } else { 0 }, ..chain }
}

/// Notes that compaction will not have to copy the item's present chain.
pub fn forget_chain(files: &Files, store: &Store, address: Address) {
    store.segments.chain(address).inspect(|old| files.resize_chain(old.base, old.copy_cost, 0));
}

/// Appends an item's whole value to `record`. For a large collection, that is a checkpoint.
#[inline(never)]
pub fn write_whole(tier: &Tier, record: &mut Record, store: &mut Store, item: ItemRef) {
    let ItemRef { database, address, .. } = item;
    if store.object(address).is_some() {
        return write_large(tier, record, store, item);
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
}

#[inline(never)]
fn write_large(tier: &Tier, record: &mut Record, store: &mut Store, item: ItemRef) {
    let ItemRef { database, address, hash } = item;
    // The key may have a new name, which errors have to give.
    let pages = store.is_partial(address).then(|| tier.pages.store_for(store.item(address).key()));
    let write_pages = |object: &mut dyn Large| {
        pages.inspect(|pages| object.attach(pages));
        if object.sizes().logged > MAX_INLINE {
            let write = &mut |size, encode: Encoder| Ok(record.append_page(size, encode));
            object.write_back(usize::MAX, write).expect("appending cannot fail");
        }
        Chain::of_root(object.oldest_page(), object.sizes())
    };
    let chain = store.segments.change_object(address, write_pages).expect("the item is a large collection");
    chain.oldest_page.inspect(|&oldest| tier.page_owners.note(hash, oldest));
    let (head, object) = (head_of(record, store, database, address, Action::Begin), store.object(address));
    let (head, object) = (Head { chain, ..head }, object.expect("it is still there"));
    let extent =
        record.append_encoded(&head, object.sizes().unwritten + object.sizes().root, &|out| object.encode(out));
    let chain = chain_ending_at(&head, extent);
    let log_ref = LogRef::new(extent.position, chain.weight(), true, head.attributes.token.is_some());
    replace_chain(record.files(), store, address, log_ref, chain);
}
