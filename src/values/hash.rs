//! Hashes: fields with values. A packed hash keeps its fields in insertion order.

use super::entry::Entry;
use super::keyed::{Keyed, REMOVE, STORE};
use super::table::Table;
use super::{Collection, Editor, Form, Kind, Large, Malformed, View, packed, step_codec};

#[derive(Clone, Default)]
pub struct Hash(Table);

impl<'a> View<'a, Hash> {
    pub fn get(self, field: &[u8]) -> Option<&'a [u8]> {
        self.value(field)
    }
}

impl Editor<Hash> {
    /// Returns whether the field is new.
    pub fn set(&mut self, field: &[u8], value: &[u8]) -> bool {
        if !self.save(field) {
            return false;
        }
        let entry = Entry { key: field, value };
        let is_new = match &mut self.form {
            Form::Packed(bytes) => store_packed(bytes, entry),
            Form::Large(_) => None,
        };
        let is_new = is_new.unwrap_or_else(|| self.make_large().0.store(entry));
        // As in Redis, setting a field to the value that it already has still counts as a write, for example for WATCH.
        self.journal.record(STORE, &[field, value]);
        self.journal.replicate(|out| out.merge(b"HSET", &[], &[field, value], &[]));
        self.pack_if_small();
        is_new
    }
}

/// Stores `entry` and returns whether its field is new, or `None` if the hash would outgrow its packed form.
fn store_packed(bytes: &mut Vec<u8>, entry: Entry) -> Option<bool> {
    match packed::find(bytes, |old| old.has_key(entry.key)) {
        Some((_, old)) if old.value == entry.value => Some(false),
        Some((span, _)) => packed::replace(bytes, span, entry).then_some(false),
        None => packed::insert(bytes, None, entry).then_some(true),
    }
}

impl Collection for Hash {
    const KIND: Kind = Kind::Hash;
}

impl Keyed for Hash {
    const REMOVE_COMMAND: &[u8] = b"HDEL";

    type Element<'a> = (&'a [u8], &'a [u8]);

    fn element(entry: Entry<'_>) -> Self::Element<'_> {
        (entry.key, entry.value)
    }

    fn table(&self) -> &Table {
        &self.0
    }

    fn unpack(packed: &[u8]) -> Self {
        Hash(Table::unpack(packed))
    }

    fn pack(&self) -> Vec<u8> {
        packed::pack(self.0.iter())
    }

    fn remove_key(&mut self, field: &[u8]) -> bool {
        self.0.remove(field, |_| {})
    }
}

impl Large for Hash {
    fn footprint(&self) -> usize {
        self.0.footprint()
    }

    fn logged_bytes(&self) -> usize {
        // The extra byte is the length of an empty value, which a step encodes and an entry omits.
        self.0.entry_bytes() + self.0.len() * (step_codec::HEADER + 1)
    }

    fn should_delete_key(&self) -> bool {
        self.0.len() == 0
    }

    fn emit_steps(&self, step: &mut dyn FnMut(u8, &[&[u8]])) {
        self.0.iter().for_each(|entry| step(STORE, &[entry.key, entry.value]));
    }

    fn replay(&mut self, operation: u8, fields: &[&[u8]]) -> Result<(), Malformed> {
        match (operation, fields) {
            (STORE, &[key, value]) => {
                self.0.store(Entry { key, value });
                Ok(())
            }
            (REMOVE, &[field]) if self.remove_key(field) => Ok(()),
            _ => Err(Malformed),
        }
    }
}
