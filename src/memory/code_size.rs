//! How much of the memory limit to set aside for the program's own code.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use crate::sys::process;

/// The assumed size of the program and its libraries, on a system that does not report it.
const ASSUMED: usize = 5 << 20;

/// How many eighths of the code ordinary use touches. The rest belongs to start-up or to the other subcommands, or is
/// in the libraries and never called. Unoptimised code is spread over more pages.
const USUAL_EIGHTHS: usize = if cfg!(debug_assertions) { 7 } else { 6 };

/// Code beyond this size gets no allowance until it is touched. Otherwise data that filled an earlier, smaller release
/// would no longer fit under the same limit.
const MAX_COUNTED: usize = if cfg!(debug_assertions) { 64 << 20 } else { 10_500 << 10 };

#[derive(Clone, Copy, Default)]
pub(super) struct CodeSize {
    pub resident: usize,
    pub mapped: usize,
}

impl CodeSize {
    /// A unit test's process holds many servers, so its size says nothing about any one of them.
    const IS_MEASURED: bool = !cfg!(any(test, fuzzing));

    fn measure() -> CodeSize {
        static MAPPED: LazyLock<Option<usize>> = LazyLock::new(process::mapped_file_bytes);
        let measured = MAPPED.zip(process::resident_file_bytes()).filter(|_| CodeSize::IS_MEASURED);
        let (mapped, resident) = measured.unwrap_or((ASSUMED, ASSUMED));
        CodeSize { resident, mapped }
    }

    /// The bytes to set aside for code until the next measurement. A cache sets aside only what may be touched by then,
    /// and evicts as more is. If data cannot be evicted, a fixed amount is set aside from the start.
    pub fn allowance(self, limit: usize, can_evict_all: bool) -> usize {
        if !can_evict_all {
            return self.fixed_allowance().max(self.resident.saturating_sub(slack(limit)));
        }
        let usual = self.mapped.min(MAX_COUNTED) / 8 * USUAL_EIGHTHS;
        // Three sixteenths exceed the eighth that `CodeMeter` insists on, so code in use is not paged out for long.
        (self.resident + (self.mapped / 16 * 3).max(limit / 64)).clamp(usual, self.mapped.max(self.resident))
    }

    fn fixed_allowance(self) -> usize {
        self.mapped.min(MAX_COUNTED) / 8 * 7
    }
}

/// How far resident code may pass its allowance. This is half of the part of the budget's margin that grows with the
/// limit, and spares a large server from ever paging code out.
fn slack(limit: usize) -> usize {
    limit / 256
}

/// Keeps the program's resident code within what is set aside for it.
#[derive(Default)]
pub(super) struct CodeMeter {
    size: Mutex<CodeSize>,
    /// A bit for each command that has run since the code was last paged out.
    commands: [AtomicU64; 16],
}

impl CodeMeter {
    pub fn new() -> CodeMeter {
        CodeMeter { size: Mutex::new(CodeSize::measure()), ..CodeMeter::default() }
    }

    /// The last measurement, by which the allowance goes.
    pub fn size(&self) -> MutexGuard<'_, CodeSize> {
        self.size.lock()
    }

    /// Measures again. Where the allowance cannot grow, it may page the code out.
    pub fn refresh(&self, limit: usize, can_evict_all: bool) {
        let mut size = CodeSize::measure();
        if !can_evict_all && self.page_out_unless_fits(size, size.fixed_allowance() + slack(limit)) {
            size = CodeSize::measure();
        }
        *self.size() = size;
    }

    /// A burst of different commands can touch megabytes of code between two refreshes. So each command that is new
    /// since the last paging out is followed by a check.
    pub fn note_command(&self, row: usize, limit: usize, can_evict_all: bool) {
        let (word, bit) = (&self.commands[row / 64 % self.commands.len()], 1 << (row % 64));
        if word.load(Relaxed) & bit == 0 {
            word.fetch_or(bit, Relaxed);
            let last = *self.size();
            let room = last.allowance(limit, can_evict_all) + slack(limit);
            if room < last.mapped {
                self.page_out_unless_fits(CodeSize::measure(), room);
            }
        }
    }

    /// Pages the code out if that lowers what is set aside for it, and tells whether it did.
    pub fn shed(&self, limit: usize, can_evict_all: bool) -> bool {
        let before = self.size().allowance(limit, can_evict_all);
        let least = CodeSize { resident: 0, ..*self.size() }.allowance(limit, can_evict_all);
        if before > least && self.page_out_unless_fits(CodeSize::measure(), 0) {
            *self.size() = CodeSize::measure();
        }
        self.size().allowance(limit, can_evict_all) < before
    }

    /// Another eighth of the code must fit in `room`, since that much may be touched before the next check.
    ///
    /// The pages that are still in use come back at once, and most were needed only once or for another feature.
    fn page_out_unless_fits(&self, size: CodeSize, room: usize) -> bool {
        let is_needed = CodeSize::IS_MEASURED && (size.resident + size.mapped / 8).min(size.mapped) > room;
        if is_needed {
            process::page_out_code();
            self.commands.iter().for_each(|word| word.store(0, Relaxed));
        }
        is_needed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: usize = 1 << 20;

    #[test]
    fn code_that_is_touched_later_takes_nothing_from_data_that_cannot_be_evicted() {
        let allowance =
            |resident, can_evict_all| CodeSize { resident, mapped: 8 * MB }.allowance(32 * MB, can_evict_all);
        assert_eq!([2 * MB, 7 * MB].map(|resident| allowance(resident, false)), [7 * MB; 2]);
        assert_eq!([2, 6, 8].map(|resident| allowance(resident * MB, true)), [USUAL_EIGHTHS * MB, 15 * MB / 2, 8 * MB]);
    }
}
