//! What an edit did to a collection, as steps that can be replayed.

use super::Malformed;
use crate::number::varint;

/// A step is an operation byte, a count of fields, and each field behind its length.
#[derive(Default)]
pub struct Journal {
    changed: bool,
    steps: Option<Vec<u8>>,
}

impl Journal {
    /// A journal that appends to `steps`. The default one only notes that something changed.
    pub fn keeping(steps: Vec<u8>) -> Self {
        Journal { changed: false, steps: Some(steps) }
    }

    #[inline]
    pub fn record(&mut self, operation: u8, fields: &[&[u8]]) {
        self.changed = true;
        if let Some(steps) = &mut self.steps {
            Self::encode(operation, fields, |bytes| steps.extend_from_slice(bytes));
        }
    }

    /// Like `record`, for steps that take work to put together: `describe` runs only if they are kept.
    #[inline]
    pub fn record_with(&mut self, describe: impl FnOnce(&mut dyn FnMut(u8, &[&[u8]]))) {
        self.changed = true;
        if self.steps.is_some() {
            describe(&mut |operation, fields| self.record(operation, fields));
        }
    }

    pub fn changed(&self) -> bool {
        self.changed
    }

    pub fn into_steps(self) -> Option<Vec<u8>> {
        self.steps
    }

    pub fn encode(operation: u8, fields: &[&[u8]], mut write: impl FnMut(&[u8])) {
        write(&[operation]);
        write(&varint::encode(fields.len() as u64));
        for field in fields {
            write(&varint::encode(field.len() as u64));
            write(field);
        }
    }

    /// Calls `apply` for each step in `steps`.
    pub fn decode(
        mut steps: &[u8],
        mut apply: impl FnMut(u8, &[&[u8]]) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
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
}
