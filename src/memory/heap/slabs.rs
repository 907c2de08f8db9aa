//! Serves small allocations from pages that each hold one size class. A page is freed with its last allocation.

use std::alloc::Layout;
use std::ptr::{NonNull, null_mut};

use super::memcheck::{self, RED_ZONE, State};

/// Enough size classes for half of a 64 kB page.
pub const CLASSES: usize = 40;

/// The bytes kept for a page's [`Header`]. An allocation that needs a higher alignment gets whole pages instead.
const HEADER: usize = 64;

/// Returns the size class of `layout` and its slot size: steps of 16 up to 128, then four steps for each doubling.
/// Returns `None` if two slots would not fit in a page.
#[inline]
pub fn class_of(layout: Layout, page_size: usize) -> Option<(usize, usize)> {
    if (1..=128).contains(&layout.size()) && layout.align() <= 16 {
        return Some(((layout.size() - 1) / 16, layout.size().next_multiple_of(16)));
    }
    let last_byte = layout.pad_to_align().size().max(1) - 1 + RED_ZONE;
    let step = (last_byte | 64).ilog2() as usize - 2;
    let (class, size) = ((step - 4) * 4 + (last_byte >> step), ((last_byte >> step) + 1) << step);
    (layout.align() <= HEADER && class < CLASSES && HEADER + 2 * size <= page_size).then_some((class, size))
}

struct Header {
    /// The most recently freed slot. Each free slot holds the address of the next.
    freed: *mut u8,
    /// The offset of the first slot that has never been used.
    fresh: usize,
    live: usize,
    previous: *mut Header,
    next: *mut Header,
}

const _: () = assert!(size_of::<Header>() <= HEADER && RED_ZONE.is_multiple_of(HEADER));

impl Header {
    fn is_full(&self, size: usize, page_size: usize) -> bool {
        self.freed.is_null() && self.fresh + size > page_size
    }
}

/// The pages of one size class that have a free slot, as a doubly linked list.
pub struct Slabs {
    first: *mut Header,
}

// SAFETY: the pages belong to no thread, and their headers are reached only through this list's owner.
unsafe impl Send for Slabs {}

impl Slabs {
    pub const EMPTY: Slabs = Slabs { first: null_mut() };

    /// # Safety
    /// `size` and `page_size` must be the same in every call, and `new_page` must give away a whole aligned page.
    #[inline]
    pub unsafe fn allocate(
        &mut self,
        size: usize,
        page_size: usize,
        new_page: impl FnOnce() -> Option<NonNull<u8>>,
    ) -> Option<NonNull<u8>> {
        // SAFETY: a listed page starts with a header and has a free slot, either on its free list or fresh.
        unsafe {
            if self.first.is_null() {
                let page = new_page()?.as_ptr().cast::<Header>();
                memcheck::mark(page.cast(), HEADER, State::Unwritten);
                let (freed, previous, next) = (null_mut(), null_mut(), null_mut());
                page.write(Header { freed, fresh: HEADER, live: 0, previous, next });
                self.first = page;
            }
            let page = self.first;
            let mut slot = (*page).freed;
            if slot.is_null() {
                slot = page.cast::<u8>().add((*page).fresh);
                (*page).fresh += size;
            } else {
                memcheck::mark(slot, size_of::<*mut u8>(), State::Written);
                (*page).freed = slot.cast::<*mut u8>().read();
                memcheck::mark(slot, size_of::<*mut u8>(), State::Forbidden);
            }
            (*page).live += 1;
            if (*page).is_full(size, page_size) {
                self.unlink(page);
            }
            NonNull::new(slot)
        }
    }

    /// Returns the slot's page if that is no longer needed.
    ///
    /// # Safety
    /// `slot` must be a live allocation from this list, with the sizes it was allocated with.
    #[inline]
    pub unsafe fn free(&mut self, slot: *mut u8, size: usize, page_size: usize) -> Option<*mut u8> {
        let page = slot.map_addr(|address| address & !(page_size - 1)).cast::<Header>();
        // SAFETY: the slot's page starts with a header, and is listed exactly when it is not full.
        unsafe {
            if (*page).is_full(size, page_size) {
                ((*page).previous, (*page).next) = (null_mut(), self.first);
                if !self.first.is_null() {
                    (*self.first).previous = page;
                }
                self.first = page;
            }
            memcheck::mark(slot, size_of::<*mut u8>(), State::Unwritten);
            slot.cast::<*mut u8>().write((*page).freed);
            memcheck::mark(slot, size, State::Forbidden);
            (*page).freed = slot;
            (*page).live -= 1;
            // The last page on the list is kept, or allocating and freeing one slot would take a page every time.
            let is_spare = (*page).live == 0 && !((*page).previous.is_null() && (*page).next.is_null());
            is_spare.then(|| {
                self.unlink(page);
                page.cast()
            })
        }
    }

    /// # Safety
    /// `page` must be on this list.
    unsafe fn unlink(&mut self, page: *mut Header) {
        // SAFETY: a listed page's neighbours are listed pages or null.
        unsafe {
            let Header { previous, next, .. } = *page;
            *(if previous.is_null() { &raw mut self.first } else { &raw mut (*previous).next }) = next;
            if !next.is_null() {
                (*next).previous = previous;
            }
        }
    }
}
