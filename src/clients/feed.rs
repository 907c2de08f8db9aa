//! The kinds of line that memcached's `watch` can ask for. Each is a channel of `Topic::Monitor`.

use std::sync::atomic::AtomicU64;

#[derive(Clone, Copy)]
pub enum Feed {
    Fetchers,
    Mutations,
    Deletions,
    Evictions,
    Connections,
}

impl Feed {
    pub const ALL: [Feed; 5] = [Feed::Fetchers, Feed::Mutations, Feed::Deletions, Feed::Evictions, Feed::Connections];

    pub fn channel(self) -> &'static [u8] {
        ["fetchers", "mutations", "deletions", "evictions", "connevents"][self as usize].as_bytes()
    }

    #[inline]
    pub(super) fn bit(self) -> u8 {
        1 << self as u8
    }
}

/// What is counted for all watchers together.
#[derive(Default)]
pub struct WatchCounts {
    /// The number of the last line, which memcached calls its `gid`.
    pub(super) last_line: AtomicU64,
    pub sent: AtomicU64,
    pub skipped: AtomicU64,
}
