//! The encoding of a string in a list or a stream: a tag byte and a payload. Integers are stored in binary.
//!
//! The tag and either end of the payload are enough to find the other end, so elements can be read in both directions.

use either::Either;

use crate::number::decimal::{self, MAX_DIGITS};
use crate::number::{InlineBytes, little_endian};

/// A lower tag is the length of a short text. This tag and the next seven mark integers of one to eight bytes.
const NUMBER: u8 = 246;
/// These tags mark a text that has its length at both ends, in two bytes (`LONG`) or in eight (`HUGE`).
const LONG: u8 = 254;
const HUGE: u8 = 255;

/// A string has only one representation, so comparing elements compares their strings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element<'a> {
    Text(&'a [u8]),
    Number(i64),
}

/// The string that an element stands for: borrowed text, or the digits of a number.
pub type Text<'a> = Either<&'a [u8], InlineBytes<MAX_DIGITS>>;

impl<'a> Element<'a> {
    #[inline]
    pub fn new(text: &'a [u8]) -> Self {
        decimal::parse_canonical(text).map_or(Element::Text(text), Element::Number)
    }

    #[inline]
    pub fn text(self) -> Text<'a> {
        match self {
            Element::Text(text) => Text::Left(text),
            Element::Number(number) => {
                let mut digits = InlineBytes::new();
                digits.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
                Text::Right(digits)
            }
        }
    }

    #[inline]
    pub(super) fn tag(self) -> u8 {
        match self {
            Element::Text(text) if text.len() < usize::from(NUMBER) => text.len() as u8,
            Element::Text(text) if text.len() <= usize::from(u16::MAX) => LONG,
            Element::Text(_) => HUGE,
            Element::Number(number) => {
                let magnitude_bits = i64::BITS - (number ^ (number >> 63)).leading_zeros();
                NUMBER + (magnitude_bits / 8) as u8
            }
        }
    }

    /// The encoded size of the tag and the payload together.
    #[inline]
    pub(super) fn size(self) -> usize {
        1 + match self {
            Element::Text(text) => text.len() + 2 * length_width(self.tag()),
            Element::Number(_) => usize::from(self.tag() - NUMBER) + 1,
        }
    }

    /// How many bytes longer the element's text is than its payload. Zero for a text.
    #[inline]
    pub(super) fn extra_digits(self) -> usize {
        match self {
            Element::Text(_) => 0,
            Element::Number(_) => self.text().len() + 1 - self.size(),
        }
    }

    /// Encodes the payload. `payload` must be exactly `size() - 1` bytes long.
    #[inline]
    pub(super) fn write(self, payload: &mut [u8]) {
        match self {
            Element::Text(text) if text.len() == payload.len() => payload.copy_from_slice(text),
            Element::Text(text) => {
                let length = &(text.len() as u64).to_le_bytes()[..length_width(self.tag())];
                let (before, rest) = payload.split_at_mut(length.len());
                let (middle, after) = rest.split_at_mut(text.len());
                before.copy_from_slice(length);
                middle.copy_from_slice(text);
                after.copy_from_slice(length);
            }
            Element::Number(number) => payload.copy_from_slice(&number.to_le_bytes()[..payload.len()]),
        }
    }

    #[inline]
    pub(super) fn read(tag: u8, payload: &'a [u8]) -> Self {
        match tag {
            ..NUMBER => Element::Text(payload),
            NUMBER..LONG => Element::Number(little_endian::signed(payload)),
            LONG.. => Element::Text(&payload[length_width(tag)..payload.len() - length_width(tag)]),
        }
    }
}

#[inline]
pub(super) fn first_payload_size(tag: u8, bytes: &[u8]) -> usize {
    payload_size(tag, |width| &bytes[..width])
}

/// Like `first_payload_size`, for untrusted bytes.
pub(super) fn checked_payload_size(tag: u8, bytes: &[u8]) -> Option<usize> {
    let length = bytes.get(..length_width(tag))?;
    let size = (little_endian::unsigned(length) <= bytes.len() as u64).then(|| first_payload_size(tag, bytes))?;
    bytes.get(..size)?.ends_with(length).then_some(size)
}

#[inline]
pub(super) fn last_payload_size(tag: u8, bytes: &[u8]) -> usize {
    payload_size(tag, |width| &bytes[bytes.len() - width..])
}

#[inline]
fn payload_size<'a>(tag: u8, length: impl FnOnce(usize) -> &'a [u8]) -> usize {
    match tag {
        ..NUMBER => usize::from(tag),
        NUMBER..LONG => usize::from(tag - NUMBER) + 1,
        LONG.. => little_endian::unsigned(length(length_width(tag))) as usize + 2 * length_width(tag),
    }
}

#[inline]
fn length_width(tag: u8) -> usize {
    match tag {
        LONG => 2,
        HUGE => 8,
        _ => 0,
    }
}
