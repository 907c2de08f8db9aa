//! Encodes the steps of journals and undo logs: an operation byte, a field count, and each field after its length.

use crate::number::varint;

/// The error for a step that cannot be decoded, or that does not apply to the collection as it is.
#[derive(Debug, PartialEq, Eq)]
pub struct Malformed;

#[inline]
pub fn encode(operation: u8, fields: &[&[u8]], mut write: impl FnMut(&[u8])) {
    write(&[operation]);
    varint::emit(fields.len() as u64, |byte| write(&[byte]));
    for field in fields {
        varint::emit(field.len() as u64, |byte| write(&[byte]));
        write(field);
    }
}

/// The length of what `encode` writes.
#[inline]
pub fn size(fields: &[&[u8]]) -> usize {
    let texts: usize = fields.iter().map(|field| varint::size(field.len() as u64) + field.len()).sum();
    1 + varint::size(fields.len() as u64) + texts
}

pub fn decode(mut steps: &[u8], mut apply: impl FnMut(u8, &[&[u8]]) -> Result<(), Malformed>) -> Result<(), Malformed> {
    let mut fields = Vec::new();
    while let Some(&operation) = steps.split_off_first() {
        fields.clear();
        for _ in 0..varint::take(&mut steps).ok_or(Malformed)? {
            fields.push(varint::take_bytes(&mut steps).ok_or(Malformed)?);
        }
        apply(operation, &fields)?;
    }
    Ok(())
}
