//! The end of the replication stream in memory, for a server without a data directory. All replicas share it.

use std::collections::VecDeque;

use crate::history::Offset;

const CHUNK: usize = 32 << 10;

#[derive(Default)]
pub struct Ring {
    /// Each chunk with the offset of its first byte, oldest first.
    chunks: VecDeque<(Offset, Vec<u8>)>,
    end: Offset,
}

impl Ring {
    pub fn starting_at(end: Offset) -> Ring {
        Ring { chunks: VecDeque::new(), end }
    }

    pub fn start(&self) -> Offset {
        self.chunks.front().map_or(self.end, |&(start, _)| start)
    }

    pub fn len(&self) -> usize {
        (self.end - self.start()) as usize
    }

    /// The length of the longest chunk, which is that of the longest single change.
    pub fn longest_chunk(&self) -> usize {
        self.chunks.iter().map(|(_, chunk)| chunk.len()).max().unwrap_or(0)
    }

    /// Appends `bytes` if the newest chunk has room for all of them.
    #[inline(always)]
    pub fn try_push(&mut self, bytes: &[u8]) -> bool {
        let Some((_, chunk)) = self.chunks.back_mut().filter(|(_, it)| it.capacity() - it.len() >= bytes.len()) else {
            return false;
        };
        chunk.extend_from_slice(bytes);
        self.end += bytes.len() as u64;
        true
    }

    pub fn push(&mut self, mut bytes: &[u8]) {
        if let Some((_, chunk)) = self.chunks.back() {
            let fitting = bytes.split_off(..bytes.len().min(chunk.capacity() - chunk.len()));
            self.try_push(fitting.expect("it is no longer than the bytes"));
        }
        if !bytes.is_empty() {
            let mut chunk = Vec::with_capacity(bytes.len().max(CHUNK));
            chunk.extend_from_slice(bytes);
            self.push_chunk(chunk);
        }
    }

    /// Appends bytes without copying them.
    pub fn push_chunk(&mut self, chunk: Vec<u8>) {
        // Only the newest chunk may have unused room, or the ring would take more memory than its length.
        self.chunks.back_mut().into_iter().for_each(|(_, newest)| newest.shrink_to_fit());
        let start = self.end;
        self.end += chunk.len() as u64;
        self.chunks.push_back((start, chunk));
    }

    /// Frees the chunks that end at or before `offset`, and tells whether there were any.
    pub fn trim(&mut self, offset: Offset) -> bool {
        let count = self.chunks.partition_point(|(start, chunk)| start + chunk.len() as u64 <= offset);
        self.chunks.drain(..count).count() > 0
    }

    /// Appends up to `most` bytes to `out`, from `offset` on. That must not be before the start.
    pub fn read(&self, offset: Offset, most: usize, out: &mut Vec<u8>) {
        let (first, full) = (self.chunks.partition_point(|&(start, _)| start <= offset), out.len() + most);
        for (start, chunk) in self.chunks.range(first.saturating_sub(1)..) {
            let unread = &chunk[offset.saturating_sub(*start) as usize..];
            out.extend_from_slice(&unread[..unread.len().min(full - out.len())]);
            if out.len() == full {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_back_what_was_pushed_across_chunks_and_trims() {
        let (mut random, mut ring, mut model) = (fastrand::Rng::with_seed(1), Ring::starting_at(0), Vec::new());
        for round in 0..300 {
            let bytes = vec![round as u8; random.usize(..[100, 3 * CHUNK][round % 2])];
            model.extend_from_slice(&bytes);
            if round % 7 == 0 {
                ring.push_chunk(bytes)
            } else {
                ring.push(&bytes)
            }
            let kept_from = ring.end.saturating_sub(random.u64(..8 * CHUNK as u64)).max(ring.start());
            ring.trim(kept_from);
            let (from, most, mut out) = (random.u64(kept_from..=ring.end) as usize, random.usize(..2 * CHUNK), vec![]);
            ring.read(from as u64, most, &mut out);
            assert_eq!(out, model[from..model.len().min(from + most)]);
        }
    }
}
