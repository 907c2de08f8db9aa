//! Sending messages to subscribers, keyspace notifications among them.
//!
//! A request's messages wait in its worker's outbox until it ends, so nobody hears of half a transaction. They leave the
//! server as part of the subscriber's replies.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::db::Db;
use super::observers::Change;
use super::write::Event;
use super::{Database, ShardId};
use crate::clients::channels::{Subscriber, SubscriberTable};
use crate::clients::{Client, Message, PushMessage, Topic};
use crate::config::EventClasses;
use crate::error::{Error, Obstacle, Result};
use crate::memory::{BufferQuota, ItemRef, Limits};
use crate::stats::Counter;
use crate::values::Kind;

const TOO_LONG: Error = Error::fixed("ERR a message may take at most 3/32 of 'maxmemory'");

/// What a worker's outbox keeps room for between requests.
const KEPT_LETTERS: usize = 256;

/// A letter that waits for its request to end.
pub(super) struct Mail {
    recipient: Arc<Client>,
    letter: PushMessage,
    /// News of an expiry or an eviction, which is no part of the request that came across it.
    pub survives_rollback: bool,
}

impl Limits {
    /// How far a subscriber may fall behind once its socket is full.
    pub(super) fn mail(self) -> usize {
        self.clients_share() / 4
    }
}

impl Event {
    /// Whether it concerns a stream's groups or counters and none of its entries.
    pub(super) fn is_bookkeeping(self, kind: Kind) -> bool {
        kind == Kind::Stream && (self == Event::UNNAMED || self.0 == "xsetid" || self.0.starts_with("xgroup-"))
    }

    fn class(self, kind: Kind) -> EventClasses {
        match (self.0, kind) {
            ("", _) => EventClasses::empty(),
            ("expired", _) => EventClasses::EXPIRED,
            ("evicted", _) => EventClasses::EVICTED,
            ("del" | "expire" | "persist" | "restore", _) => EventClasses::GENERIC,
            ("rename_from" | "rename_to" | "move_from" | "move_to" | "copy_to", _) => EventClasses::GENERIC,
            (_, Kind::String) => EventClasses::STRING,
            (_, Kind::Hash) => EventClasses::HASH,
            (_, Kind::List) => EventClasses::LIST,
            (_, Kind::Set) => EventClasses::SET,
            (_, Kind::SortedSet) => EventClasses::SORTED_SET,
            (_, Kind::Stream) => EventClasses::STREAM,
        }
    }
}

impl Db<'_> {
    /// Returns how many will get the message. On an error, none will.
    pub fn publish(&mut self, topic: Topic, channel: &[u8], payload: &[u8]) -> Result<usize> {
        let directory = self.keyspace.channels.table();
        let recipients: SmallVec<[&Subscriber; 16]> = directory.recipients(topic, channel).collect();
        if recipients.is_empty() {
            return Ok(0);
        }
        let len = channel.len() + payload.len();
        if len > self.limits().session_quota() {
            return Err(TOO_LONG);
        }
        let loan =
            self.borrow_for_mail(len + Message::OVERHEAD + recipients.len() * PushMessage::OVERHEAD, &directory)?;
        let mut message = Message::new(channel, payload, loan);
        if self.notified().contains(EventClasses::EVICTED) {
            message.use_eviction_reserve();
        }
        let message = Arc::new(message);
        self.outbox.extend(recipients.iter().map(|Subscriber { client, subscription }| {
            let letter = PushMessage { subscription: Arc::clone(subscription), message: Arc::clone(&message) };
            Mail { recipient: Arc::clone(client), letter, survives_rollback: false }
        }));
        Ok(recipients.len())
    }

    /// For a message that cannot wait for memory. Those who would miss it are dropped, so that they know.
    pub fn publish_or_drop(&mut self, topic: Topic, channel: &[u8], payload: &[u8]) {
        if self.publish(topic, channel, payload).is_err() {
            let directory = self.keyspace.channels.table();
            directory.recipients(topic, channel).for_each(|subscriber| self.drop_subscriber(&subscriber.client));
        }
    }

    /// A publisher may have to wait for other workers to catch up, but never for a subscriber to read.
    fn borrow_for_mail(&self, bytes: usize, directory: &SubscriberTable) -> Result<BufferQuota> {
        while self.budget().client_bytes() + bytes > self.limits().max_quota() {
            let clients = directory.all_subscribers().map(|subscriber| &subscriber.client);
            let slowest = clients.filter(|client| client.is_behind()).max_by_key(|client| client.push_queue.bytes());
            self.drop_subscriber(slowest.ok_or(Obstacle::ClientsShare)?);
        }
        let mut loan = BufferQuota::new(self.budget());
        if let Err(error) = loan.acquire(bytes).map(drop)
            && !loan.force_acquire(bytes)
        {
            return Err(error);
        }
        loan.yield_priority();
        Ok(loan)
    }

    fn drop_subscriber(&self, client: &Client) {
        if !client.is_killed() {
            client.kill();
            self.counters.add(Counter::ConnectionsShed, 1);
            tracing::warn!("dropped the subscriber at {}: no memory is left for its messages", client.connection.peer);
        }
    }

    /// Part of ending a request. With its shards still held, the messages about a key stay in order.
    #[inline]
    pub(super) fn post(&mut self) {
        if !self.outbox.is_empty() {
            self.empty_outbox();
        }
    }

    #[cold]
    fn empty_outbox(&mut self) {
        let mut outbox = std::mem::take(&mut self.outbox);
        for Mail { recipient: client, letter, .. } in outbox.drain(..) {
            if client.is_behind() && client.push_queue.bytes() > self.limits().mail() {
                self.drop_subscriber(&client);
            } else if !client.is_killed() {
                client.push_queue.push(letter);
                client.wake();
            }
        }
        outbox.shrink_to(KEPT_LETTERS);
        self.outbox = outbox;
    }

    /// What `notify-keyspace-events` asks for.
    #[inline]
    pub(super) fn notified(&self) -> EventClasses {
        EventClasses::from_bits_retain(self.keyspace.notified.load(Relaxed))
    }

    /// Tells a change to those who watch, wait for or subscribe to it.
    #[cold]
    pub(super) fn spread(&mut self, shard: ShardId, subject: ItemRef, event: Event) {
        let kind = self.store(shard).item(subject.address).kind();
        let (is_requested, first_letter) = (!matches!(event, Event::EXPIRED | Event::EVICTED), self.outbox.len());
        if self.keyspace.observers.any_in(shard) {
            let change = Change::new(subject, kind, event);
            if !(is_requested && self.can_undo()) {
                self.tell_observers(change);
            } else if self.keyspace.observers.any_of(shard, subject) {
                self.undo.changes.insert(change);
            }
        }
        self.notify_of(subject, event.class(kind), event);
        self.outbox[first_letter..].iter_mut().for_each(|mail| mail.survives_rollback = !is_requested);
    }

    #[inline]
    pub(super) fn notify_of(&mut self, subject: ItemRef, class: EventClasses, event: Event) {
        if self.notified().intersects(class) {
            let store = self.store(self.keyspace.shard_of(subject.hash));
            let key = SmallVec::<[u8; 128]>::from_slice(store.item(subject.address).key());
            self.notify(subject.database, &key, event);
        }
    }

    /// For a single write that Redis reports as two events: call this with the second.
    #[inline]
    pub fn notify_also(&mut self, key: &[u8], event: Event) -> Result<()> {
        if !self.notified().is_empty()
            && let Some(entry) = self.peek(key)?
            && event.class(entry.kind()).intersects(self.notified())
        {
            self.notify(self.database, key, event);
        }
        Ok(())
    }

    #[cold]
    pub(super) fn notify(&mut self, database: Database, key: &[u8], Event(name): Event) {
        let (name, mut digits) = (name.as_bytes(), itoa::Buffer::new());
        let number = digits.format(database.number()).as_bytes();
        let forms =
            [(EventClasses::KEYSPACE, "__keyspace@", key, name), (EventClasses::KEYEVENT, "__keyevent@", name, key)];
        for (form, prefix, subject, payload) in forms {
            if self.notified().contains(form) {
                let mut channel = SmallVec::<[u8; 128]>::new();
                [prefix.as_bytes(), number, b"__:", subject].iter().for_each(|part| channel.extend_from_slice(part));
                self.publish_or_drop(Topic::Channel, &channel, payload);
            }
        }
    }
}
