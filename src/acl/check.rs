//! The question that rules answer, and the answer if it is no.

use std::ops::Range;

bitflags::bitflags! {
    #[derive(Clone, Copy, PartialEq)]
    pub struct Rights: u8 {
        const READ = 1;
        const WRITE = 1 << 1;
    }
}

/// All that one call of a command needs. One selector has to allow the whole of it.
pub struct Needs<'a, K> {
    pub args: &'a [&'a [u8]],
    /// The command's row, or `None` if every user may run it.
    pub row: Option<usize>,
    /// The position of each key, and the rights that are needed to it.
    pub keys: K,
    /// The positions of the channels.
    pub channels: Range<usize>,
    pub are_channels_patterns: bool,
    /// Each database's number, after the position of the argument that names it. That is 0 for the selected one.
    pub databases: &'a [(usize, usize)],
    pub uses_all_databases: bool,
}

/// Of the denials of several selectors, the one whose reason comes last here is reported.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Database,
    Command,
    Key,
    Channel,
    /// A wrong name or password.
    Auth,
}

impl Reason {
    pub fn name(self) -> &'static str {
        ["database", "command", "key", "channel", "auth"][self as usize]
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Denial {
    pub reason: Reason,
    /// The position of the argument that is not allowed.
    pub at: usize,
}
