//! The undo log: a stack of the steps that reverse a request's changes, stored in chunks.

use std::sync::Arc;

use super::step_codec;

/// The first chunk is reused from one request to the next, and is not charged to the quota.
const FIRST_CHUNK: usize = 4 << 10;
const CHUNK: usize = 16 << 10;

/// Each step is followed by its length in one byte. A long step is followed by eight bytes of length and this marker.
const LONG_STEP: u8 = u8::MAX;

/// A long removal copies this many elements to the undo log and frees them before it goes on, to need little memory.
pub const REMOVAL_BATCH: usize = 64;

/// The source of an undo log's memory.
pub trait UndoQuota: Send + Sync {
    fn acquire(&self, bytes: usize) -> bool;
    fn release(&self, bytes: usize);
}

pub struct UndoLog {
    chunks: Vec<Vec<u8>>,
    len: usize,
    acquired: usize,
    /// The size of the chunk that the quota refused. While this is set, `push` fails.
    shortage: Option<usize>,
    quota: Arc<dyn UndoQuota>,
}

impl UndoLog {
    pub fn new(quota: Arc<dyn UndoQuota>) -> UndoLog {
        UndoLog { chunks: vec![Vec::with_capacity(FIRST_CHUNK)], len: 0, acquired: 0, shortage: None, quota }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The bytes acquired from the quota, which is all chunks but the first.
    pub fn footprint(&self) -> usize {
        self.acquired
    }

    pub fn take_shortage(&mut self) -> Option<usize> {
        self.shortage.take()
    }

    /// Appends a step. Returns false if there is no memory for it.
    #[must_use]
    pub fn push(&mut self, operation: u8, fields: &[&[u8]]) -> bool {
        let len = step_codec::size(fields);
        let size = len + 1 + size_of::<u64>();
        let has_room = self.chunks.last().is_some_and(|chunk| chunk.capacity() - chunk.len() >= size);
        if self.shortage.is_some() || !has_room && !self.add_chunk(size) {
            return false;
        }
        let chunk = self.chunks.last_mut().expect("there is a chunk with room");
        step_codec::encode(operation, fields, |piece| chunk.extend_from_slice(piece));
        if len >= LONG_STEP.into() {
            chunk.extend_from_slice(&(len as u64).to_le_bytes());
        }
        chunk.push(len.min(LONG_STEP.into()) as u8);
        self.len += 1;
        true
    }

    #[cold]
    fn add_chunk(&mut self, at_least: usize) -> bool {
        // A long step gets a chunk of its exact size. In standard chunks, long steps could waste half of the space.
        let size = if at_least > CHUNK / 8 { at_least } else { CHUNK };
        if !self.quota.acquire(size) {
            self.shortage = Some(size);
            return false;
        }
        self.acquired += size;
        self.chunks.push(Vec::with_capacity(size));
        true
    }

    /// Removes the newest step and passes it to `apply`.
    pub fn pop<T>(&mut self, apply: impl FnOnce(u8, &[&[u8]]) -> T) -> Option<T> {
        let chunk = self.chunks.last_mut().expect("the first chunk stays");
        let len = match chunk.pop()? {
            LONG_STEP => {
                let len = u64::from_le_bytes(*chunk.last_chunk().expect("a long step has its length"));
                chunk.truncate(chunk.len() - size_of::<u64>());
                len as usize
            }
            len => len.into(),
        };
        let (start, mut apply, mut result) = (chunk.len() - len, Some(apply), None);
        let decoded = step_codec::decode(&chunk[start..], |operation, fields| {
            result = apply.take().map(|apply| apply(operation, fields));
            Ok(())
        });
        debug_assert!(decoded.is_ok());
        chunk.truncate(start);
        self.len -= 1;
        if start == 0 {
            self.drop_chunks_from(self.chunks.len() - 1);
        }
        result
    }

    /// Discards the newest steps until `len` are left.
    pub fn truncate(&mut self, len: usize) {
        while self.len > len {
            self.pop(|_, _| {});
        }
    }

    #[inline]
    pub fn clear(&mut self) {
        if self.acquired > 0 {
            self.drop_chunks_from(1);
            self.chunks.shrink_to(4);
        }
        self.chunks[0].clear();
        (self.len, self.shortage) = (0, None);
    }

    fn drop_chunks_from(&mut self, first: usize) {
        let freed = self.chunks.drain(first.max(1)..).map(|chunk| chunk.capacity()).sum();
        self.acquired -= freed;
        self.quota.release(freed);
    }
}
