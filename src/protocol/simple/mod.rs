//! Four small protocols. Text, binary and frame encode the same `operations`; typed RESP has its own commands.

mod binary;
mod frame;
mod operations;
mod text;
mod typed;

pub use binary::{Binary, EUNK};
pub use frame::Frames;
pub use text::Text;
pub use typed::Typed;

use super::request::Parsed;

/// Returns the result for `parse` if `words` lacks the capacity for `count` more.
#[inline]
fn needs_words(words: &Vec<&[u8]>, count: usize) -> Option<Parsed> {
    (words.capacity() - words.len() < count).then_some(Parsed::NeedsWords(count))
}
