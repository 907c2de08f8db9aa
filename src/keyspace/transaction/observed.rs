//! What memcached's commands tell `watch` and `stats detail`, beyond the changes that those learn of by themselves.
//!
//! A request may be retried, so it reports only after the last step that can fail.

use super::guard::Transaction;
use crate::keyspace::txn::watch_lines::{self, StoredValue};
use crate::stats::PrefixCounts;

impl Transaction<'_> {
    /// If this is false, the other methods here need not be called.
    #[inline(always)]
    pub fn is_observed(&self) -> bool {
        let keyspace = self.db.txn.keyspace;
        keyspace.channels().has_watchers() | keyspace.prefix_stats.is_on()
    }

    /// Runs `act`, whose changes watchers see under the name of memcached's `command`.
    pub fn as_memcached_command<T>(&mut self, command: &'static str, act: impl FnOnce(&mut Self) -> T) -> T {
        self.db.txn.scratch.memcached_command = Some(command);
        let result = act(self);
        self.db.txn.scratch.memcached_command = None;
        result
    }

    /// `len` is that of the value, if the key was found.
    #[cold]
    pub fn report_fetch(&mut self, key: &[u8], len: Option<usize>) {
        watch_lines::fetch(&mut self.db.txn, key, len);
        self.count_by_prefix(key, |counts| {
            counts.gets += 1;
            counts.hits += u64::from(len.is_some());
        });
    }

    /// Reports a store that has written no item, with memcached's word for its `status`.
    pub fn report_store(&mut self, key: &[u8], command: &str, status: &str, value: StoredValue) {
        watch_lines::store(&mut self.db.txn, key, command, status, value);
    }

    pub fn count_by_prefix(&self, key: &[u8], update: impl FnOnce(&mut PrefixCounts)) {
        self.db.txn.keyspace.prefix_stats.count(key, self.limits().memory, update);
    }
}
