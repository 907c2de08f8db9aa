//! The pages of large collections as entries of the log. A page has no key: it is live while a root leads to it.

use super::admission::{AdmitError, WriteClass};
use super::entry::{Action, Extent, Head, MAX_FIELDS};
use super::files::Source;
use super::log::{Log, Record};
use super::reader::{PIECE, ReadError, ReadResult, Reader};
use super::volume::IoMode;
use crate::values::pages::{Encoder, PageRef};

/// Reads a page with one call to the system, and gives its body to `take`.
pub fn read_page<T>(
    source: &dyn Source,
    page: PageRef,
    io_mode: IoMode,
    take: impl FnOnce(&[u8]) -> T,
) -> ReadResult<T> {
    let mut reader = Reader::new(source, page.len);
    reader.io_mode = io_mode;
    let extent = extent_of(&mut reader, page)?;
    reader.body(extent).map(take)
}

fn extent_of(reader: &mut Reader, page: PageRef) -> ReadResult<Extent> {
    match reader.head(page.position)? {
        (Head { action: Action::Page, .. }, extent) if extent.len() == page.len => Ok(extent),
        _ => Err(ReadError::Malformed),
    }
}

impl Record<'_> {
    /// As `append`, for a body that is about `size` bytes long and not empty. A long one is never held in memory.
    pub fn append_encoded(&mut self, head: &Head, size: usize, encode: Encoder) -> Extent {
        if size <= PIECE {
            return self.append(head, &gather(size, encode));
        }
        let mut len = 0;
        encode(&mut |piece| len += piece.len());
        self.append_pieces(head, len, encode)
    }

    /// Appends a page ahead of the root that leads to it.
    pub fn append_page(&mut self, size: usize, encode: Encoder) -> PageRef {
        self.expect_several();
        place_of(self.append_encoded(&Head::of(Action::Page), size, encode))
    }
}

impl Log {
    /// Appends a page as a record of its own.
    pub fn append_page(&self, size: usize, encode: Encoder, class: WriteClass) -> Result<PageRef, AdmitError> {
        // A short page is encoded before the log is locked.
        let body = (size <= PIECE).then(|| gather(size, encode));
        self.admit(body.as_ref().map_or(size, Vec::len) + MAX_FIELDS, class)?;
        Ok(match body {
            Some(body) => self.append_page_body(&body),
            None => place_of(self.record(true).append_encoded(&Head::of(Action::Page), size, encode)),
        })
    }

    pub fn append_copy_of_page(&self, body: &[u8]) -> Result<PageRef, AdmitError> {
        self.admit(body.len() + MAX_FIELDS, WriteClass::Reclaim).map(|()| self.append_page_body(body))
    }

    fn append_page_body(&self, body: &[u8]) -> PageRef {
        place_of(self.record(true).append(&Head::of(Action::Page), body))
    }

    /// Checks a page, and so gets it into the system's cache, in little memory however long it is.
    pub fn verify_page(&self, page: PageRef) -> ReadResult<()> {
        let mut reader = Reader::new(self, page.len.min(PIECE));
        extent_of(&mut reader, page).and_then(|extent| reader.verify_body(extent))
    }
}

pub fn gather(size: usize, encode: Encoder) -> Vec<u8> {
    let mut body = Vec::with_capacity(size);
    encode(&mut |piece| body.extend_from_slice(piece));
    body
}

pub fn place_of(extent: Extent) -> PageRef {
    PageRef { position: extent.position, len: extent.len() }
}
