//! What the handler of a data command is given.

use std::sync::Arc;

use super::arguments::wrong_arity;
use super::permissions::Attempt;
use super::reply::Reply;
use super::session::Session;
use super::table::Row;
use crate::clients::Client;
use crate::config::DumpTarget;
use crate::error::Result;
use crate::instance::Instance;
use crate::keyspace::Db;

/// A running command, with its keys locked. The private fields keep its handler from the connection and the server.
pub struct Call<'a, 'k> {
    /// The command's name, and then its arguments.
    pub args: &'a [&'a [u8]],
    pub db: &'a mut Db<'k>,
    pub reply: Reply<'a>,
    pub(super) row: &'a Row,
    pub(super) session: &'a mut Session,
    pub(super) client: &'a Arc<Client>,
    pub(super) instance: &'k Instance,
}

impl<'a> Call<'a, '_> {
    /// The command's name in lower case, as error messages give it.
    pub fn name(&self) -> &'static str {
        self.row.command.name
    }

    /// The arguments from `first` on, which must come in pairs.
    pub fn pairs_from(&self, first: usize) -> Result<&'a [[&'a [u8]; 2]]> {
        match self.args[first..].as_chunks() {
            (pairs, []) => Ok(pairs),
            _ => Err(wrong_arity(self.name())),
        }
    }

    pub fn is_in_script(&self) -> bool {
        self.session.is_in_script
    }

    /// Whether the user's rules let this call read keys that it does not name.
    pub fn may_read_any_key(&self) -> bool {
        Attempt { row: self.row, args: self.args, database: self.session.database }.may_read_any_key(self.client)
    }

    pub fn dump_target(&self) -> DumpTarget {
        self.instance.settings().dump_target
    }

    /// `stream-idmp-duration` and `stream-idmp-maxsize`.
    pub fn stream_idmp_defaults(&self) -> (usize, usize) {
        let settings = self.instance.settings();
        (settings.stream_idmp_duration, settings.stream_idmp_maxsize)
    }

    /// About how often a key was used of late, if it is among the busiest. Otherwise it is 0.
    pub fn sampled_uses(&self, key: &[u8]) -> u64 {
        self.instance
            .stats
            .key_uses(self.instance.keyspace.key(key).hash.in_database(self.db.database()), self.db.now())
    }

    /// Picks a key at random. If the command has to wait for the disk and run again, it gets the same key.
    pub fn random_key(&mut self) -> Result<Option<Vec<u8>>> {
        self.db.random_key(&mut self.session.random_key_seed)
    }
}
