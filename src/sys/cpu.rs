//! Prefetching, non-temporal copying and vector comparison, with portable fallbacks.
#![allow(unsafe_code)]

/// Starts loading the cache line that holds `address`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch cannot fault and changes nothing that a program can see.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// As [`prefetch`], but also takes the line away from other cores, ready for a write.
#[inline(always)]
pub fn prefetch_to_write<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: as for `prefetch`. The processors that do not have this instruction ignore it.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch(address);
}

/// As `extend_from_slice`, for bytes that will not be read soon. A long slice goes straight to memory, which avoids
/// loading the lines that it overwrites and leaves the cache to other items.
pub fn extend_past_cache(to: &mut Vec<u8>, from: &[u8]) {
    #[cfg(target_arch = "x86_64")]
    if from.len() >= 256 << 10 {
        use std::arch::x86_64::{_mm_loadu_si128, _mm_sfence, _mm_stream_si128};
        to.reserve(from.len());
        let (head, rest) = from.split_at(to.as_ptr_range().end.addr().wrapping_neg() % 64);
        let (lines, tail) = rest.as_chunks::<64>();
        to.extend_from_slice(head);
        let room = to.spare_capacity_mut().as_chunks_mut::<64>().0;
        // SAFETY: every x86-64 has SSE2. Each load and store has 16 borrowed bytes, and `head` has aligned the room.
        // That was reserved for all the lines, and the fence completes the stores before anything can read them.
        unsafe {
            for (room, line) in room.iter_mut().zip(lines) {
                for (room, part) in room.chunks_exact_mut(16).zip(line.chunks_exact(16)) {
                    _mm_stream_si128(room.as_mut_ptr().cast(), _mm_loadu_si128(part.as_ptr().cast()));
                }
            }
            _mm_sfence();
            to.set_len(to.len() + size_of_val(lines));
        }
        return to.extend_from_slice(tail);
    }
    to.extend_from_slice(from);
}

/// Returns a mask that has bit `n` set if `bytes[n]` equals `wanted`.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub fn positions_of(wanted: u8, bytes: &[u8; 16]) -> u16 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi8};
    // SAFETY: every x86-64 has SSE2, and the unaligned load reads exactly the 16 bytes borrowed.
    unsafe {
        let equal = _mm_cmpeq_epi8(_mm_loadu_si128(bytes.as_ptr().cast()), _mm_set1_epi8(wanted as i8));
        _mm_movemask_epi8(equal) as u16
    }
}

#[cfg(not(target_arch = "x86_64"))]
pub use portable_positions_of as positions_of;

#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline(always)]
pub fn portable_positions_of(wanted: u8, bytes: &[u8; 16]) -> u16 {
    const LOW_SEVEN: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    let half = |word: u64| {
        let differences = word ^ u64::from_ne_bytes([wanted; 8]);
        let zero_bytes = !((differences & LOW_SEVEN).wrapping_add(LOW_SEVEN) | differences | LOW_SEVEN);
        // The product gathers the top bit of each byte into the top byte.
        ((zero_bytes >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u16
    };
    let whole = u128::from_le_bytes(*bytes);
    half(whole as u64) | half((whole >> 64) as u64) << 8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extending_past_the_cache_copies_every_byte_at_any_alignment() {
        let (mut random, mut source) = (fastrand::Rng::with_seed(1), vec![0; 300 << 10]);
        random.fill(&mut source);
        for present in 0..70 {
            let from = &source[random.usize(..64)..][..(256 << 10) + random.usize(..200) - 20];
            let mut to = source[..present].to_vec();
            extend_past_cache(&mut to, from);
            assert!(to == [&source[..present], from].concat());
        }
    }

    #[test]
    fn both_comparisons_find_exactly_the_equal_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut draw = || [0, 1, 0x7f, 0x80, 0xff][random.usize(..5)];
            let (bytes, wanted): ([u8; 16], u8) = (std::array::from_fn(|_| draw()), draw());
            let expected = (0..16).filter(|&n| bytes[n] == wanted).map(|n| 1 << n).sum::<u16>();
            assert_eq!(positions_of(wanted, &bytes), expected);
            assert_eq!(portable_positions_of(wanted, &bytes), expected);
        }
    }
}
