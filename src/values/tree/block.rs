//! What a tree has to know of the blocks that it holds.

use crate::number::varint;
use crate::values::pages::Output;

pub const PAGE_OVERHEAD: usize = 48;

/// Some neighbouring elements of a collection, which go to disk and come back together.
pub trait Block: Clone + Default + Send + Sync {
    /// What branches keep of each block's first element. A tree that is searched only by rank needs nothing.
    type Key: Key;

    fn len(&self) -> usize;
    /// The block must not be empty.
    fn first_key(&self) -> Self::Key;
    /// At least as many bytes as `encode` writes for the elements. Like `footprint`, it takes constant time.
    fn size(&self) -> usize;
    /// The heap bytes that the block holds.
    fn footprint(&self) -> usize;
    fn encode(&self, out: Output);
    /// Returns `None` unless the untrusted `bytes` are a block, which may be an empty one.
    fn decode(bytes: &[u8]) -> Option<Self>;

    /// About how much of the log the block takes, with the head of its page and its place in its parent.
    #[inline]
    fn weight(&self) -> usize {
        self.size() + PAGE_OVERHEAD
    }

    /// What tells this block from others that have the same first key, if that is short.
    fn fence(&self) -> Option<&[u8]> {
        None
    }
}

pub trait Key: Copy + Ord + Send + Sync {
    fn encode(self, out: &mut Vec<u8>);
    fn decode(input: &mut &[u8]) -> Option<Self>;
}

impl Key for () {
    fn encode(self, _: &mut Vec<u8>) {}

    fn decode(_: &mut &[u8]) -> Option<()> {
        Some(())
    }
}

impl Key for u32 {
    fn encode(self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.to_le_bytes());
    }

    fn decode(input: &mut &[u8]) -> Option<u32> {
        input.split_off(..4)?.try_into().ok().map(u32::from_le_bytes)
    }
}

impl Key for u64 {
    fn encode(self, out: &mut Vec<u8>) {
        varint::emit(self, |byte| out.push(byte));
    }

    fn decode(input: &mut &[u8]) -> Option<u64> {
        varint::take(input)
    }
}
