//! The hooks through which the caller of a load follows it, steers it and stops it.

use crate::error::Result;
use crate::keyspace::{Database, Executor, Transaction};

/// An error from any method ends the load.
pub trait Observer<'k> {
    /// Gets each property but `larder-flags`, once all keys before it are stored. No lock is held.
    fn property(&mut self, _executor: &mut Executor<'k>, _name: &[u8], _value: &[u8]) -> Result<(), String> {
        Ok(())
    }

    /// The database in which a key is stored. The answer may change only in `property`.
    fn database(&self, in_dump: Database) -> Database {
        in_dump
    }

    /// Called in every transaction, after its key is locked and before it changes anything.
    fn admit(&mut self, _txn: &mut Transaction) -> Result<()> {
        Ok(())
    }

    /// Called with no lock held, after each batch, for every 32 kB of input, and each millisecond while a write waits.
    fn progress(&mut self, _executor: &mut Executor<'k>, _keys: usize) -> Result<(), String> {
        Ok(())
    }
}

/// For a load that nobody follows.
impl Observer<'_> for () {}
