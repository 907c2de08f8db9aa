//! How much of the memory limit to set aside for the program's own code.

use std::sync::LazyLock;

use crate::sys::process;

/// The assumed size of the program and its libraries, on a system that does not report it.
const ASSUMED: usize = 5 << 20;

/// The most that is set aside for code where data cannot be evicted. It must not grow with the program, or data that
/// filled an earlier release would not fit any more under the same limit.
const MAX_FIXED_ALLOWANCE: usize = if cfg!(debug_assertions) { 21 << 20 } else { 9 << 20 };

/// How many eighths of the code ordinary use touches. The rest belongs to start-up or to the other subcommands, or is
/// in the libraries and never called. Unoptimised code is spread over more pages.
const USUAL_EIGHTHS: usize = if cfg!(debug_assertions) { 7 } else { 6 };

#[derive(Clone, Copy, Default)]
pub(super) struct CodeSize {
    pub resident: usize,
    pub mapped: usize,
}

impl CodeSize {
    /// A unit test's process holds many servers, so its size says nothing about any one of them.
    const IS_MEASURED: bool = !cfg!(any(test, fuzzing));

    pub fn measure() -> CodeSize {
        static MAPPED: LazyLock<Option<usize>> = LazyLock::new(process::mapped_file_bytes);
        let measured = MAPPED.zip(process::resident_file_bytes()).filter(|_| CodeSize::IS_MEASURED);
        let (mapped, resident) = measured.unwrap_or((ASSUMED, ASSUMED));
        CodeSize { resident, mapped }
    }

    /// Pages the code out if its resident part is within an eighth of its size of using up the fixed allowance. The
    /// pages that are still in use come back at once, and most were needed only once or for another feature.
    pub fn within_fixed_allowance(self) -> CodeSize {
        if !CodeSize::IS_MEASURED || self.resident + self.mapped / 8 <= self.fixed_allowance() {
            return self;
        }
        process::page_out_code();
        CodeSize::measure()
    }

    /// The bytes to set aside for code until the next measurement. A cache sets aside only what may be touched by then,
    /// and evicts as more is. If data cannot be evicted, a fixed amount is set aside from the start.
    pub fn allowance(self, limit: usize, can_evict_all: bool) -> usize {
        if !can_evict_all {
            return self.fixed_allowance().max(self.resident);
        }
        let usual = self.mapped / 8 * USUAL_EIGHTHS;
        (self.resident + (self.mapped / 8).max(limit / 64)).clamp(usual, self.mapped.max(self.resident))
    }

    fn fixed_allowance(self) -> usize {
        (self.mapped / 8 * 7).min(MAX_FIXED_ALLOWANCE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: usize = 1 << 20;

    #[test]
    fn code_that_is_touched_later_takes_nothing_from_data_that_cannot_be_evicted() {
        let allowance =
            |resident, can_evict_all| CodeSize { resident, mapped: 8 * MB }.allowance(32 * MB, can_evict_all) / MB;
        assert_eq!([2 * MB, 7 * MB].map(|resident| allowance(resident, false)), [7; 2]);
        assert_eq!([2, 6, 8].map(|resident| allowance(resident * MB, true)), [USUAL_EIGHTHS, 7, 8]);
    }

    #[test]
    fn a_larger_program_leaves_as_much_room_for_data() {
        let allowance = |mapped| CodeSize { resident: 5 * MB, mapped }.allowance(64 * MB, false);
        assert_eq!([30 * MB, 60 * MB].map(allowance), [MAX_FIXED_ALLOWANCE; 2]);
    }
}
