//! memcached's commands, as the statistics know them. A binary request counts as the text command that does the same.

use super::{CommandClass, MAX_COMMANDS};

#[derive(Clone, Copy, PartialEq)]
pub enum MemcachedCommand {
    Get,
    Gets,
    Gat,
    Gats,
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Cas,
    Delete,
    Incr,
    Decr,
    Touch,
    FlushAll,
    MetaGet,
    MetaSet,
    MetaDelete,
    MetaArithmetic,
    MetaDebug,
    MetaNoop,
    Noop,
    Stats,
    Version,
    Verbosity,
    Quit,
    Shutdown,
    Auth,
    ListMechanisms,
}

/// In the order of the variants. The prefix keeps the names apart from Redis's.
const COMMANDS: [(&str, CommandClass); MemcachedCommand::COUNT] = [
    ("memcached_get", CommandClass::Read),
    ("memcached_gets", CommandClass::Read),
    ("memcached_gat", CommandClass::Write),
    ("memcached_gats", CommandClass::Write),
    ("memcached_set", CommandClass::Write),
    ("memcached_add", CommandClass::Write),
    ("memcached_replace", CommandClass::Write),
    ("memcached_append", CommandClass::Write),
    ("memcached_prepend", CommandClass::Write),
    ("memcached_cas", CommandClass::Write),
    ("memcached_delete", CommandClass::Write),
    ("memcached_incr", CommandClass::Write),
    ("memcached_decr", CommandClass::Write),
    ("memcached_touch", CommandClass::Write),
    ("memcached_flush_all", CommandClass::Write),
    ("memcached_mg", CommandClass::Read),
    ("memcached_ms", CommandClass::Write),
    ("memcached_md", CommandClass::Write),
    ("memcached_ma", CommandClass::Write),
    ("memcached_me", CommandClass::Read),
    ("memcached_mn", CommandClass::Other),
    ("memcached_noop", CommandClass::Other),
    ("memcached_stats", CommandClass::Other),
    ("memcached_version", CommandClass::Other),
    ("memcached_verbosity", CommandClass::Other),
    ("memcached_quit", CommandClass::Other),
    ("memcached_shutdown", CommandClass::Other),
    ("memcached_auth", CommandClass::Other),
    ("memcached_sasl_list_mechs", CommandClass::Other),
];

impl MemcachedCommand {
    pub(super) const COUNT: usize = MemcachedCommand::ListMechanisms as usize + 1;

    /// Their rows follow those of Redis's commands.
    #[inline]
    pub fn row(self) -> usize {
        MAX_COMMANDS + self as usize
    }

    pub fn name(self) -> &'static str {
        COMMANDS[self as usize].0
    }

    pub fn class(self) -> CommandClass {
        COMMANDS[self as usize].1
    }

    pub fn rows_and_names() -> impl Iterator<Item = (usize, &'static str)> {
        (MAX_COMMANDS..).zip(COMMANDS.map(|(name, _)| name))
    }
}
