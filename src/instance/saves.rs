//! The saves that clients have asked for, and how they went. A save is a backup of the data directory, or else a dump.

use std::sync::OnceLock;

use parking_lot::{Mutex, MutexGuard};

use crate::time::Time;

#[derive(Clone, Default)]
pub struct SaveStatus {
    /// How many have been asked for, and how many of those requests have been dealt with.
    pub requested: u64,
    pub finished: u64,
    /// `BGSAVE CANCEL` has withdrawn the requests up to this one.
    pub cancelled: u64,
    /// When the last one succeeded, and how many changes there had been before it.
    pub last: Option<(Time, u64)>,
    /// Why the last one failed, if it did.
    pub failure: Option<String>,
    /// When the setting `save` last asked for one.
    pub scheduled_at: Time,
    /// Whether `SHUTDOWN` has said `SAVE` or `NOSAVE`.
    pub at_shutdown: Option<bool>,
    /// Whether `dump-file` was loaded at start-up.
    pub has_loaded_dump: bool,
}

impl SaveStatus {
    pub fn is_in_progress(&self) -> bool {
        self.finished < self.requested
    }
}

#[derive(Default)]
pub struct Saves {
    status: Mutex<SaveStatus>,
    /// Has a thread attend to the requests.
    start: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Saves {
    pub fn status(&self) -> MutexGuard<'_, SaveStatus> {
        self.status.lock()
    }

    /// Has `start` called at each request that finds no save in progress. Later requests are left to the same thread.
    pub fn on_request(&self, start: impl Fn() + Send + Sync + 'static) {
        self.start.get_or_init(|| Box::new(start));
    }

    /// Returns the number of the save, to compare with [`SaveStatus::finished`], or `None` if nothing makes saves.
    pub fn request(&self) -> Option<u64> {
        let (start, mut status) = (self.start.get()?, self.status());
        let (was_idle, number) = (!status.is_in_progress(), status.requested + 1);
        status.requested = number;
        drop(status);
        was_idle.then(start);
        Some(number)
    }

    /// Answers the requests up to `number`, with the new [`SaveStatus::last`] or a failure. Tells whether more wait.
    pub fn finish(&self, number: u64, outcome: Result<(Time, u64), String>) -> bool {
        let mut status = self.status();
        (status.finished, status.last) = (number, outcome.as_ref().ok().copied().or(status.last));
        if outcome.is_ok() || status.cancelled < number {
            status.failure = outcome.err();
        }
        status.is_in_progress()
    }
}
