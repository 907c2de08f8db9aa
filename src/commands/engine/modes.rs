//! The states in which a connection does not simply run a command and send its reply.

use super::blocking::Blocked;
use super::call::Caller;
use super::reply::Version;
use super::table::TABLE;
use crate::clients::channels::Subscriptions;
use crate::clients::{Client, Topic};
use crate::commands::prelude::*;
use crate::commands::session::transactions::Transaction;

/// What `CLIENT REPLY` has asked for.
#[derive(Clone, Copy, Default, PartialEq)]
enum Replies {
    #[default]
    On,
    Off,
    SkipNext,
    SkipThis,
}

/// Dropping this undoes all that the connection had joined, so closing and `RESET` need no other cleanup.
#[derive(Default)]
pub struct Modes {
    pub blocked: Option<Box<Blocked>>,
    pub subscriptions: Option<Box<Subscriptions>>,
    pub transaction: Transaction,
    replies: Replies,
}

impl Modes {
    #[inline]
    pub fn are_plain(&self) -> bool {
        self.blocked.is_none()
            & self.subscriptions.is_none()
            & !self.transaction.is_open()
            & (self.replies == Replies::On)
    }

    /// Notes that a request has failed for good, and tells what its client should hear, if anything.
    pub fn fail(&mut self, error: &Error, client: &Client) -> Option<Error> {
        self.blocked = None;
        let mut error = error.clone();
        if self.transaction.is_open() && TABLE.last_run_by(client).is_some_and(|row| row.command.name == "exec") {
            self.transaction.close();
            let text = error.to_string();
            let reason = text.strip_prefix("ERR ").unwrap_or(&text);
            error = format!("EXECABORT Transaction discarded because of: {reason}").into();
        }
        self.transaction.doom();
        self.begin_request();
        self.end_request().then_some(error)
    }

    #[inline]
    fn begin_request(&mut self) {
        if self.replies == Replies::SkipNext {
            self.replies = Replies::SkipThis;
        }
    }

    /// Tells whether the reply is wanted.
    #[inline]
    fn end_request(&mut self) -> bool {
        let replies = self.replies;
        if replies == Replies::SkipThis {
            self.replies = Replies::On;
        }
        replies == Replies::On
    }
}

impl Call<'_, '_> {
    /// Runs a command for a connection whose modes are not plain.
    #[inline(never)]
    pub fn run_in_mode(&mut self, row: &Row) -> Outcome {
        let start = self.reply.mark();
        self.session.modes.begin_request();
        if self.session.modes.subscriptions.is_some() {
            self.check_for_subscriber(row.command)?;
        }
        if self.session.modes.transaction.is_open() && !row.command.flags.contains(Flags::UNQUEUED) {
            self.enqueue(row)?;
        } else if self.session.modes.blocked.is_some() {
            self.resume(row)?;
        } else {
            self.run(row, Caller::Client)?;
        }
        if !self.session.modes.end_request() && !changes_subscriptions(row.command) {
            self.reply.take_back(start);
        }
        Ok(())
    }

    /// In RESP2 a message looks like a reply, so a subscriber may send only what cannot be mistaken for one.
    pub fn is_confined_to_pubsub(&self) -> bool {
        self.session.version == Version::Resp2 && self.client.status.is_subscriber()
    }

    fn check_for_subscriber(&self, command: &Command) -> Outcome {
        let name = command.name;
        if self.is_confined_to_pubsub() && !changes_subscriptions(command) && !matches!(name, "ping" | "quit" | "reset")
        {
            let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
            return Err(format!("ERR Can't execute '{name}': only {allowed} are allowed in this context").into());
        }
        if self.client.status.subscriptions(Topic::Monitor) > 0 && (command.may_write() || command.flags.contains(READ))
        {
            return Err(Error::fixed("ERR Replica can't interact with the keyspace"));
        }
        Ok(())
    }
}

fn changes_subscriptions(command: &Command) -> bool {
    command.flags.contains(Flags::PUBSUB | Flags::NOSCRIPT)
}

pub fn client_reply(call: &mut Call) -> Outcome {
    let (mode, replies) = (call.args[2], &mut call.session.modes.replies);
    *replies = match *replies {
        _ if is(mode, "on") => Replies::On,
        _ if is(mode, "off") => Replies::Off,
        _ if !is(mode, "skip") => return Err(SYNTAX),
        Replies::Off => Replies::Off,
        _ => Replies::SkipNext,
    };
    // An element of a transaction's reply cannot be left out.
    if *replies == Replies::On || call.db.is_nested() { call.reply.ok() } else { Ok(()) }
}
