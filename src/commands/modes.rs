//! The states in which a connection does not simply run a command and send its reply.

use super::blocking::Blocked;
use super::prelude::*;

/// Dropping this undoes all that the connection had joined, so closing and `RESET` need no other cleanup.
#[derive(Default)]
pub struct Modes {
    pub(super) blocked: Option<Box<Blocked>>,
}

impl Modes {
    #[inline]
    pub(super) fn are_plain(&self) -> bool {
        self.blocked.is_none()
    }

    /// Notes that a request has failed for good.
    pub fn fail(&mut self) {
        self.blocked = None;
    }
}

impl Call<'_, '_> {
    /// Runs a command for a connection whose modes are not plain.
    pub(super) fn run_in_mode(&mut self, row: &Row) -> Outcome {
        self.resume(row)
    }
}
