//! Allocates runs of pages from one reserved address range, and counts exactly how many pages are resident.
//!
//! A freed page stays resident as a spare, so that its next use costs no page fault. Spares go back to the system when
//! the count would pass the ceiling, so fragmentation costs address space and never memory.

use std::ops::Range;
use std::ptr::NonNull;

use super::memcheck::{self, State};
use super::runs::{Runs, WORD, masks, runs_in};
use crate::sys::virtual_memory::{self, HUGE_PAGE};

/// How much address space is reserved if the system sets no limit.
const ADDRESS_SPACE: usize = 1 << (if usize::BITS > 32 { 41 } else { 30 });

/// Below this resident size, a half-empty huge page would waste too large a part of the memory. So the first pages are
/// small, and are collapsed into a huge page only once they fill it.
const HUGE_PAGES_FROM: usize = 64 * HUGE_PAGE;

pub struct Pages {
    base: NonNull<u8>,
    shift: u32,
    runs: Runs<'static>,
    /// The bytes that are mapped. The bitmaps cover the next power of two.
    pub size: usize,
    resident: &'static mut [u64],
    /// A bit for each range that may be backed by a huge page.
    huge: &'static mut [u64],
    pub uses_huge_pages: bool,
    taken_count: usize,
    /// The highest `taken_count` since `take_peak_bytes` was last called.
    peak_count: usize,
    resident_count: usize,
    /// No word of the bitmaps from this index on has a spare page.
    spares_end: usize,
    ceiling: usize,
    /// `collapse_next` has dealt with the pages before this one.
    collapsed_end: usize,
}

// SAFETY: `base` points to a mapping that belongs to no thread.
unsafe impl Send for Pages {}

impl Pages {
    pub fn new() -> Option<Pages> {
        let shift = rustix::param::page_size().trailing_zeros();
        let size = match virtual_memory::obtainable(ADDRESS_SPACE + 2 * HUGE_PAGE) {
            ADDRESS_SPACE.. => ADDRESS_SPACE,
            // An eighth is left for the threads' stacks.
            limited => limited / 8 * 7 / HUGE_PAGE * HUGE_PAGE,
        };
        let (base, span) = (virtual_memory::reserve(size)?, size.max(16 * HUGE_PAGE).next_power_of_two());
        memcheck::mark(base.as_ptr(), size, State::Forbidden);
        let (words, huge_words) = ((span >> shift) / WORD, (span / HUGE_PAGE).div_ceil(WORD));
        let (huge, rest) = virtual_memory::reserve_words(huge_words + 4 * words)?.split_at_mut(huge_words);
        let (resident, storage) = rest.split_at_mut(words);
        let runs = Runs::new(storage);
        Some(Pages {
            base,
            shift,
            runs,
            size,
            resident,
            huge,
            uses_huge_pages: false,
            taken_count: 0,
            peak_count: 0,
            resident_count: 0,
            spares_end: 0,
            ceiling: usize::MAX,
            collapsed_end: 0,
        })
    }

    pub fn taken_bytes(&self) -> usize {
        self.taken_count << self.shift
    }

    pub fn take_peak_bytes(&mut self) -> usize {
        std::mem::replace(&mut self.peak_count, self.taken_count) << self.shift
    }

    pub fn resident_bytes(&self) -> usize {
        self.resident_count << self.shift
    }

    pub fn set_ceiling(&mut self, bytes: usize) {
        self.ceiling = bytes >> self.shift;
        self.discard_down_to(self.ceiling);
    }

    pub fn trim(&mut self, bytes: usize) {
        self.discard_down_to(self.resident_count.saturating_sub(bytes >> self.shift));
    }

    pub fn allocate(&mut self, bytes: usize) -> Option<NonNull<u8>> {
        let count = self.count(bytes);
        let first = self.runs.lowest_fit(count).filter(|first| first + count <= self.count(self.size))?;
        self.take(first..first + count);
        NonNull::new(self.address(first))
    }

    /// Changes the length of an allocation where it stands, if the pages after it allow.
    ///
    /// # Safety
    /// `start` must begin a page, and with `bytes` describe all or a part of a live allocation. Nothing of that past
    /// `new_bytes` may be used again, nor the rest of its last page.
    pub unsafe fn resize(&mut self, start: *mut u8, bytes: usize, new_bytes: usize) -> bool {
        let first = (start.addr() - self.base.addr().get()) >> self.shift;
        let (end, new_end) = (first + self.count(bytes), first + self.count(new_bytes));
        if new_end < end {
            self.runs.mark(new_end..end, false);
            self.taken_count -= end - new_end;
            self.spares_end = self.spares_end.max(end.div_ceil(WORD));
            self.discard_down_to(self.ceiling);
        } else if new_end > end {
            if new_end > self.count(self.size) || !self.runs.are_free(end..new_end) {
                return false;
            }
            self.take(end..new_end);
        }
        memcheck::resize(start, bytes, new_bytes);
        true
    }

    fn count(&self, bytes: usize) -> usize {
        bytes.div_ceil(1 << self.shift)
    }

    fn address(&self, page: usize) -> *mut u8 {
        self.base.as_ptr().wrapping_add(page << self.shift)
    }

    fn take(&mut self, pages: Range<usize>) {
        if self.uses_huge_pages && pages.len() <= self.count(HUGE_PAGE) {
            self.try_huge_page(pages.start);
            self.try_huge_page(pages.end - 1);
        }
        self.runs.mark(pages.clone(), true);
        self.taken_count += pages.len();
        self.peak_count = self.peak_count.max(self.taken_count);
        let reaches_further = pages.end > self.collapsed_end + self.count(HUGE_PAGE);
        self.mark_resident(pages);
        self.discard_down_to(self.ceiling);
        if self.uses_huge_pages && reaches_further && self.collapsed_end < self.count(HUGE_PAGES_FROM) {
            self.collapse_next();
        }
    }

    fn collapse_next(&mut self) {
        let next = self.collapsed_end..self.collapsed_end + self.count(HUGE_PAGE);
        if masks(next.clone()).all(|(word, mask)| self.resident[word] & mask == mask) {
            virtual_memory::collapse(self.address(next.start));
            self.set_huge(next.start, true);
        }
        self.collapsed_end = next.end;
    }

    fn mark_resident(&mut self, pages: Range<usize>) {
        for (word, mask) in masks(pages) {
            self.resident_count += (mask & !self.resident[word]).count_ones() as usize;
            self.resident[word] |= mask;
        }
    }

    /// Backs the aligned range around `page` with a huge page, if the range is untouched and fits under the ceiling.
    fn try_huge_page(&mut self, page: usize) {
        let count = self.count(HUGE_PAGE);
        let around = page / count * count..(page / count + 1) * count;
        if self.resident_bytes() >= HUGE_PAGES_FROM
            && self.resident_count + count <= self.ceiling
            && masks(around.clone()).all(|(word, mask)| self.resident[word] & mask == 0)
        {
            let start = self.address(around.start);
            memcheck::mark(start, 1, State::Unwritten);
            // SAFETY: the range is aligned, and unused since every taken page is marked resident.
            unsafe { virtual_memory::populate_huge(start) };
            memcheck::mark(start, 1, State::Forbidden);
            self.spares_end = self.spares_end.max(around.end.div_ceil(WORD));
            self.set_huge(around.start, true);
            self.mark_resident(around);
        }
    }

    /// Records whether the range around `page` may be a huge page, and returns the previous setting.
    fn set_huge(&mut self, page: usize, is_huge: bool) -> bool {
        let number = page / self.count(HUGE_PAGE);
        let (word, bit) = (&mut self.huge[number / WORD], 1 << (number % WORD));
        let was_huge = *word & bit != 0;
        if was_huge != is_huge {
            *word ^= bit;
        }
        was_huge
    }

    /// Gives spare pages back to the system.
    fn discard(&mut self, pages: Range<usize>) {
        for page in [pages.start, pages.end - 1] {
            if self.set_huge(page, false) {
                // SAFETY: the page is ours and not taken.
                unsafe { virtual_memory::split_huge(self.address(page), 1 << self.shift) };
            }
        }
        // SAFETY: these pages are ours and not taken.
        unsafe { virtual_memory::discard(self.address(pages.start), pages.len() << self.shift) };
    }

    /// Discards spare pages from the highest address down, since allocation prefers low addresses.
    fn discard_down_to(&mut self, resident_count: usize) {
        while self.resident_count > resident_count.max(self.taken_count) && self.spares_end > 0 {
            self.spares_end -= 1;
            let word = self.spares_end;
            let spares = self.resident[word] & !self.runs.taken(word);
            for run in runs_in(spares) {
                self.discard(word * WORD + run.start..word * WORD + run.end);
            }
            self.resident[word] &= !spares;
            self.resident_count -= spares.count_ones() as usize;
        }
    }
}
