//! Changing collections. A small one is copied out of its item and stored again. A large one is edited in place.

use std::any::Any;

use super::admit::{self, Admitted};
use super::db::Db;
use super::read::{entry_at, look_up, look_up_without_value, without_expired_fields};
use super::undo::{self, EditMark, Writable};
use super::write::{can_amend, delete, log_whole, put, replicate, report_overwrite};
use super::write_back::{count_pages, write_back_new};
use crate::command_buffer;
use crate::disk::WriteClass;
use crate::error::{Error, Purpose, Result};
use crate::keyspace::changes::Event;
use crate::keyspace::cold;
use crate::keyspace::notify::log::Logging;
use crate::keyspace::tier::Footprint;
use crate::keyspace::txn::{Lookup, TxnContext, commit};
use crate::memory::{Address, Attributes, Content};
use crate::stats::Counter;
use crate::values::ValueRef;
use crate::values::{BLOCK, Collection, Editor, Form, Journal, Kind, Large, Sizes};

/// An edit that is under way.
struct Edit<'a> {
    lookup: Lookup<'a>,
    admitted: Admitted,
    attributes: Attributes,
    /// The item, if it is a large collection.
    in_place: Option<Address>,
    if_logged_whole: Logging,
    mark: Option<EditMark>,
    /// Where the edit's commands for replicas start.
    first_command: Option<command_buffer::Mark>,
    /// The error if the collection ends up larger than this size.
    limit: Option<Box<(Error, Sizes)>>,
}

impl Db<'_> {
    /// Lets `change` edit a collection, which is empty if the key is absent. If it ends up empty, the key is removed.
    ///
    /// `change` must do all that can fail, a long reply included, before it alters anything: a large collection is
    /// edited in place, so an error does not undo the edit.
    #[inline]
    pub fn edit<C: Collection, T>(
        &mut self,
        key: &[u8],
        event: Event,
        change: impl FnOnce(&mut Editor<C>) -> Result<T>,
    ) -> Result<T> {
        let (mut change, mut result) = (Some(change), None);
        edit_with(&mut self.txn, key, event, &mut |editor| {
            result = change.take().map(|change| change(editor));
            matches!(result, Some(Ok(_)))
        })?;
        result.expect("the change was made")
    }

    /// Lets `update` alter what a large collection holds besides its data, such as an index. That is no change to the
    /// key: it needs no admission, no consumer of changes hears of it, and a rollback leaves it.
    pub fn annotate<C: Collection>(&mut self, key: &[u8], update: impl FnOnce(&mut C)) -> Result<()> {
        let lookup = look_up(&mut self.txn, key)?;
        entry_at(&self.txn, lookup).map(|entry| entry.view::<C>()).transpose()?;
        let segments = &mut self.txn.store_mut(lookup.shard).segments;
        if let Some(address) = lookup.address
            && let Some(mut large) = segments.swap_object(address, None)
        {
            update((&mut *large as &mut dyn Any).downcast_mut().expect("the type was checked"));
            segments.swap_object(address, Some(large));
            self.txn.locks.mark_modified();
        }
        Ok(())
    }

    /// Whether memory and the log could take `bytes` more of a collection's metadata now. This is for a change that
    /// is better left out than refused.
    pub fn has_room_for_metadata(&mut self, key: &[u8], bytes: usize) -> Result<bool> {
        let lookup = look_up(&mut self.txn, key)?;
        let grown = entry_at(&self.txn, lookup).map(|entry| admit::grown_root(&self.txn, lookup, entry.kind(), bytes));
        Ok(grown.is_some_and(|grown| admit::fits_metadata(&self.txn, lookup, grown, bytes)))
    }

    /// As `reserve_metadata`, for `bytes` of new blocks in the large collection at `key`.
    pub fn reserve_for_blocks(&mut self, key: &[u8], bytes: usize) -> Result<()> {
        let lookup = look_up(&mut self.txn, key)?;
        let room = admit::room_for_blocks(&mut self.txn, lookup, bytes);
        self.reserve_metadata(room)
    }

    /// Stores a collection in place of whatever the key held, or removes the key if the collection is empty.
    pub fn replace<C: Collection>(
        &mut self,
        key: &[u8],
        collection: Editor<C>,
        attributes: Attributes,
        event: Event,
    ) -> Result<()> {
        let (mut form, _) = collection.close();
        if should_delete_key(&form)
            || form.field_deadlines().is_some_and(|it| it.have_all_passed(self.time_for_fields()))
        {
            return self.remove(key, Event::DEL).map(drop);
        }
        self.check_length(key.len())?;
        let (mut lookup, mut cold) = look_up_without_value(&mut self.txn, key)?;
        let admitted = admit::write(&mut self.txn, lookup, key.len() + BLOCK, Purpose::Data)?;
        let dump_size = if self.txn.keyspace.is_recording() { dump_size(&form, key) } else { 0 };
        if dump_size <= self.limits().max_quota() && !self.txn.state.command.has_changed {
            let buffer = dump_size + self.txn.changes.commands.bytes().len();
            self.txn.memory.reserve(buffer, Purpose::Serving, &mut self.txn.state)?;
        }
        if let Form::Large(large) = &mut form {
            admit::check_loadable(&self.txn, Footprint { kind: C::KIND, bytes: large.sizes().root }, Purpose::Data)?;
            admit::to_log(&self.txn, large.sizes().logged, WriteClass::Growth, false)?;
            write_back_new(&mut self.txn, lookup.key.hash, &mut **large)?;
            (lookup, cold) = look_up_without_value(&mut self.txn, key)?;
        }
        let writable = undo::save_whole(&mut self.txn, admitted, lookup, cold)?;
        let (value, target) = (value_of(&form), self.txn.keyspace.dump_target());
        replicate(&mut self.txn, writable, attributes, |commands, database| {
            commands.restore(database, key, (value, dump_size), attributes, target)
        });
        report_overwrite(&mut self.txn, writable, C::KIND, attributes, event);
        let sizes = if let Form::Large(large) = &form { large.sizes() } else { Sizes::default() };
        put_form(&mut self.txn, writable, form, attributes, event);
        count_pages(&mut self.txn, sizes);
        Ok(())
    }
}

/// This is not inlined into each command as `Db::edit` is, because the program's size counts against the memory limit.
/// `change` tells whether it succeeded.
#[inline(never)]
fn edit_with<C: Collection>(
    txn: &mut TxnContext,
    key: &[u8],
    event: Event,
    change: &mut dyn FnMut(&mut Editor<C>) -> bool,
) -> Result<()> {
    let (edit, mut editor) = open_edit(txn, key)?;
    let is_ok = change(&mut editor);
    if C::KIND == Kind::Hash {
        txn.counters.add(Counter::FieldExpirations, editor.clear_if_all_expired() as u64);
    }
    let (form, mut journal) = editor.close();
    let Some(first_command) = edit.first_command else { return close_edit(txn, edit, (form, journal), event, is_ok) };
    txn.changes.commands.take_back(journal.take_commands().expect("the journal was lent the buffer"));
    let stands = is_ok || edit.in_place.is_some();
    let outcome = close_edit(txn, edit, (form, journal), event, is_ok);
    if outcome.is_err() || !stands {
        txn.changes.commands.truncate(first_command);
    }
    outcome
}

#[inline(always)]
fn open_edit<'a, C: Collection>(txn: &mut TxnContext, key: &'a [u8]) -> Result<(Edit<'a>, Editor<C>)> {
    cold::check_faults(txn)?;
    let lookup = look_up(txn, key)?;
    let lookup = if C::KIND == Kind::Hash { without_expired_fields(txn, lookup) } else { lookup };
    let entry = entry_at(txn, lookup);
    entry.map(|entry| entry.view::<C>()).transpose()?;
    let attributes = entry.map(|entry| entry.attributes()).unwrap_or_default();
    let footprint = entry.map(|entry| entry.footprint());
    let in_place = lookup.address.filter(|_| entry.is_some_and(|entry| entry.is_large()));
    let (admitted, if_larger) = admit::edit(txn, lookup, C::KIND, footprint)?;
    let limit = if_larger.and_then(|error| Some(Box::new((error, entry_at(txn, lookup)?.object?.sizes()))));
    let mut journal = if can_amend(txn, lookup) { Journal::recording(Vec::new()) } else { Journal::default() };
    journal.is_partial = in_place.is_some() && cold::begin_use(txn, lookup);
    let mark = match in_place {
        Some(address) if txn.state.can_undo() => undo::begin_edit(txn, lookup, address, &mut journal)?,
        _ => None,
    };
    if mark.is_some() && journal.undo.is_none() && !journal.is_partial {
        // Making room for the undo log has evicted some of this very collection.
        journal.is_partial = cold::begin_use(txn, lookup);
    }
    let database = txn.state.database;
    let first_command = txn.replica_commands().map(|commands| {
        let (buffer, first) = commands.lend(database);
        journal.replicate_to(buffer, key);
        first
    });
    let if_logged_whole = log_whole(txn, lookup);
    let edit = Edit { lookup, admitted, attributes, in_place, if_logged_whole, mark, first_command, limit };
    Ok((edit, Editor::open(take_out(txn, lookup), journal).with_time(txn.state.time_for_fields())))
}

#[inline(always)]
fn close_edit<C: Collection>(
    txn: &mut TxnContext,
    edit: Edit,
    (form, mut journal): (Form<C>, Journal),
    event: Event,
    is_ok: bool,
) -> Result<()> {
    let Edit { lookup, admitted, attributes, .. } = edit;
    let store_anew = |txn: &mut TxnContext, form| {
        undo::save_whole(txn, admitted, lookup, None).map(|writable| put_form(txn, writable, form, attributes, event))
    };
    let Some(address) = edit.in_place else {
        if journal.changed() && is_ok {
            return store_anew(txn, form);
        }
        recycle(txn, form);
        return Ok(());
    };
    // The item gets its collection back even if that is about to be replaced, because a rollback starts from it.
    let (large, replacement) = match (journal.replaced.take(), form) {
        (None, Form::Large(large)) => {
            let replacement = large.should_delete_key().then(|| Form::Packed(Vec::new()));
            (Some(large as Box<dyn Large>), replacement)
        }
        (retired, form) => (retired, Some(form)),
    };
    let exceeds = |new: Sizes, old: Sizes| new.logged > old.logged || new.root > old.root;
    let exceeded = edit.limit.filter(|limit| large.as_ref().is_some_and(|large| exceeds(large.sizes(), limit.1)));
    txn.store_mut(lookup.shard).segments.swap_object(address, large);
    if C::KIND == Kind::Hash {
        txn.store_mut(lookup.shard).retrack_fields(address);
    } else if C::KIND == Kind::Stream {
        txn.store_mut(lookup.shard).track_records(address);
    }
    if journal.is_partial {
        cold::end_use(txn, Some(lookup.key.hash))?;
    }
    if let Some(mark) = edit.mark {
        undo::end_edit(txn, lookup, address, mark, &mut journal)?;
    }
    if let Some(limit) = exceeded {
        txn.state.abort();
        return Err(limit.0);
    }
    if let Some(form) = replacement {
        txn.state.command.has_changed = true;
        return store_anew(txn, form);
    }
    if !txn.state.no_touch {
        txn.locks.shards_mut().shard_mut(lookup.shard).store.touch(address, Some(txn.state.now));
    }
    if journal.changed() {
        let logging = journal.into_steps().map_or(edit.if_logged_whole, Logging::Steps);
        commit::record_write(txn, txn.item_ref(lookup.key, address), false, event, logging);
    }
    Ok(())
}

/// Returns the large collection itself, or a copy of the packed one.
#[inline(always)]
fn take_out<C: Collection>(txn: &mut TxnContext, lookup: Lookup) -> Form<C> {
    let store = txn.store_mut(lookup.shard);
    if let Some(large) = lookup.address.and_then(|address| store.segments.swap_object(address, None)) {
        return Form::Large((large as Box<dyn Any>).downcast().expect("the type was checked"));
    }
    let mut packed = std::mem::take(&mut txn.scratch.packed);
    packed.extend_from_slice(entry_at(txn, lookup).map_or(&[], |entry| entry.item.value()));
    Form::Packed(packed)
}

#[inline(never)]
fn put_form<C: Collection>(
    txn: &mut TxnContext,
    writable: Writable,
    form: Form<C>,
    attributes: Attributes,
    event: Event,
) {
    match form {
        // As in Redis, the command's own event comes first, and then a `del`.
        _ if should_delete_key(&form) => {
            if let lookup @ Lookup { key, address: Some(address), .. } = writable.lookup() {
                commit::record_write(txn, txn.item_ref(key, address), false, event, log_whole(txn, lookup));
            }
            delete(txn, writable, Event::DEL);
        }
        Form::Packed(ref bytes) => put(txn, writable, (C::KIND, Content::Bytes(bytes)), attributes, event),
        Form::Large(large) => return put(txn, writable, (C::KIND, Content::Object(large)), attributes, event),
    }
    recycle(txn, form);
}

fn recycle<C>(txn: &mut TxnContext, form: Form<C>) {
    if let Form::Packed(mut bytes) = form {
        bytes.clear();
        bytes.shrink_to(4 * BLOCK);
        txn.scratch.packed = bytes;
    }
}

/// Whether a collection is empty in the way that removes its key. A stream never is.
fn should_delete_key<C: Collection>(form: &Form<C>) -> bool {
    match form {
        Form::Packed(bytes) => bytes.is_empty(),
        Form::Large(large) => large.should_delete_key(),
    }
}

fn value_of<C: Collection>(form: &Form<C>) -> ValueRef<'_> {
    match form {
        Form::Packed(bytes) => ValueRef::new(C::KIND, bytes, None),
        Form::Large(large) => ValueRef::new(C::KIND, &[], Some(&**large)),
    }
}

/// An upper bound on the length of a collection's `DUMP`, and of the commands that set the deadlines of its fields.
/// A packed number or score can take far less than in a dump.
fn dump_size<C: Collection>(form: &Form<C>, key: &[u8]) -> usize {
    const DEADLINE_COMMAND: usize = 96;
    let payload = match form {
        Form::Packed(bytes) => 4 * bytes.len() + BLOCK,
        Form::Large(large) => large.text_bytes().max(large.footprint()) / 4 * 5 + BLOCK,
    };
    payload + form.field_deadlines().map_or(0, |it| it.count * (DEADLINE_COMMAND + key.len()))
}
