//! What the keyspace has to know of the deadlines in a hash, without reading its fields.

use crate::time::{Deadline, Time};

/// A summary of the deadlines in a hash that has at least one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FieldDeadlines {
    pub first: Deadline,
    /// The deadline of the hash as a whole. It is `None` if some field has no deadline.
    pub last: Option<Deadline>,
    /// How many fields have a deadline.
    pub count: usize,
}

impl FieldDeadlines {
    /// The latest deadline that a field can have. It is Redis's limit, and falls in the year 4199.
    pub const MAX: Deadline = Deadline((1 << 46) - 1);

    pub fn have_all_passed(self, now: Time) -> bool {
        self.last.is_some_and(|last| last.has_passed(now))
    }
}
