//! When a chain has so many steps that it is due for a checkpoint.

use crate::memory::{Chain, Limits};
use crate::values::Sizes;

/// A collection up to this size is all in its root.
pub const MAX_INLINE: usize = if cfg!(test) { 8 << 10 } else { 32 << 10 };
/// A chain is *long* once it has this much in steps.
const MAX_STEPS: u64 = if cfg!(test) { 32 << 10 } else { 512 << 10 };

/// The most that is written in one go, and the most that stays dirty in a collection which does not fit in memory.
pub fn max_unwritten(limits: Limits) -> usize {
    if cfg!(test) { 64 << 10 } else { (limits.memory / 32).min(4 << 20) }
}

pub fn is_long(chain: Chain, sizes: Sizes) -> bool {
    chain.bytes > 2 * sizes.root as u64 + MAX_STEPS
}

/// A collection that fits in memory waits until its steps outweigh what a checkpoint would write, so that checkpoints
/// add little to its cost. One that does not fit has to write its blocks anyway, and keeps its replay short instead.
#[inline]
pub fn wants_shortening(chain: Chain, sizes: Option<Sizes>, limits: Limits) -> bool {
    let Some(sizes) = sizes else { return chain.is_mostly_garbage() };
    chain.bytes > 2 * (sizes.unwritten + sizes.root) as u64 + Chain::GRACE
        || chain.write_back_to.is_some()
        || sizes.has_evicted && (is_long(chain, sizes) || sizes.unwritten > max_unwritten(limits))
}
