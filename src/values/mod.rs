//! The collection types, as plain data structures that know nothing of keys, locks or disks.
//!
//! A small collection is a packed byte string, stored like any other value. A large one is a structure of
//! page-sized blocks. [`View`] and [`Editor`] hide which it is; each type adds its operations to them.

mod buffer;
mod element;
mod entry;
mod hash;
pub mod hyperloglog;
mod journal;
mod keyed;
mod list;
mod packed;
mod set;
mod sorted_set;
pub mod stream;
mod table;
#[cfg(test)]
mod tests;
mod tree;
mod undo;

use std::any::Any;

pub use element::Element;
pub use hash::Hash;
pub use journal::Journal;
pub use keyed::Keyed;
pub use list::{End, List};
pub use set::Set;
pub use sorted_set::{Direction, SortedSet};
pub use stream::Stream;
pub use undo::{Allowance, UndoLog};

/// The type of a stored value. The numbers are part of the disk format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    String = 0,
    Hash = 1,
    List = 2,
    Set = 3,
    SortedSet = 4,
    Stream = 5,
}

impl Kind {
    pub fn from_number(number: u8) -> Option<Kind> {
        [Kind::String, Kind::Hash, Kind::List, Kind::Set, Kind::SortedSet, Kind::Stream]
            .into_iter()
            .find(|&kind| kind as u8 == number)
    }

    /// A large collection of this kind with nothing in it, to replay steps on.
    pub fn empty_large(self) -> Option<Box<dyn Large>> {
        match self {
            Kind::String => None,
            Kind::Hash => Some(Box::<Hash>::default()),
            Kind::List => Some(Box::<List>::default()),
            Kind::Set => Some(Box::<Set>::default()),
            Kind::SortedSet => Some(Box::<SortedSet>::default()),
            Kind::Stream => Some(Box::<Stream>::default()),
        }
    }

    /// Whether bytes from outside may be stored as a value of this kind. What reads a packed form does not check it.
    #[inline]
    pub fn accepts(self, bytes: &[u8]) -> bool {
        match self {
            Kind::String => true,
            Kind::Hash => packed::is_sound(bytes, |_| true),
            Kind::List => list::is_sound(bytes),
            Kind::Set => packed::is_sound(bytes, |entry| entry.value.is_empty()),
            Kind::SortedSet => packed::is_sound(bytes, |entry| sorted_set::is_score(entry.value)),
            Kind::Stream => false,
        }
    }

    /// The name that `TYPE` gives.
    pub fn name(self) -> &'static str {
        match self {
            Kind::String => "string",
            Kind::Hash => "hash",
            Kind::List => "list",
            Kind::Set => "set",
            Kind::SortedSet => "zset",
            Kind::Stream => "stream",
        }
    }
}

/// The unit that large collections allocate in: one page, so that freeing a block leaves no hole.
pub const BLOCK: usize = 4096;

/// The most that adding `elements` adds to a collection of this `footprint`, apart from their own bytes.
pub fn most_growth(footprint: usize, elements: usize) -> usize {
    // At worst each element splits a block in each of a sorted set's two trees.
    let splits = (elements * 2 * BLOCK).min(footprint + 2 * BLOCK);
    // Once in a request, the branches above may split too, or the packed form give way to several blocks.
    splits + 5 * BLOCK
}

/// Steps that a collection did not write, or not in this order.
#[derive(Debug, PartialEq, Eq)]
pub struct Malformed;

/// What the keyspace needs of a large collection, whatever its type.
pub trait Large: Any + Send {
    /// The heap bytes that it holds, in constant time.
    fn footprint(&self) -> usize;

    /// About the size of the steps that `describe` emits, in constant time. It may be far from `footprint` either way.
    fn logged_bytes(&self) -> usize;

    /// Whether its key should go.
    fn is_spent(&self) -> bool;

    fn duplicate(&self) -> Box<dyn Large>;

    /// Emits the steps that rebuild it from nothing.
    fn describe(&self, step: &mut dyn FnMut(u8, &[&[u8]]));

    /// Applies one step that `describe` or an [`Editor`] wrote, perhaps in another process.
    fn replay(&mut self, operation: u8, fields: &[&[u8]]) -> Result<(), Malformed>;

    /// Applies one step that an [`Editor`] wrote to an [`UndoLog`]. Some of those have no place in the disk format.
    fn revert(&mut self, operation: u8, fields: &[&[u8]]) -> Result<(), Malformed> {
        self.replay(operation, fields)
    }
}

/// A collection type, named by its large form. No bytes at all are its empty packed form.
pub trait Collection: Large + Default {
    const KIND: Kind;
}

/// A collection to read.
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

pub enum Form<C> {
    Packed(Vec<u8>),
    Large(Box<C>),
}

/// How many elements a long removal copies to an undo log before it frees them, so that it needs little memory.
const REMOVAL_SLICE: usize = 64;

/// A collection to change. Every operation that changes it tells the journal.
///
/// If the journal has an undo log and that runs out of memory, operations do nothing from then on. The owner of the log
/// learns of that afterwards, and takes the whole edit back.
pub struct Editor<C> {
    form: Form<C>,
    journal: Journal,
}

impl<C: Collection> Editor<C> {
    pub fn open(form: Form<C>, journal: Journal) -> Self {
        Editor { form, journal }
    }

    pub fn close(self) -> (Form<C>, Journal) {
        (self.form, self.journal)
    }

    /// For a command that Redis reports as a change even when it leaves all as it was.
    pub fn count_as_changed(&mut self) {
        self.journal.record_with(|_no_steps| {});
    }

    /// Goes over from the large form to the packed one.
    fn set_packed(&mut self, bytes: Vec<u8>) {
        if let Form::Large(large) = std::mem::replace(&mut self.form, Form::Packed(bytes)) {
            self.journal.retire(large);
        }
    }

    pub fn view(&self) -> View<'_, C> {
        match &self.form {
            Form::Packed(bytes) => View::Packed(bytes),
            Form::Large(large) => View::Large(large),
        }
    }
}

/// An empty collection that belongs to no key yet.
impl<C: Collection> Default for Editor<C> {
    fn default() -> Self {
        Editor::open(Form::Packed(Vec::new()), Journal::default())
    }
}
