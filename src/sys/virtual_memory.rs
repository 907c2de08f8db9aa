//! Reserves address space, which costs memory only where it is touched. Nothing that the allocator calls allocates.
#![allow(unsafe_code)]

use std::ptr::{NonNull, null_mut};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

pub const HUGE_PAGE: usize = 2 << 20;

/// Maps `len` zero bytes for the life of the process, aligned to a huge page.
pub fn reserve(len: usize) -> Option<NonNull<u8>> {
    let (protection, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::NORESERVE);
    // SAFETY: the kernel chooses the address, so no existing mapping is replaced.
    let start = unsafe { mmap_anonymous(null_mut(), len + HUGE_PAGE, protection, flags) }.ok()?.cast::<u8>();
    // Otherwise the kernel may turn one touched page into 512 resident ones.
    advise(start, len + HUGE_PAGE, Advice::SmallPages);
    // A core dump would take hours to walk the range, with the ports and the data directory still held.
    advise(start, len + HUGE_PAGE, Advice::NoCoreDump);
    NonNull::new(start.map_addr(|address| address.next_multiple_of(HUGE_PAGE)))
}

/// Returns `wanted`, or as much as the process can still map under a limit such as `ulimit -v` or `ulimit -d`.
pub fn obtainable(wanted: usize) -> usize {
    let (protection, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::NORESERVE);
    // SAFETY: the kernel chooses the address, and nothing uses the mapping before it is removed.
    let can_map =
        |len| unsafe { mmap_anonymous(null_mut(), len, protection, flags).and_then(|at| munmap(at, len)) }.is_ok();
    if can_map(wanted) {
        return wanted;
    }
    let (mut enough, mut too_much) = (0, wanted);
    while too_much - enough > HUGE_PAGE {
        let middle = enough.midpoint(too_much);
        *(if can_map(middle) { &mut enough } else { &mut too_much }) = middle;
    }
    enough
}

/// Returns `count` zeroed words that last as long as the process.
pub fn reserve_words(count: usize) -> Option<&'static mut [u64]> {
    let start = reserve(count * size_of::<u64>())?;
    // SAFETY: the mapping is new, aligned, zeroed, long enough and never unmapped.
    Some(unsafe { std::slice::from_raw_parts_mut(start.as_ptr().cast(), count) })
}

/// Gives the pages' memory back to the system.
///
/// # Safety
/// The range must be whole pages from [`reserve`] that nothing uses.
pub unsafe fn discard(start: *mut u8, len: usize) {
    // SAFETY: the caller vouches that the contents are not needed. On failure they merely stay.
    unsafe { libc::madvise(start.cast(), len, libc::MADV_DONTNEED) };
}

/// Breaks the huge page around this range into small ones. Discarding part of a huge page lowers the resident size, but
/// the kernel keeps the whole page, and charges it to the cgroup, until memory runs short. `MADV_FREE` splits at once.
///
/// # Safety
/// As for [`discard`], and the range must be less than the huge page.
pub unsafe fn split_huge(start: *mut u8, len: usize) {
    // SAFETY: the caller vouches that the contents are not needed.
    unsafe { libc::madvise(start.cast(), len, libc::MADV_FREE) };
}

/// Whether the system allows transparent huge pages. `MADV_COLLAPSE` ignores that setting, so it is checked here.
pub fn has_huge_pages() -> bool {
    let mode = |file: &str| std::fs::read_to_string(format!("/sys/kernel/mm/transparent_hugepage/{file}")).ok();
    let of_this_size = mode("hugepages-2048kB/enabled").filter(|modes| !modes.contains("[inherit]"));
    of_this_size.or_else(|| mode("enabled")).is_some_and(|modes| !modes.contains("[never]"))
}

/// Makes the range resident as one huge page, if the system has one.
///
/// # Safety
/// The range must be an aligned [`HUGE_PAGE`] from [`reserve`] that nothing uses.
pub unsafe fn populate_huge(start: *mut u8) {
    advise(start, HUGE_PAGE, Advice::HugePages);
    // SAFETY: the caller vouches that the byte is mapped and unused.
    unsafe { start.write_volatile(0) };
    // The page stays huge. This only stops the kernel from filling in what is later discarded from it.
    advise(start, HUGE_PAGE, Advice::SmallPages);
}

/// Turns the small pages of an aligned [`HUGE_PAGE`] from [`reserve`] into one huge page, if the system can.
pub fn collapse(start: *mut u8) {
    for advice in [Advice::HugePages, Advice::Collapse, Advice::SmallPages] {
        advise(start, HUGE_PAGE, advice);
    }
}

enum Advice {
    Collapse,
    HugePages,
    SmallPages,
    NoCoreDump,
}

#[cfg(target_os = "linux")]
fn advise(start: *mut u8, len: usize, advice: Advice) {
    /// Linux has this since 6.1. The `libc` crate defines it for glibc only.
    const MADV_COLLAPSE: libc::c_int = 25;
    let advice = match advice {
        Advice::Collapse => MADV_COLLAPSE,
        Advice::HugePages => libc::MADV_HUGEPAGE,
        Advice::SmallPages => libc::MADV_NOHUGEPAGE,
        Advice::NoCoreDump => libc::MADV_DONTDUMP,
    };
    // SAFETY: none of these changes any contents. A kernel that does not know one refuses it, harmlessly.
    unsafe { libc::madvise(start.cast(), len, advice) };
}

#[cfg(not(target_os = "linux"))]
fn advise(_: *mut u8, _: usize, _: Advice) {}
