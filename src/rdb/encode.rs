//! Writes the lengths and strings that all of the RDB format is made of, without compression.

use std::io::{Result, Write};

use super::{INTEGER_8, INTEGER_16, INTEGER_32, LENGTH_32, LENGTH_64};
use crate::number::little_endian::signed;
use crate::values::Element;

/// The length of the longest integer that a string is encoded as, `-2147483648`.
pub const MAX_INTEGER_LEN: usize = 11;

/// `W` should be buffered. The writer counts its work, in bytes, so that a long value can stop between two elements.
pub struct Writer<W> {
    out: W,
    work_left: usize,
}

impl<W: Write> Writer<W> {
    #[inline]
    pub fn new(out: W, enough: usize) -> Writer<W> {
        Writer { out, work_left: enough }
    }

    pub fn work_left(&self) -> usize {
        self.work_left
    }

    #[inline]
    pub fn should_pause(&self) -> bool {
        self.work_left == 0
    }

    #[inline]
    pub fn count_work(&mut self, bytes: usize) {
        self.work_left = self.work_left.saturating_sub(bytes);
    }

    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.count_work(bytes.len());
        self.out.write_all(bytes)
    }

    #[inline]
    pub fn length(&mut self, length: u64) -> Result<()> {
        match length {
            ..0x40 => self.bytes(&[length as u8]),
            0x40..0x4000 => self.bytes(&(0x4000 | length as u16).to_be_bytes()),
            0x4000..=0xffff_ffff => self.tagged(LENGTH_32, &(length as u32).to_be_bytes()),
            _ => self.tagged(LENGTH_64, &length.to_be_bytes()),
        }
    }

    #[inline]
    pub fn string(&mut self, text: &[u8]) -> Result<()> {
        if text.len() <= MAX_INTEGER_LEN
            && let Element::Number(number) = Element::new(text)
        {
            let bytes = number.to_le_bytes();
            let forms = [(INTEGER_8, &bytes[..1]), (INTEGER_16, &bytes[..2]), (INTEGER_32, &bytes[..4])];
            if let Some((tag, bytes)) = forms.into_iter().find(|(_, bytes)| signed(bytes) == number) {
                return self.tagged(tag, bytes);
            }
        }
        self.length(text.len() as u64)?;
        self.bytes(text)
    }

    #[inline]
    pub fn tagged(&mut self, tag: u8, bytes: &[u8]) -> Result<()> {
        self.bytes(&[tag])?;
        self.bytes(bytes)
    }
}

/// Runs `write` on a vector, which takes any number of bytes.
#[inline]
pub fn append<T>(out: &mut Vec<u8>, write: impl FnOnce(&mut Writer<&mut Vec<u8>>) -> Result<T>) -> T {
    write(&mut Writer::new(out, usize::MAX)).expect("writing to a vector cannot fail")
}
