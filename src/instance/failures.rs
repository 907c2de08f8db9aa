//! Counts the failed requests of every protocol, and logs those that were refused for lack of memory.

use super::Instance;
use crate::clients::{Client, Dialect};
use crate::error::Error;
use crate::keyspace::Db;
use crate::stats::{Counter, ErrorCode, MemoryRefusals};

impl Instance {
    /// Counts an error that is final, whether or not its client gets to read it.
    #[cold]
    pub fn count_error(&self, error: &Error, client: &Client, db: &Db) {
        self.stats.count_error(db.counters(), ErrorCode::of_reply(error.to_string().as_bytes()));
        if error.is_out_of_memory() {
            self.count_memory_refusal(error, client, db);
        }
    }

    /// Counts a write that too few replicas have acknowledged, and the `error` that replaces its reply.
    pub fn count_unconfirmed(&self, error: &Error, db: &Db) {
        db.counters().add(Counter::UnconfirmedWrites, 1);
        self.stats.count_error(db.counters(), ErrorCode::of_reply(error.to_string().as_bytes()));
    }

    /// Counts and logs a refusal for lack of memory. `count_error` includes this.
    pub fn count_memory_refusal(&self, error: &Error, client: &Client, db: &Db) {
        db.counters().add(MemoryRefusals(client.connection.dialect as usize), 1);
        if self.refusal_log.take(db.instant()).is_some() {
            let since_start = |dialect| self.stats.since_start(MemoryRefusals(dialect as usize));
            let (total, advice) = (Dialect::ALL.map(since_start).iter().sum::<u64>(), self.advice_on(error));
            let (protocol, peer) = (client.connection.dialect.name(), &client.connection.peer);
            tracing::warn!(
                "out of memory: refused a {protocol} request from {peer} ({total} since the start). {advice}"
            );
        }
    }

    pub fn memory_refusals(&self, dialect: Dialect) -> u64 {
        self.stats.total(MemoryRefusals(dialect as usize))
    }

    fn advice_on(&self, error: &Error) -> String {
        let settings = self.settings();
        let (limit, policy) = (settings.maxmemory, settings.maxmemory_policy.name());
        match (error, settings.max_items) {
            (Error::OverCapacity(cause), _) => format!("{cause} Raise maxmemory ({limit})"),
            (_, 0) => format!("Raise maxmemory ({limit}), delete keys, or change maxmemory-policy ({policy})"),
            (_, items) => format!(
                "Raise maxmemory ({limit}) or max-items ({items}), delete keys, or change maxmemory-policy ({policy})"
            ),
        }
    }
}
