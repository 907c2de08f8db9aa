//! What the names in a rule stand for.

use crate::stats::MAX_COMMANDS;

/// Names are in any letter case. A known name may stand for no command, if only Redis has it.
pub trait Catalog {
    fn category(&self, name: &[u8]) -> Option<CommandSet>;

    /// A command with all its subcommands, or one subcommand if the name is like `config|get`.
    fn command(&self, name: &[u8]) -> Option<CommandSet>;

    fn has_subcommands(&self, name: &[u8]) -> bool;
}

const WORDS: usize = MAX_COMMANDS.div_ceil(64);

/// A set of rows of the command table.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct CommandSet([u64; WORDS]);

impl CommandSet {
    pub const ALL: CommandSet = CommandSet([u64::MAX; WORDS]);

    pub fn contains(&self, row: usize) -> bool {
        self.0[row / 64] >> (row % 64) & 1 == 1
    }

    pub(super) fn first(&self) -> Option<usize> {
        (0..MAX_COMMANDS).find(|&row| self.contains(row))
    }

    /// Adds all of `rows`, or removes them.
    pub(super) fn set(&mut self, rows: CommandSet, are_members: bool) {
        for (own, rows) in self.0.iter_mut().zip(rows.0) {
            *own = if are_members { *own | rows } else { *own & !rows };
        }
    }
}

impl FromIterator<usize> for CommandSet {
    fn from_iter<I: IntoIterator<Item = usize>>(rows: I) -> CommandSet {
        let mut set = CommandSet::default();
        rows.into_iter().for_each(|row| set.0[row / 64] |= 1 << (row % 64));
        set
    }
}
