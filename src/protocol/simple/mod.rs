//! Four small protocols with fixed bytes. Text, binary and frame spell the same `operations`; typed RESP has its own.

mod binary;
mod frame;
mod operations;
mod text;
mod typed;

pub use binary::Binary;
pub use frame::Frames;
pub use text::Text;
pub use typed::Typed;

use super::request::Parsed;

/// What `parse` must return if `words` cannot take `count` more.
#[inline]
fn lack_of_room(words: &Vec<&[u8]>, count: usize) -> Option<Parsed> {
    (words.capacity() - words.len() < count).then_some(Parsed::NeedsWords(count))
}
