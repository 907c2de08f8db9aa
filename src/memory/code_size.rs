//! How much of the limit the program's own code takes, and may come to take.

use std::sync::LazyLock;

use crate::sys::process;

/// The size of the program and its libraries where the system does not tell.
const ASSUMED: usize = 5 << 20;

/// How many eighths of the code cover ordinary use, so that the allowance seldom has to grow. The rest belongs to start-up
/// or to the other subcommands, or is in the libraries and never called. Unoptimised code is spread over more pages.
const USUAL_EIGHTHS: usize = if cfg!(debug_assertions) { 7 } else { 6 };

#[derive(Clone, Copy)]
pub(super) struct CodeSize {
    pub resident: usize,
    pub mapped: usize,
}

impl CodeSize {
    /// A unit test's process holds many servers, and its size says nothing of any one.
    const IS_MEASURED: bool = !cfg!(any(test, fuzzing));

    pub fn measure() -> CodeSize {
        static MAPPED: LazyLock<Option<usize>> = LazyLock::new(process::mapped_file_bytes);
        let measured = MAPPED.zip(process::resident_file_bytes()).filter(|_| CodeSize::IS_MEASURED);
        let (mapped, resident) = measured.unwrap_or((ASSUMED, ASSUMED));
        CodeSize { resident, mapped }
    }

    /// Pages code out while there is still an eighth of it to go before its fixed allowance is used up. A server touches
    /// that much only if it uses nearly every feature.
    pub fn within_fixed_allowance(self) -> CodeSize {
        if !CodeSize::IS_MEASURED || self.resident + self.mapped / 8 <= self.fixed_allowance() {
            return self;
        }
        process::page_out_code();
        CodeSize::measure()
    }

    /// What to set aside for it until it is measured again. A small cache keeps room only for what may be touched by
    /// then, and evicts as that happens. Data that cannot be evicted leaves a fixed room from the start.
    pub fn allowance(self, limit: usize, can_evict_all: bool) -> usize {
        if !can_evict_all {
            return self.fixed_allowance().max(self.resident);
        }
        let usual = self.mapped / 8 * USUAL_EIGHTHS;
        (self.resident + (self.mapped / 8).max(limit / 64)).clamp(usual, self.mapped.max(self.resident))
    }

    fn fixed_allowance(self) -> usize {
        self.mapped / 8 * 7
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: usize = 1 << 20;

    #[test]
    fn code_that_is_touched_later_takes_nothing_from_data_that_cannot_go() {
        let allowance =
            |resident, can_evict_all| CodeSize { resident, mapped: 24 * MB }.allowance(32 * MB, can_evict_all);
        assert_eq!([8 * MB, 21 * MB].map(|resident| allowance(resident, false)), [21 * MB; 2]);
        assert_eq!([8, 19, 23].map(|resident| allowance(resident * MB, true) / MB), [3 * USUAL_EIGHTHS, 22, 24]);
    }
}
