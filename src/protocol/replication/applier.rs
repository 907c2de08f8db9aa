//! Applying a primary's stream. Each command or transaction is one request, and takes its own bytes into the backlog.

use std::sync::Arc;

use super::batch::{self, Batch, Command, Kind, Scanned};
use super::error::StreamError;
use crate::clients::Client;
use crate::commands::{SHORT_REPLY, Session, TABLE, apply_command, apply_transaction};
use crate::history::History;
use crate::instance::{Context, Instance};
use crate::keyspace::{Database, Executor, KeyHint};
use crate::memory::{Buffer, Swaps, set_quota_owner};
use crate::number::decimal;
use crate::stats::Counter;

/// The capacity that the input keeps after a long command.
const KEPT_INPUT: usize = 128 << 10;
/// Prefetching more keys would evict the first ones from the cache.
const MAX_PREFETCHED_KEYS: usize = 128;

pub struct Applier<'k> {
    /// The bytes that have arrived and are not yet a whole command or transaction.
    input: Vec<u8>,
    scanned: Scanned,
    spare_batch: Batch<'static>,
    state: State<'k>,
}

struct State<'k> {
    instance: &'k Instance,
    client: Arc<Client>,
    session: Session,
    replies: Buffer,
    keys: Vec<KeyHint>,
    history: History,
    /// Those since the start of the stream.
    swaps: Swaps,
    is_ack_requested: bool,
}

impl<'k> Applier<'k> {
    /// An applier for the stream that follows `history`.
    pub fn new(instance: &'k Instance, client: Arc<Client>, history: History) -> Applier<'k> {
        let (budget, session) =
            (instance.keyspace.budget(), Session { database: history.database, ..Session::default() });
        let (replies, swaps) = (Buffer::new(budget, 4 * SHORT_REPLY), Swaps::default());
        let state =
            State { instance, client, session, replies, keys: Vec::new(), history, swaps, is_ack_requested: false };
        Applier { input: Vec::new(), scanned: Scanned::default(), spare_batch: Batch::default(), state }
    }

    /// Where the commands that have been applied leave the data.
    pub fn history(&self) -> History {
        History { database: self.state.session.database, ..self.state.history }
    }

    /// Says which database the stream has selected where it starts.
    pub fn select(&mut self, database: Database) {
        self.state.session.database = database;
    }

    /// The present number of what was database `original` where the stream started.
    pub fn database_now(&self, original: Database) -> Database {
        self.state.swaps.current(original)
    }

    /// Whether the primary has asked for an acknowledgement since the last call.
    pub fn take_ack_request(&mut self) -> bool {
        std::mem::take(&mut self.state.is_ack_requested)
    }

    /// Applies all that is whole once `bytes` have arrived. `executor` must follow the primary. It waits for locks and
    /// for the disk until `is_stopping`.
    pub fn apply(
        &mut self,
        executor: &mut Executor<'k>,
        bytes: &[u8],
        is_stopping: &dyn Fn() -> bool,
    ) -> Result<(), StreamError> {
        if self.input.capacity() - self.input.len() < bytes.len() {
            // A long argument announces its length, and growing once saves copying it again and again.
            let announced = self.scanned.needs().saturating_sub(self.input.len());
            batch::grow(&mut self.input, announced + bytes.len().max(KEPT_INPUT / 2), executor)?;
        }
        self.input.extend_from_slice(bytes);
        set_quota_owner(self.state.client.id, 0);
        let (mut batch, mut applied) = (std::mem::take(&mut self.spare_batch), 0);
        while self.input.len() - applied >= self.scanned.needs() {
            let input = &self.input[applied..];
            batch.fill(input, &mut self.scanned, executor)?;
            let Some(last) = batch.commands.last() else { break };
            applied += last.end;
            executor.read_clock();
            executor.begin_batch();
            let outcome = self.state.apply_batch(executor, &batch, input, is_stopping);
            executor.end_batch();
            outcome?;
        }
        self.spare_batch = batch.recycled();
        if applied > 0 {
            self.input.drain(..applied);
            self.input.shrink_to(KEPT_INPUT);
        }
        Ok(())
    }
}

impl<'k> State<'k> {
    fn apply_batch(
        &mut self,
        executor: &mut Executor<'k>,
        batch: &Batch,
        input: &[u8],
        is_stopping: &dyn Fn() -> bool,
    ) -> Result<(), StreamError> {
        let key_of = |command: &Command| batch.get(command).1.get(1).copied().unwrap_or_default();
        let (keyspace, prefetched) = (&self.instance.keyspace, batch.commands.iter().take(MAX_PREFETCHED_KEYS));
        self.keys.clear();
        self.keys.extend(prefetched.map(|command| KeyHint::of(self.session.database, keyspace.key(key_of(command)))));
        executor.prefetch(&mut self.keys);
        let (mut first, mut start) = (0, 0);
        while let Some(command) = batch.commands.get(first) {
            let is_last = |later: &Command| command.kind != Kind::Multi || later.kind == Kind::Exec;
            let count = 1 + batch.commands[first..].iter().position(is_last).expect("a batch has whole transactions");
            let unit = &batch.commands[first..first + count];
            let bytes = &input[start..unit[count - 1].end];
            self.apply_unit(executor, (batch, unit), first, bytes, is_stopping)?;
            (first, start) = (first + count, start + bytes.len());
        }
        executor.counters().add(Counter::Requests, batch.commands.len() as u64);
        self.replies.clear();
        Ok(())
    }

    /// Applies one command, or one transaction with its `MULTI` and `EXEC`. It starts at index `first` of the batch.
    #[inline]
    fn apply_unit(
        &mut self,
        executor: &mut Executor<'k>,
        (batch, unit): (&Batch, &[Command]),
        first: usize,
        bytes: &[u8],
        is_stopping: &dyn Fn() -> bool,
    ) -> Result<(), StreamError> {
        let State { instance, client, session, replies, keys, .. } = self;
        let (data, mut failed) = (unit.iter().filter(|it| it.kind == Kind::Data).map(|it| batch.get(it)), 0);
        let outcome = executor.run_waiting(is_stopping, |txn| {
            let hinted = first + usize::from(unit.len() > 1);
            if hinted < keys.len() {
                txn.use_hint(keys, hinted);
            }
            let context = &mut Context { instance, txn, client, out: replies };
            match unit {
                [command] if command.kind == Kind::Data => apply_command(&TABLE, batch.get(command), session, context)?,
                _ => apply_transaction(&TABLE, data.clone(), &mut failed, session, context)?,
            }
            txn.commit_received(bytes, session.database);
            Ok(())
        });
        outcome.map_err(|error| StreamError::failed(data.clone().nth(failed).map_or(&[], |(_, args)| args), &error))?;
        self.history.offset += bytes.len() as u64;
        self.is_ack_requested |= unit.iter().any(|command| command.kind == Kind::AckRequest);
        data.filter(|(row, _)| row.command.name == "swapdb").for_each(|(_, args)| self.note_swap(args));
        Ok(())
    }

    #[cold]
    fn note_swap(&mut self, args: &[&[u8]]) {
        let [first, second] = [1, 2].map(|at| decimal::parse_canonical(args[at]).and_then(Database::new));
        first.zip(second).inspect(|&(first, second)| self.swaps.swap(first, second));
    }
}
