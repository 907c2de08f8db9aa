//! The replication stream on disk, for replicas that resume. Each file is named by the offset of its first byte.
//!
//! The files hold the stream's bytes and nothing else. They are not needed to recover the data, so after any failure
//! they are simply dropped, and replicas that needed them take a full sync.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::RwLock;

use super::volume::{File, IoMode, Volume, write_all};
use crate::history::Offset;

/// A file grows to an eighth of all of them together, so that there are few files and the oldest is a small part.
const FILE_PARTS: u64 = 8;
const MIN_FILE_SIZE: u64 = 1 << 20;

fn file_name(start: Offset) -> String {
    format!("backlog-{start:016x}")
}

/// The offset at which each backlog file in `volume` starts, in order.
pub fn backlog_starts(volume: &dyn Volume) -> Vec<Offset> {
    let start_of = |name: &String| Offset::from_str_radix(name.strip_prefix("backlog-")?, 16).ok();
    let names = volume.list().unwrap_or_default();
    let mut starts =
        Vec::from_iter(names.iter().filter_map(|name| start_of(name).filter(|&it| file_name(it) == *name)));
    starts.sort_unstable();
    starts
}

#[derive(Default)]
pub struct BacklogFiles {
    /// Each file with its start, oldest first. It ends where the next one starts.
    list: RwLock<Vec<(Offset, Arc<dyn File>)>>,
    end: AtomicU64,
}

impl BacklogFiles {
    /// Takes over the files that lead up to `end` without a gap, and removes all others.
    pub(super) fn reopen(&self, volume: &dyn Volume, end: Offset) {
        let (mut kept, mut next) = (Vec::new(), end);
        for start in backlog_starts(volume).into_iter().rev() {
            let open = || {
                let (file, len) = (volume.open(&file_name(start)).ok()?, next.checked_sub(start)?);
                (file.len().ok()? >= len && file.truncate(len).is_ok()).then_some(file)
            };
            match open() {
                Some(file) => (next, _) = (start, kept.insert(0, (start, Arc::from(file)))),
                None => drop(volume.remove(&file_name(start))),
            }
        }
        *self.list.write() = kept;
        self.end.store(end, Relaxed);
    }

    /// Removes every file. The next bytes to be appended are those at `end`.
    pub(super) fn reset(&self, volume: &dyn Volume, end: Offset) {
        self.list.write().clear();
        self.end.store(end, Relaxed);
        backlog_starts(volume).into_iter().for_each(|start| drop(volume.remove(&file_name(start))));
    }

    pub fn start(&self) -> Offset {
        self.list.read().first().map_or(self.end.load(Relaxed), |&(start, _)| start)
    }

    /// Only one thread at a time may append. Even with no bytes, there is a file afterwards.
    pub(super) fn append(&self, volume: &dyn Volume, bytes: &[u8]) {
        let end = self.end.load(Relaxed);
        match self.file_for(volume, end).and_then(|(start, file)| write_all(&*file, bytes, end - start)) {
            Ok(()) => self.end.store(end + bytes.len() as u64, Relaxed),
            Err(error) => {
                if self.start() < end {
                    tracing::warn!("dropped the replication backlog, because it cannot be written: {error}");
                }
                self.reset(volume, end + bytes.len() as u64);
            }
        }
    }

    fn file_for(&self, volume: &dyn Volume, end: Offset) -> io::Result<(Offset, Arc<dyn File>)> {
        let file_size = ((end - self.start()) / FILE_PARTS).max(MIN_FILE_SIZE);
        if let Some(last) = self.list.read().last().filter(|(start, _)| end - start < file_size) {
            return Ok(last.clone());
        }
        let file: Arc<dyn File> = volume.create(&file_name(end))?.into();
        self.list.write().push((end, Arc::clone(&file)));
        Ok((end, file))
    }

    /// Reads at least one byte from `offset` on, which must be before the end.
    pub fn read(&self, offset: Offset, buffer: &mut [u8]) -> io::Result<usize> {
        let holder = self.list.read().iter().rfind(|&&(start, _)| start <= offset).cloned();
        let (start, file) = holder.ok_or(ErrorKind::NotFound)?;
        Some(file.read(buffer, offset - start, IoMode::Wait)?).filter(|&len| len > 0).ok_or(ErrorKind::NotFound.into())
    }

    /// Removes the files that end at or before `offset`, except the newest.
    pub fn trim(&self, volume: &dyn Volume, offset: Offset) {
        let removed: Vec<_> = {
            let mut list = self.list.write();
            let count = list.partition_point(|&(start, _)| start <= offset).saturating_sub(1);
            list.drain(..count).collect()
        };
        removed.into_iter().for_each(|(start, _)| drop(volume.remove(&file_name(start))));
    }

    pub(super) fn sync(&self, volume: &dyn Volume) -> io::Result<()> {
        let list = self.list.read().clone();
        list.iter().try_for_each(|(_, file)| file.sync()).and_then(|()| volume.sync())
    }
}
