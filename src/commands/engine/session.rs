//! What a Redis connection remembers from one command to the next.

use super::multi::MultiState;
use super::reply::Version;
use super::table::Row;
use crate::clients::channels::Subscriptions;
use crate::clients::{BlockState, TrackingMode, TrackingOptions};
use crate::keyspace::{Database, TrackingGuard, WaitGuard};
use crate::time::Instant;

#[derive(Default)]
pub struct Session {
    pub database: Database,
    pub version: Version,
    /// The connection closes once the reply is sent.
    pub is_closing: bool,
    pub is_in_script: bool,
    /// Whether `READONLY` has asked a replica to answer reads itself, where it would redirect them.
    pub reads_replica: bool,
    pub modes: Modes,
    /// What the statistics already include of the error that is on its way to the client or the script.
    pub is_call_counted: bool,
    pub is_error_counted: bool,
    /// The number of the save that `SAVE` is waiting for.
    pub awaited_save: Option<u64>,
    /// The seed with which `RANDOMKEY` picked the cold key that it is waiting for.
    pub random_key_seed: Option<u64>,
}

/// The states in which a connection does not simply run a command and send its reply. Dropping this leaves every queue
/// and channel that the connection had joined, so closing it and `RESET` need no other cleanup.
#[derive(Default)]
pub struct Modes {
    pub blocked: Option<Box<Blocked>>,
    pub subscriptions: Option<Box<Subscriptions>>,
    pub tracking: Option<Box<Tracking>>,
    pub multi: MultiState,
    pub replies: ReplyMode,
    /// Set by `CLIENT NO-TOUCH`.
    pub no_touch: bool,
    /// Whether `SCRIPT DEBUG` has asked to debug the next script, which therefore must not run.
    pub expects_debugger: bool,
}

impl Modes {
    #[inline]
    pub fn are_plain(&self) -> bool {
        self.blocked.is_none()
            & self.subscriptions.is_none()
            & self.tracking.is_none()
            & !self.multi.is_open()
            & !self.no_touch
            & (self.replies == ReplyMode::On)
    }

    /// Call this when a request has ended. As in Redis, `CLIENT CACHING` outlasts other `CLIENT` commands, and covers all
    /// of a transaction.
    pub(super) fn end_caching_exception(&mut self, row: Option<&Row>) {
        if let Some(tracking) = &mut self.tracking {
            tracking.has_exception &=
                self.multi.is_open() || row.is_some_and(|row| row.command.name.starts_with("client|"));
        }
    }
}

/// What `CLIENT TRACKING` has asked for.
pub struct Tracking {
    pub guard: TrackingGuard,
    pub options: TrackingOptions,
    /// Whether `CLIENT CACHING` has made the next command an exception to the mode.
    pub has_exception: bool,
}

impl Tracking {
    pub(super) fn covers_next_read(&self) -> bool {
        match self.options.mode {
            TrackingMode::EveryRead => true,
            TrackingMode::OptIn => self.has_exception,
            TrackingMode::OptOut => !self.has_exception,
            TrackingMode::Broadcast => false,
        }
    }
}

/// What `CLIENT REPLY` has asked for.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum ReplyMode {
    #[default]
    On,
    Off,
    SkipNext,
    SkipThis,
}

impl ReplyMode {
    #[inline]
    pub(super) fn begin_request(&mut self) {
        if *self == ReplyMode::SkipNext {
            *self = ReplyMode::SkipThis;
        }
    }

    /// Tells whether the request's reply is wanted.
    #[inline]
    pub(super) fn end_request(&mut self) -> bool {
        let is_wanted = *self == ReplyMode::On;
        if *self == ReplyMode::SkipThis {
            *self = ReplyMode::On;
        }
        is_wanted
    }
}

/// What a blocked command keeps from one run to the next.
pub struct Blocked {
    pub(super) guard: Option<WaitGuard>,
    pub(super) until: Instant,
    pub(super) saved: Box<[u8]>,
    pub(super) is_shown_to_monitors: bool,
}

impl Blocked {
    pub(super) fn unblock(&mut self) -> Option<WaitGuard> {
        self.guard.take().inspect(|guard| *guard.client().status.block_state.lock() = BlockState::NotBlocked)
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        self.unblock();
    }
}
