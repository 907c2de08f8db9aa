//! Parsing a primary's stream, a batch of commands at a time. A batch never ends inside a transaction.

use std::ops::Range;

use super::error::StreamError;
use crate::commands::{Replicated, Row, TABLE, is_replicable};
use crate::error::Purpose;
use crate::keyspace::Executor;
use crate::protocol::request::{Parsed, Progress};
use crate::protocol::resp::parser::{self, RespKind};
use crate::protocol::window::recycle;

/// Enough commands to overlap their cache misses.
const COMMANDS_PER_BATCH: usize = 32;
const BASE_WORDS: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Data,
    Multi,
    Exec,
    /// `REPLCONF`, with which the primary asks for an acknowledgement.
    AckRequest,
}

pub struct Command {
    pub kind: Kind,
    pub row: &'static Row,
    words: Range<usize>,
    /// Where the command ends in the input.
    pub end: usize,
}

/// How far the input after the last batch has been looked at, so that a long command or transaction is scanned once.
#[derive(Clone, Copy, Default)]
pub struct Scanned {
    /// The length of the whole commands of a transaction whose `EXEC` has not arrived.
    transaction: usize,
    progress: Progress,
}

impl Scanned {
    /// How long the input has to be before there is any use in looking again.
    pub fn needs(self) -> usize {
        self.transaction + self.progress.needs.max(1)
    }
}

#[derive(Default)]
pub struct Batch<'a> {
    pub commands: Vec<Command>,
    words: Vec<&'a [u8]>,
}

impl<'a> Batch<'a> {
    /// Empties the batch, and keeps its allocations for other input.
    pub fn recycled<'b>(mut self) -> Batch<'b> {
        self.clear();
        Batch { commands: self.commands, words: recycle(self.words) }
    }

    fn clear(&mut self) {
        self.commands.clear();
        self.words.clear();
        self.commands.shrink_to(BASE_WORDS / 4);
        self.words.shrink_to(BASE_WORDS);
    }

    #[inline]
    pub fn get(&self, command: &Command) -> Replicated<'_> {
        (command.row, &self.words[command.words.clone()])
    }

    /// Replaces the batch with the next one in `input`, which is empty if more has to arrive first. An error is left
    /// for the next call if there are commands before it.
    pub fn fill(&mut self, input: &'a [u8], scanned: &mut Scanned, executor: &mut Executor) -> Result<(), StreamError> {
        self.clear();
        while scanned.transaction > 0 {
            let command = self.parse(input, scanned.transaction, &mut scanned.progress, executor)?;
            self.clear();
            match command {
                None => return Ok(()),
                Some(command) => scanned.transaction = if command.kind == Kind::Exec { 0 } else { command.end },
            }
        }
        // `whole` counts the commands up to the last place outside a transaction.
        let (mut offset, mut whole) = (0, 0);
        while whole < COMMANDS_PER_BATCH {
            let is_open = whole < self.commands.len();
            let parsed = self.parse(input, offset, &mut scanned.progress, executor).and_then(|command| {
                match command.as_ref().map(|command| command.kind) {
                    Some(Kind::Multi) if is_open => Err(StreamError::damaged("a transaction is inside another")),
                    Some(Kind::Exec) if !is_open => Err(StreamError::damaged("a transaction has no start")),
                    _ => Ok(command),
                }
            });
            let command = match parsed {
                Ok(Some(command)) => command,
                _ if whole > 0 => {
                    *scanned = Scanned::default();
                    break;
                }
                Ok(None) => {
                    scanned.transaction = offset;
                    break;
                }
                Err(error) => return Err(error),
            };
            let closes = command.kind == Kind::Exec || !is_open && command.kind != Kind::Multi;
            offset = command.end;
            grow(&mut self.commands, 1, executor)?;
            self.commands.push(command);
            whole = if closes { self.commands.len() } else { whole };
        }
        self.commands.truncate(whole);
        Ok(())
    }

    /// Parses the command at `offset`, unless some of it has yet to arrive.
    #[inline]
    fn parse(
        &mut self,
        input: &'a [u8],
        offset: usize,
        progress: &mut Progress,
        executor: &mut Executor,
    ) -> Result<Option<Command>, StreamError> {
        let (first, rest) = (self.words.len(), &input[offset..]);
        match rest.first() {
            None => return Ok(None),
            Some(b'*') => {}
            Some(byte) => {
                return Err(StreamError::damaged(&format!("a command starts with '{}'", byte.escape_ascii())));
            }
        }
        let frame = loop {
            match parser::parse(rest, &mut self.words, std::mem::take(progress), executor.limits()) {
                Parsed::Complete(frame) => break frame,
                Parsed::NeedsWords(count) => grow(&mut self.words, count, executor)?,
                Parsed::Incomplete(reached) => {
                    *progress = reached;
                    self.words.truncate(first);
                    return Ok(None);
                }
            }
        };
        let args = &self.words[first..];
        let is_terminated =
            |word: &&[u8]| rest[word.as_ptr().addr() - rest.as_ptr().addr() + word.len()..].starts_with(b"\r\n");
        if [RespKind::TooLong, RespKind::TooMany].iter().any(|&kind| kind as u32 == frame.code) {
            return Err(StreamError::too_large("the primary sent a command that is longer than its maxmemory allows"));
        } else if frame.code != RespKind::Array as u32 || !args.iter().all(is_terminated) {
            return Err(StreamError::damaged("a command has a wrong length"));
        }
        let row = TABLE.resolve(args).filter(|row| row.command.accepts(args.len()));
        let (row, kind) = match row {
            Some(row) if is_replicable(row) => (row, Kind::Data),
            Some(row) if row.command.name == "multi" => (row, Kind::Multi),
            Some(row) if row.command.name == "exec" => (row, Kind::Exec),
            Some(row) if row.command.name == "replconf" => (row, Kind::AckRequest),
            _ => return Err(StreamError::unsupported(args)),
        };
        Ok(Some(Command { kind, row, words: first..self.words.len(), end: offset + frame.len }))
    }
}

/// Makes room in `list` for `more` elements, and in the budget for that.
#[inline]
pub fn grow<T>(list: &mut Vec<T>, more: usize, executor: &mut Executor) -> Result<(), StreamError> {
    if list.capacity() - list.len() >= more {
        return Ok(());
    }
    let (budget, capacity) = (executor.budget(), (list.len() + more).max(list.len() / 4 * 5).max(COMMANDS_PER_BATCH));
    let bytes = capacity * size_of::<T>();
    // A small list comes out of the margin. A large one is copied as it grows, so all of it has to fit beside the old.
    let is_small = bytes <= budget.limits().worker_buffer() && budget.fits_in_margin(bytes);
    let reserve = |_: &mut _| Ok(budget.reserve(bytes, Purpose::Serving).map(drop)?);
    if !is_small && (bytes > budget.limits().memory / 3 || executor.run_waiting(&|| false, reserve).is_err()) {
        return Err(StreamError::too_large("it has no memory for a command or a transaction of the primary's"));
    }
    list.reserve_exact(capacity - list.len());
    Ok(())
}
