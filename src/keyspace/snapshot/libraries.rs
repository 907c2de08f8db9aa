//! The libraries of a snapshot. They come before any key or any part of the stream, which may replace them.

use std::sync::Arc;

use super::buckets::PIECE;
use crate::keyspace::catalog::CatalogEntries;
use crate::rdb::file;

/// The sources are shared with the catalog, and stay as they were when the snapshot began.
pub struct UnsentLibraries {
    /// The next one is last.
    sources: Vec<Arc<[u8]>>,
    /// How much of the next one has been sent.
    sent: usize,
}

impl UnsentLibraries {
    pub fn new(entries: CatalogEntries) -> UnsentLibraries {
        UnsentLibraries { sources: entries.into_values().rev().collect(), sent: 0 }
    }

    /// Appends the next piece, and tells whether there was one.
    pub fn write_piece(&mut self, out: &mut Vec<u8>) -> bool {
        let Some(source) = self.sources.last() else { return false };
        if self.sent == 0 {
            file::write_library_head(out, source.len());
        }
        let end = source.len().min(self.sent + PIECE);
        out.extend_from_slice(&source[self.sent..end]);
        self.sent = if self.sources.pop_if(|source| source.len() == end).is_some() { 0 } else { end };
        true
    }
}
