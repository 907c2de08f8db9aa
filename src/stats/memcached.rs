//! memcached's commands, as the statistics know them. A binary request counts as the text command that does the same.

use super::{MAX_COMMANDS, Work};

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
const COMMANDS: [(&str, Work); MemcachedCommand::COUNT] = [
    ("memcached_get", Work::Read),
    ("memcached_gets", Work::Read),
    ("memcached_gat", Work::Write),
    ("memcached_gats", Work::Write),
    ("memcached_set", Work::Write),
    ("memcached_add", Work::Write),
    ("memcached_replace", Work::Write),
    ("memcached_append", Work::Write),
    ("memcached_prepend", Work::Write),
    ("memcached_cas", Work::Write),
    ("memcached_delete", Work::Write),
    ("memcached_incr", Work::Write),
    ("memcached_decr", Work::Write),
    ("memcached_touch", Work::Write),
    ("memcached_flush_all", Work::Write),
    ("memcached_mg", Work::Read),
    ("memcached_ms", Work::Write),
    ("memcached_md", Work::Write),
    ("memcached_ma", Work::Write),
    ("memcached_me", Work::Read),
    ("memcached_mn", Work::Other),
    ("memcached_noop", Work::Other),
    ("memcached_stats", Work::Other),
    ("memcached_version", Work::Other),
    ("memcached_verbosity", Work::Other),
    ("memcached_quit", Work::Other),
    ("memcached_shutdown", Work::Other),
    ("memcached_auth", Work::Other),
    ("memcached_sasl_list_mechs", Work::Other),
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

    pub fn work(self) -> Work {
        COMMANDS[self as usize].1
    }

    pub fn rows_and_names() -> impl Iterator<Item = (usize, &'static str)> {
        (MAX_COMMANDS..).zip(COMMANDS.map(|(name, _)| name))
    }
}
