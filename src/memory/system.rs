//! Checks `maxmemory` against what the system lets the process have, and chooses the page size.

use super::heap::HEAP;
use crate::config::{Settings, Size};
use crate::sys::{process, virtual_memory};

/// Call this once, before the server stores anything.
pub fn choose_page_size(settings: &Settings) {
    if !settings.disable_thp && virtual_memory::has_huge_pages() {
        HEAP.use_huge_pages();
    }
}

/// The highest `maxmemory` that fits in the address space, of which a ninth is allowed for fragmentation.
pub fn highest_limit() -> Size {
    const MB: usize = 1 << 20;
    Size(HEAP.address_space() / 9 * 8 / MB * MB)
}

/// Refuses a limit that does not fit, and warns of one that the system may not honour. The error is for the operator.
pub fn check_limit(limit: Size) -> Result<(), String> {
    let highest = highest_limit();
    if limit > highest {
        return Err(format!(
            "maxmemory is {limit}, but the process's address space (ulimit -v or -d) allows {highest} at most. \
             Raise that limit, or lower maxmemory"
        ));
    } else if limit.0 > HEAP.address_space() / 2 {
        tracing::warn!(
            "the process's address space (ulimit -v or -d) is less than twice maxmemory ({limit}). \
             If large values fragment it, the server will stop"
        );
    }
    if let Some((allowed, file)) = process::cgroup_memory_limit().filter(|&(allowed, _)| allowed < limit.0) {
        tracing::warn!(
            "maxmemory is {limit}, but the cgroup's {file} is {}. The system may slow or kill the server before it is full",
            Size(allowed)
        );
    }
    Ok(())
}
