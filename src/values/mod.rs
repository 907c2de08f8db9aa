//! The collection types, as plain data structures that know nothing of keys, locks or disks.
//!
//! A small collection is packed into one byte string, which is stored like any other value. A large one is a structure
//! of page-sized blocks. [`View`] reads and [`Editor`] changes either form, and each type adds its operations to them.

mod buffer;
mod collection;
mod editor;
mod element;
mod entry;
mod field_deadlines;
mod hash;
pub mod hyperloglog;
mod journal;
mod keyed;
mod kind;
mod list;
mod live;
mod packed;
mod set;
mod sorted_set;
pub mod step_codec;
pub mod stream;
mod table;
#[cfg(test)]
mod tests;
mod tree;
mod undo;
mod value_ref;

pub use buffer::{BLOCK, max_growth};
pub use collection::{Collection, Form, Large, View};
pub use editor::Editor;
pub use element::Element;
pub use field_deadlines::FieldDeadlines;
pub use hash::Hash;
pub use journal::Journal;
pub use keyed::Keyed;
pub use kind::Kind;
pub use list::{End, List};
pub use live::Live;
pub use set::Set;
pub use sorted_set::{Direction, SortedSet};
pub use step_codec::Malformed;
pub use stream::Stream;
pub use undo::{UndoLog, UndoQuota};
pub use value_ref::ValueRef;

impl Kind {
    /// Returns an empty large collection of this kind, on which steps can be replayed.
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

    /// Checks untrusted bytes before they are stored as a value of this kind, since readers of packed forms trust them.
    #[inline]
    pub fn is_valid_packed(self, bytes: &[u8]) -> bool {
        match self {
            Kind::String => true,
            Kind::Hash => hash::is_valid(bytes),
            Kind::List => list::is_valid(bytes),
            Kind::Set => packed::is_valid(bytes, |entry| entry.value.is_empty()),
            Kind::SortedSet => packed::is_valid(bytes, |entry| sorted_set::is_score(entry.value)),
            Kind::Stream => false,
        }
    }
}
