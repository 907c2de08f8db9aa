//! How a command uses each of its keys, in Redis's terms. ACL rules decide from this which rights it needs.

bitflags::bitflags! {
    #[derive(Clone, Copy, PartialEq)]
    pub struct KeyFlags: u16 {
        /// Read only, read and written, overwritten, or removed. A key has exactly one of these four.
        const RO = 1;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        /// The client learns the data. That needs the right to read.
        const ACCESS = 1 << 4;
        /// These three need the right to write.
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// The argument is a shard channel, which a cluster's client routes as if it were a key.
        const NOT_KEY = 1 << 8;
        /// The options decide, and the other flags are the most that the command can need.
        const VARIABLE_FLAGS = 1 << 9;
    }
}

/// Tells what the key holds. This is the default for a `READ` command.
pub const ACCESS: KeyFlags = KeyFlags::RO.union(KeyFlags::ACCESS);
/// Changes the value and tells what it holds. This is the default for any other command, since it needs every right.
pub const MODIFY: KeyFlags = UPDATE.union(KeyFlags::ACCESS);
/// Tells only such things as a size or a type.
pub const INSPECT: KeyFlags = KeyFlags::RO;
pub const UPDATE: KeyFlags = KeyFlags::RW.union(KeyFlags::UPDATE);
/// Adds to the value, and neither replaces nor deletes any of it.
pub const INSERT: KeyFlags = KeyFlags::RW.union(KeyFlags::INSERT);
pub const DELETE: KeyFlags = KeyFlags::RW.union(KeyFlags::DELETE);
/// Deletes data and hands it over.
pub const TAKE: KeyFlags = DELETE.union(KeyFlags::ACCESS);
pub const OVERWRITE: KeyFlags = KeyFlags::OW.union(KeyFlags::UPDATE);
/// Writes the key only if it is absent.
pub const CREATE: KeyFlags = KeyFlags::OW.union(KeyFlags::INSERT);
/// Removes the whole key, whatever it holds.
pub const REMOVE: KeyFlags = KeyFlags::RM.union(KeyFlags::DELETE);

impl KeyFlags {
    /// The names that `COMMAND` shows.
    pub fn words(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| if name.len() == 2 { name.into() } else { name.to_lowercase() })
    }
}

/// Finds the flags of a command's keys from its options.
pub type KeyFlagsFn = fn(&[&[u8]]) -> KeyFlags;

/// The flags of all of a command's keys.
#[derive(Clone, Copy)]
pub struct KeyUse {
    first: KeyFlags,
    others: KeyFlags,
    by_options: Option<KeyFlagsFn>,
}

impl KeyUse {
    pub const fn fixed(first: KeyFlags, others: KeyFlags) -> KeyUse {
        KeyUse { first, others, by_options: None }
    }

    pub const fn variable(most: KeyFlags, by_options: KeyFlagsFn) -> KeyUse {
        let most = most.union(KeyFlags::VARIABLE_FLAGS);
        KeyUse { first: most, others: most, by_options: Some(by_options) }
    }

    /// The flags of the first key and of the others, for any arguments.
    pub fn declared(self) -> [KeyFlags; 2] {
        [self.first, self.others]
    }

    /// The flags of each key in turn. The sequence has no end.
    pub fn of(self, args: &[&[u8]]) -> impl Iterator<Item = KeyFlags> + Clone + use<> {
        let [first, others] = self.by_options.map_or(self.declared(), |find| [find(args); 2]);
        std::iter::once(first).chain(std::iter::repeat(others))
    }
}
