//! The global allocator. Every heap allocation comes from here, so it knows exactly which pages are resident.
//!
//! The rest of the engine can therefore be safe Rust and still keep the memory limit: a segment, an index table or a
//! client's buffer is an ordinary `Vec`.
#![allow(unsafe_code)]

mod memcheck;
mod pages;
mod runs;
mod slabs;
mod spin;

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::{NonNull, copy_nonoverlapping, null_mut};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use memcheck::State;
use pages::Pages;
use slabs::{CLASSES, Slabs, class_of};
use spin::SpinLock;

/// Unit tests run many servers in one process, so they use the system's allocator and each budget's own counts.
#[cfg_attr(not(test), global_allocator)]
pub static HEAP: Heap = Heap::new();

#[cfg(all(test, feature = "memcheck"))]
#[global_allocator]
static HEAP_OF_TESTS: Heap = Heap::new();

/// The most bytes that have been in use since the fuzzer last reset it.
#[cfg(fuzzing)]
pub static PEAK: AtomicUsize = AtomicUsize::new(0);

/// `realloc` frees the old pages in pieces of this size as it copies, so that the data is never resident twice.
const MOVE_STEP: usize = 256 << 10;

pub struct Heap {
    pages: SpinLock<Option<Pages>>,
    slabs: [SpinLock<Slabs>; CLASSES],
    in_use: CachePadded<AtomicUsize>,
    page_size: CachePadded<AtomicUsize>,
}

impl Heap {
    const fn new() -> Heap {
        Heap {
            pages: SpinLock::new(None),
            slabs: [const { SpinLock::new(Slabs::EMPTY) }; CLASSES],
            in_use: CachePadded::new(AtomicUsize::new(0)),
            page_size: CachePadded::new(AtomicUsize::new(0)),
        }
    }

    /// The bytes in pages that hold an allocation.
    #[inline]
    pub fn in_use(&self) -> usize {
        self.in_use.load(Relaxed)
    }

    /// The highest value of `in_use` since the last call.
    pub fn take_peak(&self) -> usize {
        self.with_pages(Pages::take_peak_bytes).unwrap_or(0)
    }

    /// The bytes in use, plus those in spare pages, which are free but still resident.
    pub fn resident(&self) -> usize {
        self.with_pages(|pages| pages.resident_bytes()).unwrap_or(0)
    }

    /// The most bytes that the heap could ever hand out.
    pub fn address_space(&self) -> usize {
        self.with_pages(|pages| pages.size).unwrap_or(0)
    }

    /// From now on, full ranges of pages are backed by huge ones.
    pub fn use_huge_pages(&self) {
        self.with_pages(|pages| pages.uses_huge_pages = true);
    }

    /// From now on, spare pages go back to the system whenever more than `bytes` are resident.
    pub fn set_ceiling(&self, bytes: usize) {
        self.with_pages(|pages| pages.set_ceiling(bytes));
    }

    /// Gives up to `bytes` of spare pages back to the system.
    pub fn trim(&self, bytes: usize) {
        self.with_pages(|pages| pages.trim(bytes));
    }

    fn with_pages<T>(&self, act: impl FnOnce(&mut Pages) -> T) -> Option<T> {
        let mut pages = self.pages.lock();
        if pages.is_none() {
            *pages = Pages::new();
        }
        let pages = pages.as_mut()?;
        let result = act(pages);
        self.in_use.store(pages.taken_bytes(), Relaxed);
        #[cfg(fuzzing)]
        PEAK.fetch_max(pages.taken_bytes(), Relaxed);
        Some(result)
    }

    #[inline]
    fn page_size(&self) -> usize {
        if self.page_size.load(Relaxed) == 0 {
            self.page_size.store(rustix::param::page_size(), Relaxed);
        }
        self.page_size.load(Relaxed)
    }

    fn allocate_pages(&self, bytes: usize) -> Option<NonNull<u8>> {
        self.with_pages(|pages| pages.allocate(bytes))?
    }

    /// # Safety
    /// As for [`Pages::resize`].
    unsafe fn resize_pages(&self, start: *mut u8, bytes: usize, new_bytes: usize) -> bool {
        // SAFETY: the caller has the same obligations.
        self.with_pages(|pages| unsafe { pages.resize(start, bytes, new_bytes) }) == Some(true)
    }
}

// SAFETY: slots and runs of pages are handed out once until freed, and are at least as large and as aligned as asked.
// A layout always maps to the same class, so each is freed the way it was allocated. Nothing here unwinds or allocates.
unsafe impl GlobalAlloc for Heap {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let page_size = self.page_size();
        let start = match class_of(layout, page_size) {
            // SAFETY: a class has one size, and `allocate_pages` gives whole aligned pages.
            Some((class, size)) => unsafe {
                self.slabs[class].lock().allocate(size, page_size, || self.allocate_pages(page_size))
            },
            None if layout.align() <= page_size => self.allocate_pages(layout.size()),
            None => None,
        };
        let Some(start) = start else { return null_mut() };
        memcheck::mark(start.as_ptr(), layout.size(), State::Unwritten);
        start.as_ptr()
    }

    #[inline]
    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        let page_size = self.page_size();
        // SAFETY: the caller vouches that `start` was allocated here with `layout`, and is done with it.
        unsafe {
            let (pages, bytes) = match class_of(layout, page_size) {
                Some((class, size)) => (self.slabs[class].lock().free(start, size, page_size), page_size),
                None => (Some(start), layout.size()),
            };
            if let Some(pages) = pages {
                self.resize_pages(pages, bytes, 0);
            }
        }
    }

    unsafe fn realloc(&self, start: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for `start` and `layout`, and that `new_size` makes a valid layout. Each copy
        // stays within both allocations, and each piece of the old one is freed only after it was copied.
        unsafe {
            let new_layout = Layout::from_size_align_unchecked(new_size, layout.align());
            let (class, new_class) = (class_of(layout, self.page_size()), class_of(new_layout, self.page_size()));
            if class == new_class && class.is_some() {
                memcheck::resize(start, layout.size(), new_size);
                return start;
            } else if class == new_class && self.resize_pages(start, layout.size(), new_size) {
                return start;
            }
            let moved = self.alloc(new_layout);
            if moved.is_null() {
                return moved;
            }
            if class.is_some() || new_class.is_some() {
                copy_nonoverlapping(start, moved, layout.size().min(new_size));
                self.dealloc(start, layout);
                return moved;
            }
            // Pages always shrink in place, so the new allocation is the larger.
            for offset in (0..layout.size()).step_by(MOVE_STEP) {
                let len = MOVE_STEP.min(layout.size() - offset);
                copy_nonoverlapping(start.add(offset), moved.add(offset), len);
                self.resize_pages(start.add(offset), len, 0);
            }
            moved
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allocations_keep_their_contents_and_spare_pages_keep_under_the_ceiling() {
        let (heap, ceiling) = (Heap::new(), 12 << 20);
        heap.set_ceiling(ceiling);
        let mut random = fastrand::Rng::with_seed(3);
        let mut live: Vec<(*mut u8, Layout, u8)> = Vec::new();
        for round in 0..20_000 {
            let most = [100, 100, 2500, 2500, 20_000, 700_000][random.usize(..6)];
            let size = random.usize(1..most);
            // SAFETY: each allocation is used within its size, and freed once with its layout.
            unsafe {
                let (start, layout) = if live.len() < 100 || random.bool() && live.len() < 150 {
                    let layout = Layout::from_size_align(size, 1 << random.u8(..9)).unwrap();
                    (heap.alloc(layout), layout)
                } else {
                    let (start, layout, fill) = live.swap_remove(random.usize(..live.len()));
                    assert!(*std::slice::from_raw_parts(start, layout.size()) == *vec![fill; layout.size()]);
                    if random.bool() {
                        heap.dealloc(start, layout);
                        continue;
                    }
                    let (moved, kept) = (heap.realloc(start, layout, size), size.min(layout.size()));
                    assert!(*std::slice::from_raw_parts(moved, kept) == *vec![fill; kept]);
                    (moved, Layout::from_size_align(size, layout.align()).unwrap())
                };
                assert_eq!(start.addr() % layout.align(), 0);
                start.write_bytes(round as u8, size);
                live.push((start, layout, round as u8));
            }
            assert!(heap.resident() <= ceiling.max(heap.in_use()));
        }
        for (start, layout, _) in live {
            // SAFETY: as above.
            unsafe { heap.dealloc(start, layout) };
        }
        heap.trim(usize::MAX);
        assert!(heap.resident() <= CLASSES * heap.page_size());
    }
}
