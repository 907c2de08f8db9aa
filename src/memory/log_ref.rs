//! A key's reference to its entries in the log on disk.

use crate::values::Sizes;

const POSITION_BITS: u32 = 44;
const MANTISSA_BITS: u32 = 6;
const SIZE_BITS: u32 = 11;
const SIZE: u64 = ((1 << SIZE_BITS) - 1) << POSITION_BITS;
const CHAINED: u64 = 1 << (POSITION_BITS + SIZE_BITS);
const DIRTY: u64 = CHAINED << 1;
const HAS_TOKEN: u64 = CHAINED << 2;
const PENDING: u64 = CHAINED << 3;

/// The low bits of the position of a key's newest entry, its size to within 1/64, and flags. The default is no entry.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LogRef(pub u64);

impl LogRef {
    /// How many of the low bits a cold key keeps.
    pub(super) const COLD_BITS: u32 = POSITION_BITS + SIZE_BITS + 1;

    /// A chained entry holds only part of the value. Its `size` is then about what the whole value takes on disk.
    #[inline]
    pub fn new(position: u64, size: u64, is_chained: bool, has_token: bool) -> LogRef {
        // The size is stored as a small float: sizes under 128 are exact, and larger ones are rounded up.
        let exponent = (size | 1 << MANTISSA_BITS).ilog2() - MANTISSA_BITS;
        let code = ((u64::from(exponent) << MANTISSA_BITS) + (size.saturating_add((1 << exponent) - 1) >> exponent))
            .clamp(1, (1 << SIZE_BITS) - 1);
        let marks = if is_chained { CHAINED } else { 0 } | if has_token { HAS_TOKEN } else { 0 };
        LogRef(position & ((1 << POSITION_BITS) - 1) | code << POSITION_BITS | marks)
    }

    /// Returns zero if there is no entry.
    #[inline]
    pub fn size(self) -> u64 {
        let code = (self.0 & SIZE) >> POSITION_BITS;
        let exponent = (code >> MANTISSA_BITS).saturating_sub(1);
        (code - (exponent << MANTISSA_BITS)) << exponent
    }

    #[inline]
    pub(super) fn has_size_of(self, other: LogRef) -> bool {
        (self.0 ^ other.0) & SIZE == 0
    }

    #[inline]
    fn exists(self) -> bool {
        self.0 & SIZE != 0
    }

    /// Restores the entry's full position from its low bits and `log_end`, which may be any later position.
    #[inline]
    pub fn position(self, log_end: u64) -> Option<u64> {
        self.exists().then(|| log_end - (log_end.wrapping_sub(self.0) & ((1 << POSITION_BITS) - 1)))
    }

    #[inline]
    pub fn is_at(self, position: u64) -> bool {
        self.exists() && (self.0 ^ position).trailing_zeros() >= POSITION_BITS
    }

    pub fn is_chained(self) -> bool {
        self.0 & CHAINED != 0
    }

    /// Whether the item has changed since its entry was written.
    #[inline]
    pub fn is_dirty(self) -> bool {
        self.0 & DIRTY != 0
    }

    #[inline]
    pub fn as_dirty(self) -> LogRef {
        LogRef(self.0 | DIRTY)
    }

    /// Whether the running request has changed the item, and has yet to log the change or may still roll it back.
    pub fn is_pending(self) -> bool {
        self.0 & PENDING != 0
    }

    pub fn with_pending(self, is_pending: bool) -> LogRef {
        LogRef(self.0 & !PENDING | if is_pending { PENDING } else { 0 })
    }

    /// Whether the entry holds the item's CAS token.
    pub fn has_token(self) -> bool {
        self.0 & HAS_TOKEN != 0
    }

    pub fn with_token(self, has_token: bool) -> LogRef {
        LogRef(self.0 & !HAS_TOKEN | if has_token { HAS_TOKEN } else { 0 })
    }
}

/// The log entries that a large value is made of: a base entry, and the amendments since.
#[derive(Clone, Copy, Default)]
pub struct Chain {
    pub base: u64,
    /// The total size of the entries.
    pub bytes: u64,
    /// The bytes that the value takes in memory. For a collection, that is only its root, unless it is in format 1.
    pub footprint: u64,
    /// The log bytes for each 256 of memory, if the value were written whole. If zero, `appended` estimates it.
    pub expansion: u64,
    /// About how much the pages take that the base entry leads to, and the position of the oldest.
    pub paged: u64,
    pub oldest_page: Option<u64>,
    /// What the chain counts for in the room that compaction needs. Like the next field, it is not stored in the log.
    pub copy_cost: u64,
    /// While a checkpoint is under way, how much was still dirty after its last step.
    pub write_back_to: Option<usize>,
}

impl Chain {
    /// The garbage that any chain may have, since rewriting a short one would cost more than it saves.
    pub const GRACE: u64 = 64 << 10;

    /// What the head of a collection's root says of its pages.
    pub fn of_root(oldest_page: Option<u64>, sizes: Sizes) -> Chain {
        Chain { paged: oldest_page.map_or(0, |_| sizes.logged as u64), oldest_page, ..Chain::default() }
    }

    #[inline]
    pub fn appended(self, len: usize) -> Chain {
        let bytes = self.bytes.saturating_add(len as u64);
        let measured = || bytes.saturating_add(self.paged).saturating_mul(256).div_ceil(self.footprint.max(1));
        let expansion = if self.expansion == 0 { measured() } else { self.expansion };
        Chain { bytes, expansion, ..self }
    }

    /// Records that the value now takes `footprint` in memory, and would take `logged_bytes` if written whole.
    #[inline]
    pub fn resized(self, footprint: u64, logged_bytes: u64) -> Chain {
        Chain { footprint, expansion: (logged_bytes.max(1) * 256).div_ceil(footprint.max(1)), ..self }
    }

    /// About how many bytes of log the value would take without any garbage.
    pub fn weight(self) -> u64 {
        (self.footprint.saturating_mul(self.expansion) / 256).clamp(1, self.bytes.saturating_add(self.paged).max(1))
    }

    pub fn is_mostly_garbage(self) -> bool {
        self.bytes > 2 * self.weight() + Chain::GRACE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_rounded_up_by_at_most_a_sixty_fourth_and_a_position_survives_wrapping() {
        for size in (1..5000).chain([65_535, 65_536, 1 << 30, (1 << 35) + 1]) {
            let position = (3 << POSITION_BITS) - 7;
            let log_ref = LogRef::new(position, size, true, true).as_dirty();
            assert!((size..=size + size / 64).contains(&log_ref.size()), "{size}");
            assert_eq!(log_ref.position(position + 1000), Some(position));
        }
    }
}
