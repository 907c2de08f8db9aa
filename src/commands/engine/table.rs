//! The command table. Dispatch, locking, prefetching, statistics and `COMMAND` all read it.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::categories::Categories;
use super::key_flags::{ACCESS, KeyFlags, KeyUse, MODIFY};
use crate::clients::Client;
use crate::number::decimal;
use crate::stats::MAX_COMMANDS;

bitflags::bitflags! {
    /// The flags up to `ALLOW_BUSY` are Redis's, and `COMMAND INFO` shows them in lower case. The rest are our own.
    #[derive(Clone, Copy, PartialEq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        /// The command may store more data, so room is made for its arguments first.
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
        /// The command locks every shard.
        const WHOLE_KEYSPACE = 1 << 16;
        /// The command may run long although its reply is short, so other clients get a turn right after it.
        const LENGTHY = 1 << 17;
        /// The command holds the multi-shard lock, so its nested commands may use keys that it did not declare.
        const ANY_KEY = 1 << 18;
        /// The command changes no key, but counts as a write for `CLIENT PAUSE` and in read-only scripts.
        const MAY_REPLICATE = 1 << 24;
        /// The command runs at once even after `MULTI`.
        const UNQUEUED = 1 << 25;
        /// The command is as quick as a `FAST` one, although Redis does not give it that flag.
        const BRIEF = 1 << 26;
        /// The command is refused unless `enable-debug-command` allows it.
        const PROTECTED = 1 << 30;
    }
}

pub const READ: Flags = Flags::READONLY;
pub const WRITE: Flags = Flags::WRITE;
/// A write that may store more data.
pub const GROW: Flags = Flags::WRITE.union(Flags::DENYOOM);
pub const FAST: Flags = Flags::FAST;
pub const LENGTHY: Flags = Flags::LENGTHY;
/// The command does not depend on the data being loaded or up to date.
pub const ANY_TIME: Flags = Flags::LOADING.union(Flags::STALE);
pub const ADMINISTRATIVE: Flags = Flags::ADMIN.union(Flags::NOSCRIPT).union(ANY_TIME);

/// Which arguments are keys. The command's name is argument 0.
#[derive(Clone, Copy)]
pub enum Keys {
    /// The command has no keys.
    None,
    /// A negative `last` counts from the end.
    Range { first: usize, last: isize, step: usize },
    /// The argument `at` says how many keys follow it. With `after_target`, argument 1 is a key too.
    Counted { at: usize, after_target: bool },
    /// The keys depend on the options, so this function finds them.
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

    /// `args` must have the command's arity. If a count of keys is wrong there are no keys, and the handler reports it.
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

/// Which arguments are channels that the user must have a right to.
#[derive(Clone, Copy, PartialEq)]
pub enum Channels {
    None,
    First,
    All,
    /// All arguments are patterns of channels.
    Patterns,
}

pub type ArgumentTest = fn(&[&[u8]]) -> bool;

/// All that is known of a command without running it.
#[derive(Clone, Copy)]
pub struct CommandSpec {
    /// In lower case. A subcommand's name is `container|name`.
    pub name: &'static str,
    /// How many arguments the command takes, its name included. If negative, it takes at least that many.
    pub arity: isize,
    pub flags: Flags,
    pub keys: Keys,
    /// Whether the first argument is the only key and nothing else has to be locked, as with most commands.
    pub has_one_key: bool,
    /// Whether these arguments make the command reach keys that it does not declare.
    needs_whole_keyspace: Option<ArgumentTest>,
    pub key_use: KeyUse,
    pub channels: Channels,
    /// The categories that follow neither from the flags nor from the group. Subcommands have their container's too.
    pub(super) categories: Categories,
}

impl CommandSpec {
    pub const fn new(name: &'static str, arity: isize, mut flags: &[Flags], keys: Keys) -> CommandSpec {
        let mut all = Flags::empty();
        while let [first, rest @ ..] = flags {
            (all, flags) = (all.union(*first), rest);
        }
        let has_one_key = matches!(keys, Keys::Range { first: 1, last: 1, .. })
            && arity.abs() > 1
            && !all.intersects(Flags::ANY_KEY.union(Flags::WHOLE_KEYSPACE));
        let key_flags = if all.contains(READ) { ACCESS } else { MODIFY };
        CommandSpec {
            name,
            arity,
            flags: all,
            keys,
            has_one_key,
            needs_whole_keyspace: None,
            key_use: KeyUse::fixed(key_flags, key_flags),
            channels: Channels::None,
            categories: Categories::empty(),
        }
    }

    pub const fn whole_keyspace_if(self, test: ArgumentTest) -> CommandSpec {
        CommandSpec { needs_whole_keyspace: Some(test), has_one_key: false, ..self }
    }

    /// The flags that decide what is locked for these arguments.
    #[inline]
    pub fn flags_for(&self, args: &[&[u8]]) -> Flags {
        if self.needs_whole_keyspace.is_some_and(|test| test(args)) {
            self.flags | Flags::WHOLE_KEYSPACE
        } else {
            self.flags
        }
    }

    /// The position of each key in `args`, and how the command uses it.
    pub fn keys_with_flags(&self, args: &[&[u8]]) -> impl Iterator<Item = (usize, KeyFlags)> + Clone + use<> {
        self.keys.positions(args).zip(self.key_use.of(args))
    }

    /// A generic command is in `@keyspace` only if it works on keys of any type, which `SORT` does not.
    fn declared_categories(&self, group: &str) -> Categories {
        let is_for_some_types = self.categories.intersects(Categories::LIST);
        self.categories | if is_for_some_types { Categories::empty() } else { Categories::of_group(group) }
    }

    /// `declared` and the categories that follow from the flags.
    fn categories_with(&self, declared: Categories) -> Categories {
        let implied = [
            (WRITE, Categories::WRITE),
            (Flags::ADMIN, Categories::ADMIN | Categories::DANGEROUS),
            (Flags::PUBSUB, Categories::PUBSUB),
            (Flags::BLOCKING, Categories::BLOCKING),
        ];
        let mut all = declared | if self.flags.contains(FAST) { Categories::FAST } else { Categories::SLOW };
        all.extend(implied.into_iter().filter(|&(flag, _)| self.flags.contains(flag)).map(|(_, category)| category));
        // `+@read` must not allow scripts, even those that only read.
        all.set(Categories::READ, self.flags.contains(READ) && !declared.contains(Categories::SCRIPTING));
        all
    }

    #[inline]
    pub fn may_write(&self) -> bool {
        let runs_script = self.flags.contains(Flags::ANY_KEY) && !matches!(self.keys, Keys::None);
        self.flags.intersects(WRITE | Flags::MAY_REPLICATE) || runs_script && !self.flags.contains(READ)
    }

    #[inline]
    pub fn accepts(&self, argument_count: usize) -> bool {
        argument_count == self.arity.unsigned_abs() || self.arity < 0 && argument_count > self.arity.unsigned_abs()
    }
}

pub struct Row {
    /// The row's index in the table.
    pub number: usize,
    pub command: &'static CommandSpec,
    pub group: &'static str,
    pub categories: Categories,
    /// For a container such as `CLIENT`, whose own handler runs only when it has no arguments.
    pub subcommands: Vec<usize>,
    fingerprint: Fingerprint,
    /// Whether the fingerprint holds all of the name, so that a match needs no further comparison.
    is_fingerprint_exact: bool,
}

const SLOTS: usize = 1024;
const EMPTY: u16 = u16::MAX;

pub struct Table {
    rows: Vec<Row>,
    /// Row numbers by the hash of a name, with linear probing.
    slots: [u16; SLOTS],
}

/// A name's length, and its first and last four bytes with their letters in lower case.
#[derive(Clone, Copy, PartialEq)]
struct Fingerprint(usize, u64);

impl Fingerprint {
    #[inline(always)]
    fn of(name: &[u8]) -> Fingerprint {
        let ends = match (name.first_chunk(), name.last_chunk(), name) {
            (Some(&first), Some(&last), _) => {
                u64::from(u32::from_le_bytes(first)) << 32 | u64::from(u32::from_le_bytes(last))
            }
            (.., &[first, .., last]) => u64::from_le_bytes([first, name[1], last, 0, 0, 0, 0, 0]),
            _ => 0,
        };
        Fingerprint(name.len(), ends | u64::from_ne_bytes([0x20; 8]))
    }

    /// The slots to probe, in order.
    #[inline(always)]
    fn slots(self) -> impl Iterator<Item = usize> {
        let home = self.1.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - SLOTS.ilog2());
        (home as usize..).map(|slot| slot % SLOTS)
    }
}

impl Row {
    #[inline(never)]
    pub fn is_named(&self, name: &[u8]) -> bool {
        self.command.name.as_bytes().eq_ignore_ascii_case(name)
    }
}

impl Table {
    /// Each command comes with the name of its group.
    pub fn new(commands: impl Iterator<Item = (&'static str, &'static CommandSpec)>) -> Table {
        let rows = commands.enumerate().map(|(number, (group, command))| {
            let name = command.name.as_bytes();
            let is_fingerprint_exact = name.len() <= 8 && name.iter().all(u8::is_ascii_lowercase);
            let fingerprint = Fingerprint::of(name);
            let categories = command.categories_with(command.declared_categories(group));
            Row { number, command, group, categories, subcommands: Vec::new(), fingerprint, is_fingerprint_exact }
        });
        let mut table = Table { rows: rows.collect(), slots: [EMPTY; SLOTS] };
        assert!(table.rows.len() <= MAX_COMMANDS);
        for number in 0..table.rows.len() {
            let name = table.rows[number].command.name;
            if let Some((container, _)) = name.split_once('|') {
                let container =
                    table.named(container.as_bytes()).expect("a container comes before its subcommands").number;
                table.add_subcommand(container, number);
            } else {
                let free = table.rows[number].fingerprint.slots().find(|&slot| table.slots[slot] == EMPTY);
                table.slots[free.expect("there are more slots than rows")] = number as u16;
            }
        }
        table
    }

    fn add_subcommand(&mut self, container: usize, number: usize) {
        let Row { command, group, .. } = self.rows[container];
        self.rows[number].categories |= command.declared_categories(group);
        self.rows[container].subcommands.push(number);
        // A container that cannot run by itself is only slow, so that a category never allows all its subcommands.
        if !command.accepts(1) {
            self.rows[container].categories = Categories::SLOW;
        }
    }

    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    pub fn last_run_by(&self, client: &Client) -> Option<&Row> {
        self.rows.get(client.last_command.load(Relaxed))
    }

    /// Finds a command by its name, in any letter case. Subcommands are not found here.
    #[inline(always)]
    pub fn named(&self, name: &[u8]) -> Option<&Row> {
        let fingerprint = Fingerprint::of(name);
        for slot in fingerprint.slots() {
            let row = self.rows.get(usize::from(self.slots[slot]))?;
            if row.fingerprint == fingerprint && (row.is_fingerprint_exact || row.is_named(name)) {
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

    /// Finds a command by its name, or a subcommand by `container|name`.
    pub fn by_full_name(&self, name: &[u8]) -> Option<&Row> {
        match memchr::memchr(b'|', name) {
            Some(bar) => self.subcommand(self.named(&name[..bar])?, &name[bar + 1..]),
            None => self.named(name),
        }
    }

    /// Finds the command or subcommand that `args` name. Their number is not checked.
    #[inline(always)]
    pub fn resolve(&self, args: &[&[u8]]) -> Option<&Row> {
        let row = self.named(args.first()?)?;
        match args.get(1) {
            Some(name) if !row.subcommands.is_empty() => self.subcommand(row, name),
            _ => Some(row),
        }
    }
}
