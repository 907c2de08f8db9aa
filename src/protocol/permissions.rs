//! The Redis command that each operation of the other protocols amounts to. A user's rules judge it as that command.

use smallvec::SmallVec;

use crate::acl::{Place, Reason};
use crate::clients::Client;
use crate::commands::{Attempt, Authorizer, TABLE};
use crate::instance::Instance;
use crate::keyspace::Database;
use crate::stats::Counters;

/// A call in Redis's terms, where `KEY` stands for the key and `_` for an argument that rules do not look at.
#[derive(Clone, Copy)]
pub struct Equivalent(&'static str);

impl Equivalent {
    pub const GET: Equivalent = Equivalent("get KEY");
    pub const GET_AND_TOUCH: Equivalent = Equivalent("getex KEY");
    pub const TAKE: Equivalent = Equivalent("getdel KEY");
    /// Also with a condition, such as `add` and `cas` have.
    pub const SET: Equivalent = Equivalent("set KEY _");
    pub const SET_AND_GET: Equivalent = Equivalent("set KEY _ get");
    /// At either end of the value.
    pub const APPEND: Equivalent = Equivalent("append KEY _");
    pub const DELETE: Equivalent = Equivalent("del KEY");
    pub const INCREMENT: Equivalent = Equivalent("incrby KEY _");
    pub const DECREMENT: Equivalent = Equivalent("decrby KEY _");
    pub const TOUCH: Equivalent = Equivalent("expire KEY _");
    pub const INSPECT: Equivalent = Equivalent("ttl KEY");
    pub const LIST_KEYS: Equivalent = Equivalent("keys _");
    pub const SCAN_KEYS: Equivalent = Equivalent("scan _");
    pub const WATCH_REQUESTS: Equivalent = Equivalent("monitor");
    pub const LIST_CLIENTS: Equivalent = Equivalent("client list");
    pub const FLUSH: Equivalent = Equivalent("flushdb");
    pub const STATISTICS: Equivalent = Equivalent("info");
    pub const RESET_STATISTICS: Equivalent = Equivalent("config resetstat");
    pub const SHOW_SETTINGS: Equivalent = Equivalent("config get _");
    pub const CHANGE_SETTINGS: Equivalent = Equivalent("config set _ _");
    pub const SHUTDOWN: Equivalent = Equivalent("shutdown");
    /// For an operation that has no equivalent. Only a user without any restriction may run it.
    pub const UNKNOWN: Equivalent = Equivalent("unknown");
}

/// For a protocol whose own commands have Redis's names.
pub const fn like(words: &'static str) -> Equivalent {
    Equivalent(words)
}

/// Receives each thing that a request does, with its key or else an empty one.
pub type Visit<'a> = dyn FnMut(Equivalent, &[u8]) + 'a;

pub fn authorizer<'a>(instance: &'a Instance, client: &'a Client, counters: &'a Counters) -> Authorizer<'a> {
    Authorizer { table: &TABLE, instance, client, counters, place: Place::TopLevel }
}

pub fn allows(authorizer: Authorizer, Equivalent(words): Equivalent, key: &[u8]) -> bool {
    let args: SmallVec<[&[u8]; 4]> =
        words.split(' ').map(|word| if word == "KEY" { key } else { word.as_bytes() }).collect();
    let Some(row) = TABLE.resolve(&args).filter(|row| row.command.accepts(args.len())) else {
        authorizer.record(Reason::Command, words.as_bytes(), &authorizer.client.login.user_name());
        return false;
    };
    authorizer.check(Attempt { row, args: &args, database: Database::default() }).is_ok()
}
