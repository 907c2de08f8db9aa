//! The collection types, as plain data structures that know nothing of keys, locks or disks.
//!
//! A small collection is packed into one byte string, which is stored like any other value. A large one is made of
//! trees of page-sized blocks. [`View`] reads and [`Editor`] changes either form, and each type adds its operations to them.

mod buffer;
mod collection;
mod editor;
mod element;
mod end;
mod entry;
mod entry_tree;
mod field_deadlines;
mod hash;
pub mod hyperloglog;
mod journal;
mod keyed;
mod kind;
mod list;
mod live;
mod packed;
pub mod pages;
mod set;
mod sizes;
mod sorted_set;
pub mod step_codec;
pub mod stream;
mod table;
#[cfg(test)]
mod tests;
mod tree;
mod trees;
mod undo;
mod value_ref;

pub use buffer::{BLOCK, max_growth};
pub use collection::{Collection, Form, Large, View};
pub use editor::Editor;
pub use element::Element;
pub use end::End;
pub use field_deadlines::FieldDeadlines;
pub use hash::Hash;
pub use journal::Journal;
pub use keyed::Keyed;
pub use kind::Kind;
pub use list::List;
pub use live::Live;
pub use set::Set;
pub use sizes::Sizes;
pub use sorted_set::{Direction, SortedSet};
pub use step_codec::Malformed;
pub use stream::Stream;
pub use tree::{EVICTION_ROUNDS, Paged, Relocation};
pub use undo::{UndoLog, UndoQuota};
pub use value_ref::ValueRef;

impl Kind {
    /// Returns the large collection that has this untrusted `root`, or an empty one if `root` is empty.
    pub fn decode_large(self, root: &[u8], store: &pages::SharedStore) -> Option<Box<dyn Large>> {
        fn decode<C: Collection>(mut root: &[u8], store: &pages::SharedStore) -> Option<Box<dyn Large>> {
            let large = if root.is_empty() { C::default() } else { C::decode(&mut root, store)? };
            root.is_empty().then(|| Box::new(large) as _)
        }
        match self {
            Kind::String => None,
            Kind::Hash => decode::<Hash>(root, store),
            Kind::List => decode::<List>(root, store),
            Kind::Set => decode::<Set>(root, store),
            Kind::SortedSet => decode::<SortedSet>(root, store),
            Kind::Stream => decode::<Stream>(root, store),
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
