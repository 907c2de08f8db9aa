//! The command table. Dispatch, locking, prefetching, statistics and `COMMAND` all read it.

use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;

use super::call::{Call, Outcome};
use crate::clients::Client;
use crate::commands::FAMILIES;
use crate::number::decimal;
use crate::stats::MAX_COMMANDS;

bitflags::bitflags! {
    /// `COMMAND INFO` shows those that Redis has under their names in lower case.
    #[derive(Clone, Copy, PartialEq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        /// It may store more, so room is made for its arguments first.
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const FAST = 1 << 9;
        const NO_AUTH = 1 << 10;
        const SKIP_SLOWLOG = 1 << 13;
        const NO_MULTI = 1 << 14;
        const ALLOW_BUSY = 1 << 15;
        /// Larder's own: it takes every shard.
        const WHOLE_KEYSPACE = 1 << 16;
        /// Larder's own: it may run long for a short reply, so other clients may get a turn right after it.
        const LENGTHY = 1 << 17;
        /// Larder's own: it holds the gate, so the commands nested in it may use keys that it did not declare.
        const ANY_KEY = 1 << 18;
        /// Larder's own: it is no write, but is paused with the writes and refused with them in read-only scripts.
        const MAY_REPLICATE = 1 << 24;
        /// Larder's own: it runs at once even in a transaction.
        const UNQUEUED = 1 << 25;
        /// Larder's own: it is as quick as a `FAST` command, though Redis does not call it one.
        const BRIEF = 1 << 26;
    }
}

pub const READ: Flags = Flags::READONLY;
pub const WRITE: Flags = Flags::WRITE;
pub const GROW: Flags = Flags::WRITE.union(Flags::DENYOOM);
pub const FAST: Flags = Flags::FAST;
pub const LENGTHY: Flags = Flags::LENGTHY;
/// It does not depend on the data being there.
pub const ANY_TIME: Flags = Flags::LOADING.union(Flags::STALE);
pub const ADMINISTRATIVE: Flags = Flags::ADMIN.union(Flags::NOSCRIPT).union(ANY_TIME);

/// Which arguments are keys. The command's name is argument 0.
#[derive(Clone, Copy)]
pub enum Keys {
    None,
    /// A negative `last` counts from the end.
    Range {
        first: usize,
        last: isize,
        step: usize,
    },
    /// The argument `at` says how many keys follow it. With `after_target`, argument 1 is a key too.
    Counted {
        at: usize,
        after_target: bool,
    },
    /// They depend on the options.
    Found(fn(&[&[u8]]) -> KeyPositions),
}

/// One key on its own, and then a run of them with `step` from each to the next.
#[derive(Clone)]
pub struct KeyPositions {
    pub single: Option<usize>,
    pub run: Range<usize>,
    pub step: usize,
}

impl Iterator for KeyPositions {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        self.single.take().or_else(|| self.run.next().inspect(|_| self.run.start += self.step - 1))
    }
}

impl Keys {
    pub const FIRST: Keys = Keys::Range { first: 1, last: 1, step: 1 };
    pub const SECOND: Keys = Keys::Range { first: 2, last: 2, step: 1 };
    pub const FIRST_TWO: Keys = Keys::Range { first: 1, last: 2, step: 1 };
    pub const ALL: Keys = Keys::Range { first: 1, last: -1, step: 1 };

    /// Positions within `args`, which have the command's arity. A count that is wrong gives none; the handler says why.
    #[inline(always)]
    pub fn positions(self, args: &[&[u8]]) -> KeyPositions {
        let (single, run, step) = match self {
            Keys::None => (None, 0..0, 1),
            Keys::Range { first, last, step } => {
                let end = if last < 0 { args.len().saturating_add_signed(last + 1) } else { last as usize + 1 };
                (None, first..end.min(args.len()), step)
            }
            Keys::Counted { at, after_target } => {
                let count = decimal::parse_canonical(args[at]).and_then(|count| usize::try_from(count).ok());
                let count = count.filter(|&count| count < args.len() - at).unwrap_or(0);
                (after_target.then_some(1), at + 1..at + 1 + count, 1)
            }
            Keys::Found(find) => return find(args),
        };
        KeyPositions { single, run, step }
    }
}

type Handler = fn(&mut Call) -> Outcome;

type ArgumentTest = fn(&[&[u8]]) -> bool;

pub struct Command {
    /// In lower case. A subcommand's is `container|name`.
    pub name: &'static str,
    /// How many arguments it takes, its name included, or the negative of the fewest.
    pub arity: isize,
    pub flags: Flags,
    pub keys: Keys,
    /// Whether its first argument is its only key, as with most commands. That is all it needs locked.
    pub has_one_key: bool,
    pub handler: Handler,
    /// Whether these arguments make it reach keys that it does not declare.
    is_wide: Option<ArgumentTest>,
}

/// `flags` is a list because `|` cannot be used in a constant.
pub const fn command(name: &'static str, arity: isize, mut flags: &[Flags], keys: Keys, handler: Handler) -> Command {
    let mut all = Flags::empty();
    while let [first, rest @ ..] = flags {
        (all, flags) = (all.union(*first), rest);
    }
    let has_one_key = matches!(keys, Keys::Range { first: 1, last: 1, .. })
        && arity.abs() > 1
        && !all.intersects(Flags::ANY_KEY.union(Flags::WHOLE_KEYSPACE));
    Command { name, arity, flags: all, keys, has_one_key, handler, is_wide: None }
}

/// The row of a command that does nothing without a subcommand.
pub const fn container(name: &'static str) -> Command {
    command(name, -2, &[], Keys::None, |_| unreachable!("its arity demands a subcommand, whose row runs instead"))
}

impl Command {
    /// Makes it `WHOLE_KEYSPACE` for some arguments only.
    pub const fn widened_if(self, is_wide: ArgumentTest) -> Command {
        Command { is_wide: Some(is_wide), has_one_key: false, ..self }
    }

    /// The flags to lock by.
    #[inline]
    pub fn flags_for(&self, args: &[&[u8]]) -> Flags {
        if self.is_wide.is_some_and(|is_wide| is_wide(args)) { self.flags | Flags::WHOLE_KEYSPACE } else { self.flags }
    }

    #[inline]
    pub fn may_write(&self) -> bool {
        self.flags.intersects(WRITE | Flags::MAY_REPLICATE) || self.flags & (Flags::ANY_KEY | READ) == Flags::ANY_KEY
    }

    #[inline]
    pub fn accepts(&self, argument_count: usize) -> bool {
        argument_count == self.arity.unsigned_abs() || self.arity < 0 && argument_count > self.arity.unsigned_abs()
    }
}

pub struct Row {
    /// Its place in the table.
    pub number: usize,
    pub command: &'static Command,
    pub group: &'static str,
    /// For a container such as `CLIENT`, whose own handler runs only when it has no arguments.
    pub subcommands: Vec<usize>,
    sketch: Sketch,
    /// Whether no other name has its sketch.
    is_told_by_sketch: bool,
}

const SLOTS: usize = 1024;
const EMPTY: u16 = u16::MAX;

pub struct Table {
    rows: Vec<Row>,
    /// Row numbers by the hash of a name, with linear probing.
    slots: [u16; SLOTS],
}

pub static TABLE: LazyLock<Table> = LazyLock::new(|| {
    let commands = FAMILIES.iter().flat_map(|&(group, commands)| commands.iter().map(move |command| (group, command)));
    let rows = commands.enumerate().map(|(number, (group, command))| {
        let name = command.name.as_bytes();
        let is_told_by_sketch = name.len() <= 8 && name.iter().all(u8::is_ascii_lowercase);
        Row { number, command, group, subcommands: Vec::new(), sketch: Sketch::of(name), is_told_by_sketch }
    });
    let mut table = Table { rows: rows.collect(), slots: [EMPTY; SLOTS] };
    assert!(table.rows.len() <= MAX_COMMANDS);
    for number in 0..table.rows.len() {
        let name = table.rows[number].command.name;
        if let Some((container, _)) = name.split_once('|') {
            let container = table.named(container.as_bytes()).expect("a container comes before its subcommands").number;
            table.rows[container].subcommands.push(number);
        } else {
            let free = table.rows[number]
                .sketch
                .slots()
                .find(|&slot| table.slots[slot] == EMPTY)
                .expect("there are more slots than rows");
            table.slots[free] = number as u16;
        }
    }
    table
});

/// A name's length, and its first and last four bytes with their letters in lower case.
#[derive(Clone, Copy, PartialEq)]
struct Sketch(usize, u64);

impl Sketch {
    #[inline(always)]
    fn of(name: &[u8]) -> Sketch {
        let ends = match (name.first_chunk(), name.last_chunk(), name) {
            (Some(&first), Some(&last), _) => {
                u64::from(u32::from_le_bytes(first)) << 32 | u64::from(u32::from_le_bytes(last))
            }
            (.., &[first, .., last]) => u64::from_le_bytes([first, name[1], last, 0, 0, 0, 0, 0]),
            _ => 0,
        };
        Sketch(name.len(), ends | u64::from_ne_bytes([0x20; 8]))
    }

    /// Where to look for it, in order.
    #[inline(always)]
    fn slots(self) -> impl Iterator<Item = usize> {
        let home = self.1.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - SLOTS.ilog2());
        (home as usize..).map(|slot| slot % SLOTS)
    }
}

impl Row {
    #[inline(never)]
    fn is_named(&self, name: &[u8]) -> bool {
        self.command.name.as_bytes().eq_ignore_ascii_case(name)
    }
}

impl Table {
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    pub fn last_run_by(&self, client: &Client) -> Option<&Row> {
        self.rows.get(client.last_command.load(Relaxed))
    }

    /// A command that is not a subcommand, in any letter case.
    #[inline(always)]
    pub fn named(&self, name: &[u8]) -> Option<&Row> {
        let sketch = Sketch::of(name);
        for slot in sketch.slots() {
            let row = self.rows.get(usize::from(self.slots[slot]))?;
            if row.sketch == sketch && (row.is_told_by_sketch || row.is_named(name)) {
                return Some(row);
            }
        }
        None
    }

    #[inline(never)]
    pub fn subcommand(&self, container: &Row, name: &[u8]) -> Option<&Row> {
        let mut rows = container.subcommands.iter().map(|&number| &self.rows[number]);
        rows.find(|row| row.command.name.as_bytes()[container.command.name.len() + 1..].eq_ignore_ascii_case(name))
    }

    /// The row that runs `args`, whatever their number.
    #[inline(always)]
    pub fn resolve(&self, args: &[&[u8]]) -> Option<&Row> {
        let row = self.named(args.first()?)?;
        match args.get(1) {
            Some(name) if !row.subcommands.is_empty() => self.subcommand(row, name),
            _ => Some(row),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_with_any_one_byte_changed_finds_only_a_row_of_that_name() {
        for row in TABLE.rows().iter().filter(|row| !row.command.name.contains('|')) {
            for at in 0..row.command.name.len() {
                for bit in 0..8 {
                    let mut name = row.command.name.as_bytes().to_vec();
                    name[at] ^= 1 << bit;
                    let found = TABLE.named(&name);
                    assert!(found.is_none_or(|found| found.is_named(&name)), "{}", name.escape_ascii());
                    assert!(found.is_some() || !row.is_named(&name), "{}", name.escape_ascii());
                }
            }
        }
    }
}
