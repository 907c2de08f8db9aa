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

    /// Returns `None` if Redis has no such call.
    fn with_attempt<T>(self, key: &[u8], act: impl FnOnce(Attempt) -> T) -> Option<T> {
        let args: SmallVec<[&[u8]; 4]> =
            self.0.split(' ').map(|word| if word == "KEY" { key } else { word.as_bytes() }).collect();
        let row = TABLE.resolve(&args).filter(|row| row.command.accepts(args.len()))?;
        Some(act(Attempt { row, args: &args, database: Database::default() }))
    }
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

/// Logs and counts a denial.
pub fn allows(authorizer: Authorizer, equivalent: Equivalent, key: &[u8]) -> bool {
    equivalent.with_attempt(key, |attempt| authorizer.check(attempt).is_ok()).unwrap_or_else(|| {
        authorizer.record(Reason::Command, equivalent.0.as_bytes(), &authorizer.client.login.user_name());
        false
    })
}

/// Whether a request may have a side effect that amounts to `equivalent`. If not, it runs without that, and is no denial.
pub fn allows_side_effect(client: &Client, equivalent: Equivalent, key: &[u8]) -> bool {
    let is_allowed = |attempt: Attempt| attempt.check_client(client).is_ok();
    client.login.is_unrestricted()
        || client.is_authenticated() && equivalent.with_attempt(key, is_allowed) == Some(true)
}
