//! The traits that every collection type implements, and the two forms that a collection is stored in.

use std::any::Any;

use super::pages::{Output, SharedStore};
use super::tree::Paged;
use super::{FieldDeadlines, Kind, Malformed, Sizes};

/// The large form of a collection of any type, as the keyspace sees it.
pub trait Large: Any + Send + Sync + Duplicate {
    /// The heap bytes that the collection holds. Takes constant time.
    fn footprint(&self) -> usize;

    /// Takes constant time.
    fn sizes(&self) -> Sizes;

    /// Every command asks this, and a method of its own computes none of the other sizes.
    fn is_partial(&self) -> bool {
        self.sizes().is_partial
    }

    /// An estimate, on the high side, of the length of all elements as text.
    fn text_bytes(&self) -> usize {
        self.sizes().logged
    }

    /// Whether the collection is empty and its key must go with it. Only a stream outlives its last element.
    fn should_delete_key(&self) -> bool;

    /// Returns `None` unless the collection is a hash in which some field has a deadline.
    fn field_deadlines(&self) -> Option<FieldDeadlines> {
        None
    }

    fn for_each_tree(&mut self, visit: &mut dyn FnMut(&mut dyn Paged));

    /// Writes the collection's *root*: all of it that is not in a page.
    fn encode(&self, out: Output);

    /// Applies one step that an editor's journal wrote, perhaps in another process.
    fn replay(&mut self, operation: u8, fields: &[&[u8]]) -> Result<(), Malformed>;

    /// Applies one step from an undo log, which may hold steps that the disk format does not allow.
    fn revert(&mut self, operation: u8, fields: &[&[u8]]) -> Result<(), Malformed> {
        self.replay(operation, fields)
    }
}

/// `Clone` for a `dyn Large`.
pub trait Duplicate {
    fn duplicate(&self) -> Box<dyn Large>;
}

impl<C: Large + Clone> Duplicate for C {
    fn duplicate(&self) -> Box<dyn Large> {
        Box::new(self.clone())
    }
}

/// A collection type, represented by its large form. The packed form of an empty collection is the empty string.
pub trait Collection: Large + Default {
    const KIND: Kind;

    /// Takes what [`Large::encode`] wrote off the front of untrusted `input`.
    fn decode(input: &mut &[u8], store: &SharedStore) -> Option<Self>;

    /// As [`Large::field_deadlines`], for the packed form.
    #[inline]
    fn packed_field_deadlines(_: &[u8]) -> Option<FieldDeadlines> {
        None
    }
}

/// Read access to a collection in either form. Each collection type adds its own operations.
pub enum View<'a, C> {
    Packed(&'a [u8]),
    Large(&'a C),
}

impl<C> Clone for View<'_, C> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<C> Copy for View<'_, C> {}

/// An owned collection in either form.
pub enum Form<C> {
    Packed(Vec<u8>),
    Large(Box<C>),
}

impl<C: Collection> Form<C> {
    #[inline]
    pub fn field_deadlines(&self) -> Option<FieldDeadlines> {
        match self {
            Form::Packed(bytes) => C::packed_field_deadlines(bytes),
            Form::Large(large) => large.field_deadlines(),
        }
    }
}

/// Estimates the bytes that one `T` costs in a `BTreeMap`. Nodes are little more than half full when keys arrive in
/// order, and the allocator rounds their size up.
pub const fn btree_entry_size<T>() -> usize {
    size_of::<T>() * 9 / 4 + 4
}
