//! How the log keeps the data's place in the replication stream, so that either side can resume after a kill.
//!
//! Each mark states the whole lineage, and each record that adds to the stream ends with the new offset. The stream's
//! bytes reach their own files before that record reaches the log, and are sent to replicas only afterwards. So after a
//! kill the data stands at a known offset, the backlog reaches that far, and no replica is ahead.

use super::backlog_files::BacklogFiles;
use super::entry::{Action, Head};
use super::volume::Volume;
use crate::history::{History, Lineage, Offset};
use crate::memory::{Attributes, CasToken, Database};
use crate::sys::host;

/// The stream's bytes are written out when this many have gathered. A longer piece is written directly.
const BUFFER: usize = 128 << 10;
const PARTIAL_COPY: &str = "partial";
/// Stands in for the machine's boot id once the backlog's files have been synced.
const SYNCED: &str = "synced";

/// The lineage that replaying a log arrives at.
#[derive(Clone, Copy, Default)]
pub struct ReplayedLineage {
    pub lineage: Lineage,
    /// The backlog's files are not synced while the server runs, so they may have holes after the machine restarts.
    pub is_backlog_intact: bool,
}

impl ReplayedLineage {
    /// Takes note of a mark or a commit entry.
    pub(super) fn update(&mut self, head: &Head) {
        match (head.action, &mut self.lineage, head.attributes.token) {
            (Action::Mark, ..) => *self = ReplayedLineage::decode(head.key).unwrap_or_default(),
            (_, Lineage::Known(history), Some(offset)) => {
                (history.offset, history.database) = (offset.get(), head.database)
            }
            _ => {}
        }
    }

    fn decode(key: &[u8]) -> Option<ReplayedLineage> {
        if key == PARTIAL_COPY.as_bytes() {
            return Some(ReplayedLineage { lineage: Lineage::PartialCopy, is_backlog_intact: false });
        }
        let (boot, history) = str::from_utf8(key).ok()?.split_once(' ')?;
        let is_backlog_intact = boot == SYNCED || host::boot_id().is_some_and(|current| current == boot);
        Some(ReplayedLineage { lineage: Lineage::Known(History::decode(history)?), is_backlog_intact })
    }
}

/// The part of the log's tail that follows the stream.
#[derive(Default)]
pub(super) struct LineageWriter {
    lineage: Lineage,
    /// Whether the log lacks some changes, as it does under `lazy` durability. It then stands at no exact offset.
    omits_changes: bool,
    /// The boot id that marks state, or `SYNCED`.
    boot: String,
    buffer: Vec<u8>,
}

impl LineageWriter {
    pub fn set(&mut self, lineage: Lineage, omits_changes: bool) {
        *self = LineageWriter { lineage, omits_changes, boot: host::boot_id().unwrap_or_default(), buffer: Vec::new() };
    }

    /// For shutdown, once the log has every change and the backlog's files are synced.
    pub fn close(&mut self) {
        (self.omits_changes, self.boot) = (false, SYNCED.into());
    }

    pub fn offset(&self) -> Offset {
        self.lineage.history().map_or(0, |history| history.offset)
    }

    /// The key of a mark.
    pub fn encode(&self) -> String {
        match self.lineage {
            Lineage::Known(history) if !self.omits_changes => format!("{} {}", self.boot, history.encode()),
            Lineage::Known(_) | Lineage::Unknown => String::new(),
            Lineage::PartialCopy => PARTIAL_COPY.into(),
        }
    }

    /// The entry that ends a record which takes the stream to `offset`, if the log follows the offset.
    #[inline]
    pub fn commit_head(&self, offset: Offset, database: Database) -> Option<Head<'static>> {
        let attributes = Attributes { token: CasToken::new(offset), ..Attributes::default() };
        (!self.omits_changes).then(|| Head { database, attributes, ..Head::of(Action::Commit) })
    }

    #[inline]
    pub fn append(&mut self, parts: &[&[u8]], database: Database, (files, volume): (&BacklogFiles, &dyn Volume)) {
        for part in parts {
            if self.buffer.len() + part.len() > BUFFER {
                self.write_out(files, volume);
            }
            if part.len() > BUFFER { files.append(volume, part) } else { self.buffer.extend_from_slice(part) }
        }
        if let Lineage::Known(history) = &mut self.lineage {
            history.offset += parts.iter().map(|part| part.len() as u64).sum::<u64>();
            history.database = database;
        }
    }

    pub fn write_out(&mut self, files: &BacklogFiles, volume: &dyn Volume) {
        if !self.buffer.is_empty() {
            files.append(volume, &self.buffer);
            self.buffer.clear();
        }
    }
}
