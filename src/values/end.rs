//! The two ends of a list or a tree, and the index arithmetic that lets one piece of code serve both.

/// The front is Redis's left, and index 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl End {
    #[inline]
    pub fn choose<T>(self, front: T, back: T) -> T {
        match self {
            End::Front => front,
            End::Back => back,
        }
    }

    /// The index of the item at this end of `len` items.
    pub(super) fn index_in(self, len: usize) -> usize {
        self.choose(0, len.saturating_sub(1))
    }

    /// The index at which to insert at this end of `len` items.
    pub(super) fn insert_index(self, len: usize) -> usize {
        self.choose(0, len)
    }

    /// The lowest index among the `count` items at this end of `len` items.
    pub(super) fn start_of(self, count: usize, len: usize) -> usize {
        self.choose(0, len - count)
    }

    /// The next index for an iteration from this end of `len` items, when `count` of them are still unvisited.
    pub(super) fn next_index(self, count: usize, len: usize) -> usize {
        self.choose(len - count, count - 1)
    }
}
