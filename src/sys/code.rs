//! The pages of machine code that the process holds.
#![allow(unsafe_code)]

use std::fs;
use std::ops::Range;

/// Lets go of the code of the program and its libraries. What runs again comes back from the page cache, and what only
/// start-up needed stops counting against the memory limit. Where there is no `/proc`, it does nothing.
pub fn forget_start_up() {
    // A debugger's breakpoints are written into the code, and would go with it.
    if !fs::read_to_string("/proc/self/status").is_ok_and(|status| status.contains("TracerPid:\t0\n")) {
        return;
    }
    for code in fs::read_to_string("/proc/self/maps").unwrap_or_default().lines().filter_map(code_of_a_file) {
        // SAFETY: position-independent code is never written to, so the file gives the same bytes back.
        unsafe { libc::madvise(std::ptr::without_provenance_mut(code.start), code.len(), libc::MADV_DONTNEED) };
    }
}

fn code_of_a_file(line: &str) -> Option<Range<usize>> {
    let (range, _) = line.split_once(" r-xp ").filter(|(_, rest)| rest.contains('/'))?;
    let (start, end) = range.split_once('-')?;
    Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
}
