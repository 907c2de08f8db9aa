//! Reading and changing collections, whichever form they are stored in.

use std::any::Any;

use super::Attributes;
use super::capacity::{Footprint, TOO_LARGE};
use super::db::{Access, Db};
use super::read::{Entry, Place};
use super::tier::{LARGE_AT_QUOTA, Tier};
use super::undo::EditMark;
use super::write::{Event, ITEM_OVERHEAD, Logging};
use crate::disk::WriteClass;
use crate::error::{Error, Purpose, Result};
use crate::memory::{Address, Content};
use crate::values::{BLOCK, Collection, Editor, Form, Journal, Kind, Large, View, max_growth};

impl<'a> Entry<'a> {
    pub fn view<C: Collection>(&self) -> Result<View<'a, C>> {
        match self.object {
            Some(object) => (object as &dyn Any).downcast_ref().map(View::Large),
            None => (self.kind() == C::KIND).then(|| View::Packed(self.item.value())),
        }
        .ok_or(Error::WrongType)
    }
}

/// Edits a collection, and tells whether it succeeded.
type Change<'a, C> = &'a mut dyn FnMut(&mut Editor<C>) -> bool;

/// An edit that is under way.
struct Edit<'a> {
    place: Place<'a>,
    attributes: Attributes,
    /// The item, if it is a large collection.
    in_place: Option<Address>,
    owed: usize,
    mark: Option<EditMark>,
    /// The error if the collection ends up larger than this.
    refusal: Option<Box<(Error, Size)>>,
}

/// Both count, since a collection can grow in the log by filling the gaps that it has in memory.
#[derive(Clone, Copy)]
struct Size {
    footprint: usize,
    logged: usize,
}

impl Size {
    fn of(object: &dyn Large) -> Size {
        Size { footprint: object.footprint(), logged: object.logged_bytes() }
    }

    fn exceeds(self, other: Size) -> bool {
        self.footprint > other.footprint || self.logged > other.logged
    }
}

impl Db<'_> {
    #[inline]
    pub fn read<C: Collection>(&mut self, key: &[u8]) -> Result<Option<View<'_, C>>> {
        self.get(key)?.map(|entry| entry.view()).transpose()
    }

    /// Lets `change` edit a collection, which is empty if the key is absent. A collection that ends up empty is removed.
    ///
    /// `change` should do all that can fail, replies included, before it alters anything: a large collection is edited
    /// in place, so an error does not undo the edit.
    #[inline]
    pub fn edit<C: Collection, T>(
        &mut self,
        key: &[u8],
        event: Event,
        change: impl FnOnce(&mut Editor<C>) -> Result<T>,
    ) -> Result<T> {
        let (mut change, mut result) = (Some(change), None);
        self.edit_with(key, event, &mut |editor| {
            result = change.take().map(|change| change(editor));
            matches!(result, Some(Ok(_)))
        })?;
        result.expect("the change was made")
    }

    /// Apart from `edit`, of which each command has a copy. The program's size counts against the memory limit.
    #[inline(never)]
    fn edit_with<C: Collection>(&mut self, key: &[u8], event: Event, change: Change<C>) -> Result<()> {
        let (edit, mut editor) = self.open_edit(key)?;
        let is_ok = change(&mut editor);
        self.close_edit(edit, editor, event, is_ok)
    }

    #[inline(always)]
    fn open_edit<'a, C: Collection>(&mut self, key: &'a [u8]) -> Result<(Edit<'a>, Editor<C>)> {
        let place = self.locate(key)?;
        let entry = self.entry(place);
        entry.map(|entry| entry.view::<C>()).transpose()?;
        let attributes = entry.map(|entry| entry.attributes()).unwrap_or_default();
        let footprint = entry.map(|entry| entry.footprint());
        let in_place = place.address.filter(|_| entry.is_some_and(|entry| entry.is_large()));
        let refusal = self.admit_edit(place, C::KIND, footprint)?;
        let refusal = refusal.and_then(|error| Some(Box::new((error, Size::of(self.entry(place)?.object?)))));
        let mut journal = if self.can_amend(place) { Journal::recording(Vec::new()) } else { Journal::default() };
        let mark = match in_place {
            Some(address) if self.can_undo() => self.lend_undo_log(place, address, &mut journal)?,
            _ => None,
        };
        let edit = Edit { place, attributes, in_place, owed: self.owed_for(place), mark, refusal };
        Ok((edit, Editor::open(self.take_out(place), journal)))
    }

    #[inline(always)]
    fn close_edit<C: Collection>(&mut self, edit: Edit, editor: Editor<C>, event: Event, is_ok: bool) -> Result<()> {
        let (Edit { place, attributes, in_place, owed, mark, refusal }, (form, mut journal)) = (edit, editor.close());
        let Some(address) = in_place else {
            if !(journal.changed() && is_ok) {
                self.recycle(form);
                return Ok(());
            }
            return self.save_whole(place, None).map(|place| self.put_form(place, form, attributes, event));
        };
        // The item gets its collection back even if that is about to be replaced, since a rollback starts from it.
        let (large, replacement) = match (journal.take_replaced(), form) {
            (None, Form::Large(large)) => {
                let replacement = large.should_delete_key().then(|| Form::Packed(Vec::new()));
                (Some(large as Box<dyn Large>), replacement)
            }
            (retired, form) => (retired, Some(form)),
        };
        let refusal = refusal.filter(|refusal| large.as_deref().is_some_and(|it| Size::of(it).exceeds(refusal.1)));
        let now = self.now;
        self.store_mut(place.shard).swap_object(address, large);
        if let Some(mark) = mark {
            self.save_edit(place, address, mark, &mut journal)?;
        }
        if let Some(refusal) = refusal {
            self.abort();
            return Err(refusal.0);
        }
        if let Some(form) = replacement {
            self.step.changed = true;
            return self.save_whole(place, None).map(|place| self.put_form(place, form, attributes, event));
        }
        self.store_mut(place.shard).touch(address, now);
        if journal.changed() {
            self.written(place, address, event, journal.into_steps().map_or(Logging::Whole { owed }, Logging::Steps));
        }
        Ok(())
    }

    /// A large collection that has no room to grow can still be changed. Then this returns the error for an edit that
    /// turns out to make it larger.
    #[inline(always)]
    fn admit_edit(&mut self, place: Place, kind: Kind, footprint: Option<usize>) -> Result<Option<Error>> {
        let (bytes, elements, purpose) = match self.step.access {
            Access::Grow { bytes, elements } => (bytes, elements, Purpose::Data),
            _ if footprint.is_none() => return Ok(None),
            _ => (self.step.upkeep, 0, Purpose::Metadata),
        };
        let footprint = footprint.unwrap_or(0);
        let growth = max_growth(footprint, elements) + 3 * bytes + elements * ITEM_OVERHEAD;
        let refusal = match self.keyspace.tier().filter(|_| !self.step.changed) {
            Some(tier) => {
                let grown = Footprint { kind, bytes: footprint + bytes };
                self.admit_edit_to_disk(tier, place, grown, (bytes, elements, purpose))?
            }
            None => None,
        };
        if purpose == Purpose::Data {
            self.check_length(place.key.bytes.len())?;
            self.admit_apart(place, (growth, purpose), None)?;
        } else {
            self.admit_removal(place)?;
        }
        Ok(refusal)
    }

    #[inline(never)]
    fn admit_edit_to_disk(
        &mut self,
        tier: &Tier,
        place: Place,
        grown: Footprint,
        (bytes, elements, purpose): (usize, usize, Purpose),
    ) -> Result<Option<Error>> {
        tier.large_values.note_write(if purpose == Purpose::Data { bytes } else { 0 });
        let admit = |db: &mut Self, need| {
            db.admit_rewrite(place, need)?;
            db.admit_to_disk(bytes + elements * ITEM_OVERHEAD, need, place.address.is_none())
        };
        let need = if purpose == Purpose::Data { WriteClass::Growth } else { WriteClass::Maintenance };
        let loadable = if bytes > 0 { self.check_loadable(grown, purpose) } else { Ok(()) };
        match loadable.and_then(|()| admit(self, need)) {
            Err(error) if [TOO_LARGE, LARGE_AT_QUOTA].contains(&error) && self.can_be_overwritten(tier, place) => {
                admit(self, WriteClass::Maintenance)?;
                self.begin_undo();
                Ok(Some(error))
            }
            outcome => outcome.map(|()| None),
        }
    }

    fn can_be_overwritten(&self, tier: &Tier, place: Place) -> bool {
        self.entry(place).is_some_and(|entry| entry.is_large()) && !tier.log.space.lacks_room_to_compact()
    }

    /// Stores a collection in place of whatever the key held, or removes the key if the collection is empty.
    pub fn replace<C: Collection>(
        &mut self,
        key: &[u8],
        collection: Editor<C>,
        attributes: Attributes,
        event: Event,
    ) -> Result<()> {
        let (form, _) = collection.close();
        if is_spent(&form) {
            return self.remove(key, Event::DEL).map(drop);
        }
        self.check_length(key.len())?;
        let (mut place, mut cold) = self.locate_blind(key)?;
        let mut staged = None;
        self.admit(place, key.len() + BLOCK, Purpose::Data)?;
        if let Form::Large(large) = &form {
            self.check_loadable(Footprint { kind: C::KIND, bytes: large.footprint() }, Purpose::Data)?;
            self.admit_to_disk(2 * large.footprint(), WriteClass::Growth, false)?;
            staged = self.stage_new((self.database, key, C::KIND), &**large)?;
            self.return_to(&[place.key.hash])?;
            (place, cold) = self.locate_blind(key)?;
        }
        let place = self.prepare_to_replace(place, cold)?;
        self.put_form(place, form, attributes, event);
        self.log_staged(place, staged);
        Ok(())
    }

    /// The large collection itself, or a copy of the packed one.
    #[inline(always)]
    fn take_out<C: Collection>(&mut self, place: Place) -> Form<C> {
        if let Some(large) = place.address.and_then(|address| self.store_mut(place.shard).swap_object(address, None)) {
            return Form::Large((large as Box<dyn Any>).downcast().expect("the type was checked"));
        }
        let mut packed = std::mem::take(&mut self.scratch);
        packed.extend_from_slice(self.entry(place).map_or(&[], |entry| entry.item.value()));
        Form::Packed(packed)
    }

    #[inline(never)]
    fn put_form<C: Collection>(&mut self, place: Place, form: Form<C>, attributes: Attributes, event: Event) {
        match form {
            _ if is_spent(&form) => {
                if let Some(address) = place.address {
                    self.written(place, address, event, Logging::Whole { owed: self.owed_for(place) });
                }
                self.delete(place, Event::DEL);
            }
            Form::Packed(ref bytes) => self.put(place, (C::KIND, Content::Bytes(bytes)), attributes, event),
            Form::Large(large) => return self.put(place, (C::KIND, Content::Object(large)), attributes, event),
        }
        self.recycle(form);
    }

    fn recycle<C>(&mut self, form: Form<C>) {
        if let Form::Packed(mut bytes) = form {
            bytes.clear();
            bytes.shrink_to(4 * BLOCK);
            self.scratch = bytes;
        }
    }
}

fn is_spent<C: Collection>(form: &Form<C>) -> bool {
    match form {
        Form::Packed(bytes) => bytes.is_empty(),
        Form::Large(large) => large.should_delete_key(),
    }
}
