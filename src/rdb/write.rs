//! Writes values in the RDB format, without compression.

use std::io::{Result, Write};

use super::{INTEGER_8, INTEGER_16, INTEGER_32, LENGTH_32, LENGTH_64};
use crate::number::little_endian::signed;
use crate::values::{Direction, Element, End, Hash, List, Set, SortedSet, View};

/// Writes each type in the encoding that [`super::Encoding::written_for`] names. `W` should be buffered.
pub struct Writer<W>(pub W);

impl<W: Write> Writer<W> {
    pub fn length(&mut self, length: u64) -> Result<()> {
        let bytes = length.to_be_bytes();
        let (first, rest) = match length {
            ..0x40 => (bytes[7], 8),
            0x40..0x4000 => (0x40 | bytes[6], 7),
            0x4000..=0xffff_ffff => (LENGTH_32, 4),
            _ => (LENGTH_64, 0),
        };
        self.0.write_all(&[first])?;
        self.0.write_all(&bytes[rest..])
    }

    pub fn string(&mut self, text: &[u8]) -> Result<()> {
        if let Element::Number(number) = Element::new(text) {
            let bytes = number.to_le_bytes();
            let forms = [(INTEGER_8, &bytes[..1]), (INTEGER_16, &bytes[..2]), (INTEGER_32, &bytes[..4])];
            if let Some((tag, bytes)) = forms.into_iter().find(|(_, bytes)| signed(bytes) == number) {
                self.0.write_all(&[tag])?;
                return self.0.write_all(bytes);
            }
        }
        self.length(text.len() as u64)?;
        self.0.write_all(text)
    }

    pub fn list(&mut self, list: View<List>) -> Result<()> {
        self.length(list.len() as u64)?;
        list.iter_from(End::Front).try_for_each(|element| self.string(&element.text()))
    }

    pub fn set(&mut self, set: View<Set>) -> Result<()> {
        self.length(set.len() as u64)?;
        set.iter().try_for_each(|member| self.string(member))
    }

    pub fn hash(&mut self, hash: View<Hash>) -> Result<()> {
        self.length(hash.len() as u64)?;
        hash.iter().try_for_each(|(name, value)| self.string(name).and_then(|()| self.string(value)))
    }

    /// Writes the members from the highest score down, the order that Redis loads fastest.
    pub fn sorted_set(&mut self, set: View<SortedSet>) -> Result<()> {
        self.length(set.len() as u64)?;
        set.range(0..set.len(), Direction::Descending).try_for_each(|(member, score)| {
            self.string(member)?;
            self.0.write_all(&score.to_le_bytes())
        })
    }
}
