//! How a search says what it looks for in a tree.

/// A 32-bit summary of an entry's place in the order. A search compares these, and reads entries only on a tie.
pub type SortKey = u32;

/// The target of a search.
pub struct Probe<F> {
    pub sort_key: SortKey,
    /// Returns the `Ordering` of an entry that has the same sort key, relative to the target.
    pub tie_break: F,
}
