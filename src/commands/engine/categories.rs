//! Redis's ACL categories: the sets of commands that a rule such as `+@read` names.

bitflags::bitflags! {
    /// In Redis's order, and named as in Redis but for the letter case.
    #[derive(Clone, Copy, PartialEq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        /// Larder has no command of this category.
        const ARRAY = 1 << 8;
        const BITMAP = 1 << 9;
        const HYPERLOGLOG = 1 << 10;
        const GEO = 1 << 11;
        const STREAM = 1 << 12;
        const PUBSUB = 1 << 13;
        const ADMIN = 1 << 14;
        const FAST = 1 << 15;
        const SLOW = 1 << 16;
        const BLOCKING = 1 << 17;
        const DANGEROUS = 1 << 18;
        const CONNECTION = 1 << 19;
        const TRANSACTION = 1 << 20;
        const SCRIPTING = 1 << 21;
    }
}

pub const KEYSPACE: Categories = Categories::KEYSPACE;
pub const DANGEROUS: Categories = Categories::DANGEROUS;
pub const CONNECTION: Categories = Categories::CONNECTION;

impl Categories {
    /// Finds a category by its name, in any letter case.
    pub fn named(name: &[u8]) -> Option<Categories> {
        Categories::all().iter_names().find(|(own, _)| name.eq_ignore_ascii_case(own.as_bytes())).map(|(_, it)| it)
    }

    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_lowercase())
    }

    pub(super) fn of_group(group: &str) -> Categories {
        match group {
            "generic" => KEYSPACE,
            "sorted-set" => Categories::SORTEDSET,
            "transactions" => Categories::TRANSACTION,
            // This one follows from a flag, which `PUBSUB HELP` lacks.
            "pubsub" => Categories::empty(),
            _ => Categories::named(group.as_bytes()).unwrap_or(Categories::empty()),
        }
    }
}
