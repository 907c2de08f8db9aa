//! One replica's place in the backlog. The backlog keeps what a reader has yet to read, up to its limits.

use std::sync::Arc;

use super::backlog::{Backlog, ReaderState};
use super::throttle::Throttle;
use crate::clients::Notifier;
use crate::history::{Offset, ReplicationId};

const NEW_HISTORY: &str = "the stream has a new id";
const TOO_FAR_BEHIND: &str = "it is further behind than the backlog reaches";

pub struct BacklogReader<'k> {
    backlog: Backlog<'k>,
    slot: usize,
    offset: Offset,
}

impl<'k> BacklogReader<'k> {
    /// Returns `None` unless the backlog has all that follows that place. `notifier` wakes the reader's thread.
    pub fn open(
        backlog: Backlog<'k>,
        (id, offset): (ReplicationId, Offset),
        notifier: Arc<Notifier>,
    ) -> Option<BacklogReader<'k>> {
        let mut tail = backlog.tail();
        let is_known = tail.lineage.history().is_some_and(|history| history.includes(id, offset));
        (is_known && offset >= backlog.start_of(&tail)).then(|| {
            tail.is_id_unused = false;
            let throttle = Throttle::default();
            let slot = tail.readers.insert(ReaderState { offset: Some(offset), notifier, is_asleep: false, throttle });
            BacklogReader { backlog, slot, offset }
        })
    }

    pub fn offset(&self) -> Offset {
        self.offset
    }

    /// Fails, with the reason, once the reader cannot go on.
    pub fn check(&self) -> Result<(), &'static str> {
        self.read_locked(0, &mut Vec::new())
    }

    /// Appends up to `most` bytes to `out`, and returns how many there were.
    pub fn read(&mut self, most: usize, out: &mut Vec<u8>) -> Result<usize, &'static str> {
        let before = out.len();
        if let Some(log) = self.backlog.log {
            let available = log.flush_stream(self.backlog.end()).saturating_sub(self.offset).min(most as u64);
            if available > 0 {
                out.resize(before + available as usize, 0);
                let len = log.backlog.read(self.offset, &mut out[before..]);
                out.truncate(before + len.or(Err(TOO_FAR_BEHIND))?);
            }
        }
        // With files, this comes second, because they may have been replaced while they were read.
        self.read_locked(most, out)?;
        self.offset += (out.len() - before) as u64;
        Ok(out.len() - before)
    }

    fn read_locked(&self, most: usize, out: &mut Vec<u8>) -> Result<(), &'static str> {
        let mut tail = self.backlog.tail();
        let reader = &mut tail.readers[self.slot];
        let before = std::mem::replace(reader.offset.as_mut().ok_or(NEW_HISTORY)?, self.offset);
        reader.throttle.note_received((self.offset - before) as usize);
        if self.offset < self.backlog.start_of(&tail) {
            return Err(TOO_FAR_BEHIND);
        }
        tail.ring.read(self.offset, most, out);
        Ok(())
    }

    /// Has the next append notify the reader. Returns false if there is more to read already.
    pub fn wake_on_append(&self) -> bool {
        let mut tail = self.backlog.tail();
        let is_at_end = self.offset >= self.backlog.end();
        tail.readers[self.slot].is_asleep = is_at_end;
        tail.has_sleepers |= is_at_end;
        is_at_end
    }
}

impl Drop for BacklogReader<'_> {
    fn drop(&mut self) {
        self.backlog.tail().readers.remove(self.slot);
    }
}
