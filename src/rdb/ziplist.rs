//! Reads the packed encodings that came before the listpack: the ziplist and the intset.

use super::{Error, Result};
use crate::number::little_endian::{signed, unsigned};
use crate::values::Element;

const HEADER: usize = 10;
const END: u8 = 0xff;
/// This byte means that the previous element's size follows in four bytes.
const LONG_PREVIOUS: u8 = 0xfe;

/// Takes one element off the front of a ziplist or a listpack.
type Take<'a> = fn(&mut &'a [u8]) -> Option<Element<'a>>;

/// Validates either form. Both have a `header` that starts with the size and ends with the count, and end in `END`.
pub fn checked<'a>(bytes: &'a [u8], header: usize, take: Take<'a>) -> Option<impl Iterator<Item = Element<'a>>> {
    let (header, mut rest) = bytes.strip_suffix(&[END])?.split_at_checked(header)?;
    let (size, stated) = (u32::from_le_bytes(*header.first_chunk()?), u16::from_le_bytes(*header.last_chunk()?));
    let (mut unread, mut count) = (rest, 0);
    while !unread.is_empty() {
        take(&mut unread)?;
        count += 1;
    }
    let adds_up = size as usize == bytes.len() && (stated == u16::MAX || usize::from(stated) == count);
    adds_up.then(|| std::iter::from_fn(move || take(&mut rest)))
}

pub fn elements(bytes: &[u8]) -> Result<impl Iterator<Item = Element<'_>>> {
    checked(bytes, HEADER, take).ok_or(Error::Corrupt("ziplist"))
}

fn take<'a>(bytes: &mut &'a [u8]) -> Option<Element<'a>> {
    let mut next = |len: usize| bytes.split_off(..len);
    match next(1)?[0] {
        END => return None,
        LONG_PREVIOUS => next(4)?,
        _ => &[],
    };
    let tag = next(1)?[0];
    let len = match tag {
        ..0x40 => usize::from(tag),
        0x40..0x80 => usize::from(tag & 0x3f) << 8 | usize::from(next(1)?[0]),
        0x80..0xc0 => u32::from_be_bytes(*next(4)?.first_chunk()?) as usize,
        0xf1..=0xfd => return Some(Element::Number(i64::from(tag - 0xf1))),
        0xfe => 1,
        0xc0 => 2,
        0xf0 => 3,
        0xd0 => 4,
        0xe0 => 8,
        _ => return None,
    };
    next(len).map(|payload| if tag < 0xc0 { Element::Text(payload) } else { Element::Number(signed(payload)) })
}

/// Returns the members of an intset, whose header gives their width and their count.
pub fn integers(bytes: &[u8]) -> Result<impl Iterator<Item = Element<'_>>> {
    let parts = bytes.split_at_checked(8).map(|(header, rest)| (unsigned(&header[..4]), unsigned(&header[4..]), rest));
    match parts {
        Some((width @ (2 | 4 | 8), count, members)) if width * count == members.len() as u64 => {
            Ok(members.chunks(width as usize).map(|member| Element::Number(signed(member))))
        }
        _ => Err(Error::Corrupt("intset")),
    }
}
