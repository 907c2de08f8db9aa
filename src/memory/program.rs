//! How much of the limit the program's own code takes, and may come to take.

use std::sync::LazyLock;

use crate::sys::process;

/// The size of the program and its libraries where the system does not tell.
const ASSUMED: usize = 5 << 20;

/// How many sixteenths of the code that is not resident a server can still reach. The rest belongs to the other
/// subcommands, or is in the libraries and never called.
const REACHABLE_SIXTEENTHS: usize = 9;

#[derive(Clone, Copy)]
pub(super) struct Code {
    pub resident: usize,
    pub mapped: usize,
}

impl Code {
    pub fn measure() -> Code {
        static MAPPED: LazyLock<Option<usize>> = LazyLock::new(process::mapped_file_bytes);
        // A unit test's process holds many servers, and its size says nothing of any one.
        let measured = MAPPED.zip(process::resident_file_bytes()).filter(|_| !cfg!(any(test, fuzzing)));
        let (mapped, resident) = measured.unwrap_or((ASSUMED, ASSUMED));
        Code { resident, mapped }
    }

    /// What to set aside for it until it is measured again. A small cache keeps room only for what may be touched by
    /// then, and evicts as that happens. Data that cannot be evicted leaves room for all of it from the start.
    pub fn allowance(self, limit: usize, all_data_can_go: bool) -> usize {
        let untouched = self.mapped.saturating_sub(self.resident);
        let reachable = (untouched / 16 * REACHABLE_SIXTEENTHS).max(limit / 64);
        self.resident + if all_data_can_go { untouched.min(reachable) } else { untouched }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: usize = 1 << 20;

    #[test]
    fn code_that_is_touched_later_takes_nothing_from_data_that_cannot_go() {
        let allowance =
            |resident, all_data_can_go| Code { resident, mapped: 20 * MB }.allowance(32 * MB, all_data_can_go);
        assert_eq!([4 * MB, 20 * MB].map(|resident| allowance(resident, false)), [20 * MB; 2]);
        assert_eq!([4 * MB, 20 * MB].map(|resident| allowance(resident, true)), [13 * MB, 20 * MB]);
    }
}
