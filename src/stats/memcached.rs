//! The names and rows of memcached's commands in the statistics. A binary request counts as its text equivalent.

use super::ids::{CommandClass, MAX_COMMANDS, MEMCACHED_COMMANDS};

/// Declares the enum, and a table of each variant's name and class. The prefix keeps the names apart from Redis's.
macro_rules! commands {
    ($($variant:ident $name:literal $class:ident,)*) => {
        #[derive(Clone, Copy, PartialEq)]
        pub enum MemcachedCommand { $($variant,)* }

        const COMMANDS: [(&str, CommandClass); MEMCACHED_COMMANDS] =
            [$((concat!("memcached_", $name), CommandClass::$class),)*];
    };
}

commands! {
    Get "get" Read,
    Gets "gets" Read,
    Gat "gat" Write,
    Gats "gats" Write,
    Set "set" Write,
    Add "add" Write,
    Replace "replace" Write,
    Append "append" Write,
    Prepend "prepend" Write,
    Cas "cas" Write,
    Delete "delete" Write,
    Incr "incr" Write,
    Decr "decr" Write,
    Touch "touch" Write,
    FlushAll "flush_all" Write,
    MetaGet "mg" Read,
    MetaSet "ms" Write,
    MetaDelete "md" Write,
    MetaArithmetic "ma" Write,
    MetaDebug "me" Read,
    MetaNoop "mn" Other,
    Noop "noop" Other,
    Stats "stats" Other,
    Version "version" Other,
    Verbosity "verbosity" Other,
    Quit "quit" Other,
    Shutdown "shutdown" Other,
    LruCrawler "lru_crawler" Other,
    Lru "lru" Other,
    Slabs "slabs" Other,
    CacheMemlimit "cache_memlimit" Other,
    Watch "watch" Other,
    Auth "auth" Other,
    ListMechanisms "sasl_list_mechs" Other,
}

impl MemcachedCommand {
    /// The command's row in the statistics, which comes after the rows of Redis's commands.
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
