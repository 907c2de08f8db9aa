//! A replica's side of a full sync: replacing its data with the primary's dump.

use std::io::Read;

use super::failure::Failure;
use super::receiver::{Heartbeat, Receiver};
use super::spool::Spool;
use crate::history::{History, Lineage};
use crate::instance::Instance;
use crate::instance::replication::Link;
use crate::keyspace::{Database, Executor, KEYS_PROPERTY, STREAM_PROPERTY, Transaction};
use crate::load::{self, LoadError, Observer};
use crate::number::decimal;
use crate::protocol::replication::{Ack, Applier, Fault};

pub const END_MARK_LEN: usize = 40;

/// How the end of a dump can be told, besides by its own last opcode.
enum Framing {
    Length(u64),
    EndMark(Vec<u8>),
}

impl Framing {
    fn read(receiver: &mut Receiver) -> Result<Framing, Failure> {
        let line = receiver.line()?;
        let mark = line.strip_prefix(b"$EOF:").filter(|mark| mark.len() == END_MARK_LEN);
        let length = line.strip_prefix(b"$").and_then(decimal::parse_unsigned);
        let framing = mark.map(|mark| Framing::EndMark(mark.to_vec())).or(length.map(Framing::Length));
        Ok(framing.ok_or_else(|| format!("it began the full sync with: {}", line.escape_ascii()))?)
    }

    /// Reads a whole dump with `read`, and then what follows it.
    fn around<T>(
        &self,
        receiver: &mut Receiver,
        read: impl FnOnce(&mut Receiver) -> Result<T, LoadError>,
    ) -> Result<T, Failure> {
        let (start, mut end) = (receiver.consumed(), [0; END_MARK_LEN]);
        let result = read(receiver).map_err(|error| receiver.take_failure().map_or(error.into(), Failure::from))?;
        let is_whole = match self {
            Framing::Length(length) => receiver.consumed() - start == *length,
            Framing::EndMark(mark) => {
                receiver.read_exact(&mut end).map(|()| *mark == end).map_err(|error| error.to_string())?
            }
        };
        let cause = "the full sync is damaged: it does not end as it was announced to".into();
        is_whole.then_some(result).ok_or(Failure { fault: Some(Fault::Damaged), cause })
    }
}

/// One full sync, and the stream after it.
pub struct FullSync<'a, 'k> {
    pub instance: &'k Instance,
    pub link: &'k Link,
    pub executor: &'a mut Executor<'k>,
    pub receiver: &'a mut Receiver<'k>,
}

impl<'k> FullSync<'_, 'k> {
    /// Receives and loads the dump that stands at `history`. Returns the applier for what follows it.
    pub fn run(mut self, history: History) -> Result<Applier<'k>, Failure> {
        self.receiver.heartbeat = Heartbeat::Newline;
        let keyspace = &self.instance.keyspace;
        let has_data = self.executor.begin().total_keys() > 0 || keyspace.catalog_summary().bytes > 0;
        let has_copy = keyspace.backlog().lineage() != Lineage::PartialCopy && has_data;
        if let Some(tier) = keyspace.tier().filter(|_| has_copy) {
            let cannot_spool = |error| format!("cannot keep the full sync on disk: {error}");
            let spool = Spool::create(tier.log.files.volume.path(), history);
            spool.and_then(|spool| self.receiver.start_spooling(spool)).map_err(cannot_spool)?;
            let (link, framing) = (self.link, self.read_framing()?);
            let mut is_wanted = |_| if link.is_cancelled() { Err("it was cancelled".into()) } else { Ok(()) };
            let summary = framing.around(self.receiver, |source| load::check_dump(source, keyspace, &mut is_wanted))?;
            link.status().sync_total_keys = Some(summary.keys as u64);
            // Redis holds the stream back until it has an acknowledgement. This one promises nothing.
            self.receiver.send(&Ack { applied: 0, on_disk: None }.encode()).ok();
            self.receiver.rewind().map_err(cannot_spool)?;
        }
        self.load(history)
    }

    fn read_framing(&mut self) -> Result<Framing, Failure> {
        let framing = Framing::read(self.receiver)?;
        self.link.status().sync_total_bytes = if let Framing::Length(length) = framing { Some(length) } else { None };
        Ok(framing)
    }

    /// Replaces the data with the dump that the receiver is about to read.
    pub fn load(mut self, history: History) -> Result<Applier<'k>, Failure> {
        let outcome = self.replace_data(history);
        self.instance.replication.set_installing(false);
        if outcome.is_ok() || !self.instance.is_stopping() {
            self.receiver.spool.iter_mut().for_each(Spool::unlink);
        }
        if outcome.is_err()
            && !self.link.is_cancelled()
            && self.instance.keyspace.backlog().lineage() == Lineage::PartialCopy
        {
            // A part is of no use, and without it there is memory to answer clients.
            self.with_all_locked(Transaction::begin_full_sync).ok();
        }
        outcome
    }

    fn replace_data(&mut self, history: History) -> Result<Applier<'k>, Failure> {
        let (instance, is_spooled, framing) = (self.instance, self.receiver.spool.is_some(), self.read_framing()?);
        self.with_all_locked(|txn| txn.begin_full_sync().map(|()| instance.replication.set_installing(is_spooled)))?;
        let applier = Applier::new(instance, self.receiver.client().clone(), history);
        let mut loading = Loading { link: self.link, applier, failure: None };
        let loaded = framing.around(self.receiver, |source| load::load_dump(self.executor, source, &mut loading));
        loaded.map_err(|failure| loading.failure.take().unwrap_or(failure))?;
        instance.compile_libraries(self.executor).map_err(LoadError::in_libraries)?;
        let tier = instance.keyspace.tier();
        if tier.is_some_and(|tier| tier.is_lazy()) {
            self.executor.write_dirty().map_err(|error| error.cause())?;
        }
        self.with_all_locked(|txn| txn.end_full_sync(loading.applier.history()))?;
        // The spool is needed until the log is sure to have all that it had.
        let synced = tier.filter(|_| is_spooled).map_or(Ok(()), |tier| tier.log.sync());
        synced.map_err(|error| format!("cannot sync the log: {error}"))?;
        Ok(loading.applier)
    }

    fn with_all_locked(
        &mut self,
        act: impl Fn(&mut Transaction<'k>) -> crate::error::Result<()>,
    ) -> Result<(), String> {
        let outcome =
            self.executor.run_waiting(&|| self.link.is_cancelled(), |txn| txn.lock_all().and_then(|()| act(txn)));
        outcome.map_err(|error| error.cause())
    }
}

/// Follows the load, and applies the parts of the stream that a Larder sends between the keys.
struct Loading<'k> {
    link: &'k Link,
    applier: Applier<'k>,
    failure: Option<Failure>,
}

impl<'k> Observer<'k> for Loading<'k> {
    fn property(&mut self, executor: &mut Executor<'k>, name: &[u8], value: &[u8]) -> Result<(), String> {
        match name {
            b"repl-stream-db" => decimal::parse_unsigned(value)
                .and_then(Database::new)
                .into_iter()
                .for_each(|it| self.applier.select(it)),
            KEYS_PROPERTY => self.link.status().sync_total_keys = decimal::parse_unsigned(value),
            STREAM_PROPERTY => {
                self.failure =
                    self.applier.apply(executor, value, &|| self.link.is_cancelled()).err().map(Failure::from)
            }
            _ => {}
        }
        self.failure.as_ref().map_or(Ok(()), |failure| Err(failure.cause.clone()))
    }

    fn database(&self, in_dump: Database) -> Database {
        self.applier.database_now(in_dump)
    }

    fn progress(&mut self, _: &mut Executor<'k>, keys: usize) -> Result<(), String> {
        self.link.status().sync_keys = keys as u64;
        if self.link.is_cancelled() { Err("it was cancelled".into()) } else { Ok(()) }
    }
}
