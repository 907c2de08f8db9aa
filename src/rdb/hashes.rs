//! Reads and writes the fields of a hash in the encodings that have deadlines. Redis has two, and Valkey a third.

use std::io::{self, Read, Write};

use super::encode::Writer;
use super::{Encoding, Error, Piece, Reader, Result, Sink, listpack};
use crate::time::Deadline;
use crate::values::Element;

/// The deadline of a field that has none, in a hash of Valkey's. In Redis's it is zero.
const NO_DEADLINE_IN_VALKEY: i64 = -1;

const DAMAGED: Error = Error::Corrupt("hash");

fn deadline(millis: i64, if_none: i64) -> Result<Option<Deadline>> {
    (millis != if_none).then(|| u64::try_from(millis).map(Deadline).or(Err(DAMAGED))).transpose()
}

impl<R: Read> Reader<'_, R> {
    /// Redis's table starts with a base time. Each field starts with one more than its deadline's distance from that.
    pub(super) fn hash_with_deadlines(&mut self, sink: Sink) -> Result<()> {
        let base = u64::from_le_bytes(self.bytes()?);
        self.repeat(|reader| {
            let distance = reader.length()?.checked_sub(1);
            let deadline =
                distance.map(|distance| base.checked_add(distance).map(Deadline).ok_or(DAMAGED)).transpose()?;
            sink(Piece::Field { name: &reader.string()?, value: &reader.string()?, deadline })
        })
    }

    /// In Redis's listpack, a value and a deadline follow each name.
    pub(super) fn listpack_with_deadlines(&mut self, sink: Sink) -> Result<()> {
        let (_earliest_deadline, bytes) = (self.bytes::<8>()?, self.string()?);
        let mut elements = listpack::elements(&bytes)?;
        while let Some(name) = elements.next() {
            let (Some(value), Some(Element::Number(millis))) = (elements.next(), elements.next()) else {
                return Err(DAMAGED);
            };
            sink(Piece::Field { name: &name.text(), value: &value.text(), deadline: deadline(millis, 0)? })?;
        }
        Ok(())
    }

    pub(super) fn valkey_hash_with_deadlines(&mut self, sink: Sink) -> Result<()> {
        self.repeat(|reader| {
            let (name, value, millis) = (reader.string()?, reader.string()?, i64::from_le_bytes(reader.bytes()?));
            sink(Piece::Field { name: &name, value: &value, deadline: deadline(millis, NO_DEADLINE_IN_VALKEY)? })
        })
    }
}

/// Writes what comes before the number of fields. `base` is the earliest deadline in the hash.
pub fn write_start(writer: &mut Writer<impl Write>, encoding: Encoding, base: Deadline) -> io::Result<()> {
    if encoding == Encoding::HashWithDeadlines { writer.bytes(&base.0.to_le_bytes()) } else { Ok(()) }
}

pub fn write_field(
    writer: &mut Writer<impl Write>,
    (encoding, base): (Encoding, Deadline),
    (name, value): (&[u8], &[u8]),
    deadline: Option<Deadline>,
) -> io::Result<()> {
    if encoding == Encoding::HashWithDeadlines {
        writer.length(deadline.map_or(0, |deadline| deadline.0 - base.0 + 1))?;
    }
    writer.string(name)?;
    writer.string(value)?;
    if encoding == Encoding::ValkeyHashWithDeadlines {
        writer.bytes(&deadline.map_or(NO_DEADLINE_IN_VALKEY, |deadline| deadline.0.cast_signed()).to_le_bytes())?;
    }
    Ok(())
}
