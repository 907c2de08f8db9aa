//! The steps that take a request's changes back, newest on top.

use std::sync::Arc;

use super::Journal;

/// The first chunk is kept from one request to the next, and is not asked for.
const FIRST_CHUNK: usize = 4 << 10;
const CHUNK: usize = 16 << 10;

/// Each step is followed by its length: one byte, or eight and then this one.
const LONG_STEP: u8 = u8::MAX;

/// Where an undo log gets its memory.
pub trait Allowance: Send + Sync {
    fn grant(&self, bytes: usize) -> bool;
    fn give_back(&self, bytes: usize);
}

pub struct UndoLog {
    chunks: Vec<Vec<u8>>,
    len: usize,
    granted: usize,
    /// What it last asked for in vain. It takes no step until `take_shortage` is called.
    shortage: Option<usize>,
    allowance: Arc<dyn Allowance>,
}

impl UndoLog {
    pub fn new(allowance: Arc<dyn Allowance>) -> UndoLog {
        UndoLog { chunks: vec![Vec::with_capacity(FIRST_CHUNK)], len: 0, granted: 0, shortage: None, allowance }
    }

    /// How many steps it has.
    pub fn len(&self) -> usize {
        self.len
    }

    /// The memory that it holds beyond its first chunk.
    pub fn footprint(&self) -> usize {
        self.granted
    }

    pub fn take_shortage(&mut self) -> Option<usize> {
        self.shortage.take()
    }

    /// Tells whether there was memory for it.
    #[must_use]
    pub fn push(&mut self, operation: u8, fields: &[&[u8]]) -> bool {
        let len = Journal::size(fields);
        let size = len + 1 + size_of::<u64>();
        let has_room = self.chunks.last().is_some_and(|chunk| chunk.capacity() - chunk.len() >= size);
        if self.shortage.is_some() || !has_room && !self.add_chunk(size) {
            return false;
        }
        let chunk = self.chunks.last_mut().expect("there is a chunk with room");
        Journal::encode(operation, fields, |piece| chunk.extend_from_slice(piece));
        if len >= LONG_STEP.into() {
            chunk.extend_from_slice(&(len as u64).to_le_bytes());
        }
        chunk.push(len.min(LONG_STEP.into()) as u8);
        self.len += 1;
        true
    }

    #[cold]
    fn add_chunk(&mut self, at_least: usize) -> bool {
        // A long step has a chunk of its own, or it could waste half of each.
        let size = if at_least > CHUNK / 8 { at_least } else { CHUNK };
        if !self.allowance.grant(size) {
            self.shortage = Some(size);
            return false;
        }
        self.granted += size;
        self.chunks.push(Vec::with_capacity(size));
        true
    }

    /// Takes the newest step off, and shows it to `apply`.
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
        let decoded = Journal::decode(&chunk[start..], |operation, fields| {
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

    /// Drops the newest steps, down to `len`.
    pub fn truncate(&mut self, len: usize) {
        while self.len > len {
            self.pop(|_, _| {});
        }
    }

    #[inline]
    pub fn clear(&mut self) {
        if self.granted > 0 {
            self.drop_chunks_from(1);
            self.chunks.shrink_to(4);
        }
        self.chunks[0].clear();
        (self.len, self.shortage) = (0, None);
    }

    fn drop_chunks_from(&mut self, first: usize) {
        let freed = self.chunks.drain(first.max(1)..).map(|chunk| chunk.capacity()).sum();
        self.granted -= freed;
        self.allowance.give_back(freed);
    }
}
