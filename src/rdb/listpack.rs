//! The listpack: Redis's packed run of strings and integers, each followed by its size.

use std::io::{self, Write};

use super::encode::Writer;
use super::{Error, Result, ziplist};
use crate::config::DumpTarget;
use crate::number::little_endian::{signed, unsigned};
use crate::values::Element;

const HEADER: usize = 6;
const END: u8 = 0xff;
const LONG_TEXT: u8 = 0xf0;
/// The widths in bytes of the integers whose tags follow `LONG_TEXT`.
const INTEGER_WIDTHS: [usize; 4] = [2, 3, 4, 8];

pub fn elements(bytes: &[u8]) -> Result<impl Iterator<Item = Element<'_>>> {
    ziplist::checked(bytes, HEADER, take).ok_or(Error::Corrupt("listpack"))
}

fn take<'a>(bytes: &mut &'a [u8]) -> Option<Element<'a>> {
    let before = bytes.len();
    let mut next = |len: usize| bytes.split_off(..len);
    let tag = next(1)?[0];
    let element = match tag {
        ..0x80 => Element::Number(tag.into()),
        0x80..0xc0 => Element::Text(next(usize::from(tag & 0x3f))?),
        0xc0..0xe0 => Element::Number((i16::from_be_bytes([tag, next(1)?[0]]) << 3 >> 3).into()),
        0xe0..LONG_TEXT => {
            let len = u16::from_be_bytes([tag & 0x0f, next(1)?[0]]);
            Element::Text(next(len.into())?)
        }
        LONG_TEXT => {
            let len = unsigned(next(4)?);
            Element::Text(next(len as usize)?)
        }
        _ => Element::Number(signed(next(*INTEGER_WIDTHS.get(usize::from(tag - LONG_TEXT - 1))?)?)),
    };
    let written_by = if bytes.starts_with(&[0]) { DumpTarget::Redis70 } else { DumpTarget::Redis88 };
    bytes.split_off(..trailer_len(before - bytes.len(), written_by)).map(|_| element)
}

/// The length of the trailer that gives an element's size, at seven bits a byte.
///
/// Redis 7.0 puts a zero byte before the largest sizes that fit in two, three and four bytes. Redis 8.8 and Valkey 9.1
/// do not. Each accepts only its own form, and such an element has no other encoding.
fn trailer_len(size: usize, target: DumpTarget) -> usize {
    let is_padded = target == DumpTarget::Redis70 && [14, 21, 28].iter().any(|bits| size == (1 << bits) - 1);
    1 + [7, 14, 21, 28].iter().filter(|&bits| size >= 1 << bits).count() + usize::from(is_padded)
}

/// Whether the servers disagree on how `element` is written.
pub fn depends_on_target(element: Element) -> bool {
    let (_, head, text) = encode(element);
    trailer_len(head + text.len(), DumpTarget::Redis70) != trailer_len(head + text.len(), DumpTarget::Redis88)
}

/// Returns a buffer with the element's tag and its integer or length, how much of that is used, and its text.
fn encode(element: Element<'_>) -> ([u8; 9], usize, &[u8]) {
    let tagged = |tag: u8, number: u64| {
        let mut head = [tag; 9];
        head[1..].copy_from_slice(&number.to_le_bytes());
        head
    };
    match element {
        Element::Text(text) => match text.len() as u64 {
            len @ ..0x40 => (tagged(0x80 | len as u8, 0), 1, text),
            len @ ..0x1000 => (tagged(0xe0 | (len >> 8) as u8, len), 2, text),
            len => (tagged(LONG_TEXT, len), 5, text),
        },
        Element::Number(number @ 0..0x80) => (tagged(number as u8, 0), 1, &[]),
        Element::Number(number @ -0x1000..0x1000) => (tagged(0xc0 | (number >> 8) as u8 & 0x1f, number as u64), 2, &[]),
        Element::Number(number) => {
            let is_too_narrow = |&&width: &&usize| signed(&number.to_le_bytes()[..width]) != number;
            let choice = INTEGER_WIDTHS.iter().take_while(is_too_narrow).count();
            (tagged(LONG_TEXT + 1 + choice as u8, number as u64), 1 + INTEGER_WIDTHS[choice], &[])
        }
    }
}

/// The size and element count of a listpack, which must be known before its header is written.
#[derive(Clone, Copy)]
pub struct Totals {
    pub bytes: usize,
    elements: usize,
    target: DumpTarget,
}

impl Totals {
    pub fn empty(target: DumpTarget) -> Totals {
        Totals { bytes: HEADER + 1, elements: 0, target }
    }

    pub fn with(self, element: Element) -> Totals {
        let (_, head, text) = encode(element);
        let size = head + text.len();
        Totals { bytes: self.bytes + size + trailer_len(size, self.target), elements: self.elements + 1, ..self }
    }
}

pub fn write<'a>(
    out: &mut Writer<impl Write>,
    totals: Totals,
    elements: impl Iterator<Item = Element<'a>>,
) -> io::Result<()> {
    let size = u32::try_from(totals.bytes).unwrap_or(u32::MAX);
    out.bytes(&size.to_le_bytes())?;
    out.bytes(&u16::try_from(totals.elements).unwrap_or(u16::MAX).to_le_bytes())?;
    for element in elements {
        let (head, head_len, text) = encode(element);
        out.bytes(&head[..head_len])?;
        out.bytes(text)?;
        let size = head_len + text.len();
        let mut trailer = [28, 21, 14, 7, 0].map(|shift| (size >> shift) as u8 | 0x80);
        let first = trailer.len() - trailer_len(size, totals.target);
        trailer[first] &= 0x7f;
        out.bytes(&trailer[first..])?;
    }
    out.bytes(&[END])
}
