//! Walking through DER, the encoding of certificates and keys. `None` means that the bytes are malformed.

use der::Decode;
use der::asn1::{AnyRef, ObjectIdentifier};

pub const BOOLEAN: u8 = 0x01;
pub const INTEGER: u8 = 0x02;
pub const BIT_STRING: u8 = 0x03;
pub const OCTET_STRING: u8 = 0x04;
pub const OBJECT_ID: u8 = 0x06;
pub const SEQUENCE: u8 = 0x30;
pub const SET: u8 = 0x31;

/// The tag of a constructed field that a specification writes as `[number]`.
pub const fn context_tag(number: u8) -> u8 {
    0xa0 | number
}

/// The fields of a structure that are still to be read.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct DerFields<'a>(pub &'a [u8]);

impl<'a> DerFields<'a> {
    /// The fields inside `encoded`, which must be exactly one sequence.
    pub fn of_sequence(encoded: &'a [u8]) -> Option<DerFields<'a>> {
        let mut outer = DerFields(encoded);
        outer.nested(SEQUENCE).filter(|_| outer.is_empty())
    }

    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    pub fn next_is(self, tag: u8) -> bool {
        self.0.first() == Some(&tag)
    }

    /// The next field's tag and content.
    pub fn any(&mut self) -> Option<(u8, &'a [u8])> {
        let (tag, (field, rest)) = (*self.0.first()?, AnyRef::from_der_partial(self.0).ok()?);
        self.0 = rest;
        Some((tag, field.value()))
    }

    pub fn content(&mut self, tag: u8) -> Option<&'a [u8]> {
        self.any().filter(|&(found, _)| found == tag).map(|(_, content)| content)
    }

    /// The next field with its tag and length.
    pub fn encoded(&mut self) -> Option<&'a [u8]> {
        let start = self.0;
        self.any().map(|_| &start[..start.len() - self.0.len()])
    }

    pub fn nested(&mut self, tag: u8) -> Option<DerFields<'a>> {
        self.content(tag).map(DerFields)
    }

    /// As `nested`, but a field that is left out reads as empty.
    pub fn optional(&mut self, tag: u8) -> Option<DerFields<'a>> {
        if self.next_is(tag) { self.nested(tag) } else { Some(DerFields::default()) }
    }

    /// A boolean that is false when it is left out.
    pub fn flag(&mut self) -> Option<bool> {
        if self.next_is(BOOLEAN) { bool::from_der(self.encoded()?).ok() } else { Some(false) }
    }

    pub fn number(&mut self) -> Option<usize> {
        u32::from_der(self.encoded()?).ok().map(|number| number as usize)
    }

    /// A bit string of whole bytes.
    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        self.content(BIT_STRING)?.strip_prefix(&[0])
    }

    /// An object identifier in dotted form, or "unknown" if it is too long to decode.
    pub fn id(&mut self) -> Option<String> {
        Some(ObjectIdentifier::from_bytes(self.content(OBJECT_ID)?).map_or("unknown".into(), |id| id.to_string()))
    }
}
