//! The encoding of a key and its value in packed collections and tree leaves.

use crate::number::varint;

/// The header is twice the key's length, plus one if the value's length follows. Then come the key and the value.
/// A short member without a value therefore costs one byte more than its text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> Entry<'a> {
    /// Decodes the entry at the start of `input`, and advances `input` past it.
    #[inline]
    pub fn take(input: &mut &'a [u8]) -> Option<Self> {
        let header = take_length(input)?;
        let value_len = if header & 1 == 1 { take_length(input)? } else { 0 };
        Some(Entry { key: input.split_off(..header >> 1)?, value: input.split_off(..value_len)? })
    }

    /// Decodes the entry at the start of `bytes`, which must hold a whole one.
    #[inline]
    pub fn read(mut bytes: &'a [u8]) -> Self {
        Entry::take(&mut bytes).expect("a whole entry was written here")
    }

    #[inline]
    pub fn size(self) -> usize {
        let value_header = if self.value.is_empty() { 0 } else { varint::size(self.value.len() as u64) };
        varint::size(self.header() as u64) + value_header + self.key.len() + self.value.len()
    }

    /// Encodes the entry at the start of `output`, which must be long enough.
    #[inline]
    pub fn write(self, output: &mut [u8]) {
        let mut at = write_length(self.header(), output);
        if !self.value.is_empty() {
            at += write_length(self.value.len(), &mut output[at..]);
        }
        let (key, rest) = output[at..].split_at_mut(self.key.len());
        key.copy_from_slice(self.key);
        rest[..self.value.len()].copy_from_slice(self.value);
    }

    /// Keys often share a prefix, so comparing the last byte first rules most of them out quickly.
    #[inline]
    pub fn has_key(self, key: &[u8]) -> bool {
        self.key.len() == key.len() && self.key.last() == key.last() && self.key == key
    }

    fn header(self) -> usize {
        self.key.len() << 1 | usize::from(!self.value.is_empty())
    }
}

#[inline]
fn take_length(input: &mut &[u8]) -> Option<usize> {
    match **input {
        [short @ ..0x80, ref rest @ ..] => {
            *input = rest;
            Some(usize::from(short))
        }
        _ => usize::try_from(varint::take(input)?).ok(),
    }
}

#[inline]
fn write_length(length: usize, output: &mut [u8]) -> usize {
    let mut written = 0;
    varint::emit(length as u64, |byte| {
        output[written] = byte;
        written += 1;
    });
    written
}
