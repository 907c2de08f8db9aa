//! A connection as the protocols see it, between runs and during one.

use std::sync::Arc;

use super::admission::Handshake;
use super::{Batched, Progress, protocol_for};
use crate::clients::Client;
use crate::keyspace::{Turns, Waiter};
use crate::memory::Buffer;
use crate::time::Instant;

/// Why a connection's requests stopped being run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StopReason {
    /// The next request needs at least this many bytes in all.
    Input(usize),
    /// It is others' turn.
    Yield,
    /// The next request needs memory that other clients hold.
    Share,
    /// The next request waits until the client is woken, or until this time.
    Wait(Instant),
    /// As `Wait`, but for the disk, so the request is still run if the client has closed its side.
    Disk(Instant),
    /// As `Disk`, but for another request to go first.
    Lock(Instant),
    Close,
    /// Its writes could not be logged, so their replies must never be sent.
    Abort,
}

pub struct ProtocolState {
    pub client: Arc<Client>,
    pub(super) protocol: Box<dyn Batched>,
    pub(super) admission: Handshake,
    progress: Progress,
    /// How much of a refused request is yet to come.
    skip: usize,
    /// The turns that its next request has had with a reader thread.
    pub(super) turns: Turns,
    /// Its next request's place in the queue for a lock.
    pub(super) waiter: Option<Waiter>,
    /// The outcome of its last run: why it stopped, how much input it used, and how much it put in the shared output.
    pub halt: StopReason,
    pub consumed: usize,
    pub replied: usize,
}

impl ProtocolState {
    pub fn new(client: Arc<Client>) -> ProtocolState {
        let protocol = protocol_for(client.connection.dialect);
        ProtocolState {
            admission: Handshake::new(client.connection.dialect),
            client,
            protocol,
            progress: Progress::default(),
            skip: 0,
            turns: Turns::default(),
            waiter: None,
            halt: StopReason::Input(1),
            consumed: 0,
            replied: 0,
        }
    }

    /// Call this once the client will run no more requests, if its connection stays open for the replies so far.
    pub fn leave(&mut self) {
        self.protocol.leave();
    }
}

/// A connection's part in one run.
pub struct BatchEntry<'a> {
    pub(super) conversation: &'a mut ProtocolState,
    pub(super) input: &'a [u8],
    /// Replies that it has yet to take. New ones must follow them instead of going to the shared output.
    pub(super) backlog: Option<&'a mut Buffer>,
    pub(super) cursor: Cursor,
    pub(super) halt: Option<StopReason>,
    pub(super) has_logged: bool,
}

/// How far a lane's input has been parsed.
#[derive(Clone, Copy)]
pub(super) struct Cursor {
    pub parsed: usize,
    pub progress: Progress,
}

impl<'a> BatchEntry<'a> {
    pub fn new(
        conversation: &'a mut ProtocolState,
        input: &'a [u8],
        backlog: Option<&'a mut Buffer>,
    ) -> BatchEntry<'a> {
        let skipped = conversation.skip.min(input.len());
        (conversation.consumed, conversation.replied) = (skipped, 0);
        BatchEntry {
            cursor: Cursor { parsed: skipped, progress: conversation.progress },
            conversation,
            input,
            backlog,
            halt: None,
            has_logged: false,
        }
    }

    /// Whether enough has arrived for the parser to look at the next request.
    pub(super) fn has_input(&self) -> bool {
        self.input.len().saturating_sub(self.cursor.parsed) >= self.cursor.progress.needs.max(1)
    }

    pub(super) fn conclude(&mut self) {
        let conversation = &mut *self.conversation;
        let is_used_up =
            self.halt.is_none() || self.halt == Some(StopReason::Yield) && conversation.consumed >= self.input.len();
        conversation.skip = conversation.skip.max(conversation.consumed).saturating_sub(self.input.len());
        conversation.consumed = conversation.consumed.min(self.input.len());
        conversation.progress = if self.halt.is_none() { self.cursor.progress } else { Progress::default() };
        conversation.halt =
            self.halt.filter(|_| !is_used_up).unwrap_or(StopReason::Input(conversation.progress.needs.max(1)));
    }
}
