//! The running totals by which the data directory decides when to write a large collection.

/// How much of the log a collection takes, and how much of it is there.
#[derive(Clone, Copy, Default)]
pub struct Sizes {
    /// About how many bytes the whole collection takes in the log.
    pub logged: usize,
    /// How many of those are in blocks that have changed since they were last written.
    pub unwritten: usize,
    /// About how long its root is once all blocks are written. So much has to be in memory for any use.
    pub root: usize,
    /// Whether some of it may be only on disk.
    pub is_partial: bool,
    /// Whether memory has been too short for all of it.
    pub has_evicted: bool,
}

impl std::ops::Add for Sizes {
    type Output = Sizes;

    #[inline]
    fn add(self, other: Sizes) -> Sizes {
        Sizes {
            logged: self.logged + other.logged,
            unwritten: self.unwritten + other.unwritten,
            root: self.root + other.root,
            is_partial: self.is_partial | other.is_partial,
            has_evicted: self.has_evicted | other.has_evicted,
        }
    }
}
