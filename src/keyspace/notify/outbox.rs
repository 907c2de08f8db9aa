//! A request's messages to subscribers: those that it publishes, and the keyspace events of its change set.
//!
//! They wait in the outbox until the request ends, so nobody hears of half a transaction.

use std::fmt;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::clients::channels::{Channels, Subscriber, SubscriberTable};
use crate::clients::{Client, Feed, Message, PushKind, PushMessage, Topic, Watchers};
use crate::config::EventClasses;
use crate::error::{Error, Obstacle, Result};
use crate::keyspace::changes::{ChangeSet, Event};
use crate::memory::{Budget, BufferQuota, Database, Limits};
use crate::stats::{Counter, Counters};
use crate::time::Time;

const TOO_LONG: Error = Error::fixed("ERR a message may take at most 3/32 of 'maxmemory'");

/// How many entries an outbox keeps allocated between requests.
const KEPT_ENTRIES: usize = 256;

impl Limits {
    /// How many bytes of messages may wait for a subscriber whose socket is full.
    pub fn push_backlog(self) -> usize {
        self.clients_share() / 4
    }
}

struct Outgoing {
    recipient: Arc<Client>,
    push: PushMessage,
    /// True for an expiry or an eviction, which stands even if the request that came across it is rolled back.
    survives_rollback: bool,
}

pub struct Outbox<'k> {
    channels: &'k Channels,
    budget: &'k Arc<Budget>,
    counters: &'k Counters,
    outgoing: Vec<Outgoing>,
    /// The memory that the lines for watchers among those take.
    watch_bytes: usize,
}

impl<'k> Outbox<'k> {
    pub fn new(channels: &'k Channels, budget: &'k Arc<Budget>, counters: &'k Counters) -> Outbox<'k> {
        Outbox { channels, budget, counters, outgoing: Vec::new(), watch_bytes: 0 }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.outgoing.is_empty()
    }

    /// Adds a message, and returns how many subscribers will get it. On an error, none will.
    pub fn publish(&mut self, topic: Topic, channel: &[u8], payload: &[u8], classes: EventClasses) -> Result<usize> {
        let subscribers = self.channels.table();
        let recipients: SmallVec<[&Subscriber; 16]> = subscribers.recipients(topic, channel).collect();
        if recipients.is_empty() {
            return Ok(0);
        }
        let len = channel.len() + payload.len();
        if len > self.budget.limits().session_quota() {
            return Err(TOO_LONG);
        }
        let quota =
            self.acquire_quota(len + Message::OVERHEAD + recipients.len() * PushMessage::OVERHEAD, &subscribers)?;
        let mut message = Message::new(channel, payload, quota);
        if classes.contains(EventClasses::EVICTED) {
            message.use_eviction_reserve();
        }
        let message = Arc::new(message);
        self.outgoing.extend(recipients.iter().map(|Subscriber { client, subscription }| {
            let kind = PushKind::Subscription(Arc::clone(subscription));
            let push = PushMessage { kind, message: Arc::clone(&message) };
            Outgoing { recipient: Arc::clone(client), push, survives_rollback: false }
        }));
        Ok(recipients.len())
    }

    /// Adds a message that cannot wait for memory. Subscribers who would miss it are disconnected, so that they know.
    pub fn publish_or_disconnect(&mut self, topic: Topic, channel: &[u8], payload: &[u8], classes: EventClasses) {
        if self.publish(topic, channel, payload, classes).is_err() {
            let subscribers = self.channels.table();
            subscribers.recipients(topic, channel).for_each(|subscriber| self.disconnect(&subscriber.client));
        }
    }

    /// Adds a line of memcached's `watch`. A watcher that has no room for it loses it.
    pub fn publish_to_watchers(&mut self, feed: Feed, now: Time, fields: fmt::Arguments) {
        let watchers = Watchers { channels: self.channels, budget: self.budget };
        self.watch_bytes += watchers.prepare(feed, now, fields, self.watch_bytes, |client, push, is_report| {
            let survives_rollback = is_report || matches!(feed, Feed::Evictions);
            self.outgoing.push(Outgoing { recipient: Arc::clone(client), push, survives_rollback });
        });
    }

    /// Takes the keyspace events out of a change set, and adds their messages.
    #[inline]
    pub fn queue_events(&mut self, changes: &mut ChangeSet, classes: EventClasses) {
        changes.drain_events(|database, key, event| self.queue_event(database, key, event, classes));
    }

    #[cold]
    fn queue_event(&mut self, database: Database, key: &[u8], event: Event, classes: EventClasses) {
        let (name, mut digits, first) = (event.0.as_bytes(), itoa::Buffer::new(), self.outgoing.len());
        let number = digits.format(database.number()).as_bytes();
        let forms =
            [(EventClasses::KEYSPACE, "__keyspace@", key, name), (EventClasses::KEYEVENT, "__keyevent@", name, key)];
        for (_, prefix, subject, payload) in forms.into_iter().filter(|(form, ..)| classes.contains(*form)) {
            let mut channel = SmallVec::<[u8; 128]>::new();
            [prefix.as_bytes(), number, b"__:", subject].iter().for_each(|part| channel.extend_from_slice(part));
            self.publish_or_disconnect(Topic::Channel, &channel, payload, classes);
        }
        let survives_rollback = matches!(event, Event::EXPIRED | Event::EVICTED);
        self.outgoing[first..].iter_mut().for_each(|outgoing| outgoing.survives_rollback = survives_rollback);
    }

    /// A publisher may have to wait for other workers to catch up, but never for a subscriber to read.
    fn acquire_quota(&self, bytes: usize, subscribers: &SubscriberTable) -> Result<BufferQuota> {
        while self.budget.client_bytes() + bytes > self.budget.limits().max_quota() {
            let clients = subscribers.all_subscribers().map(|subscriber| &subscriber.client);
            let slowest = clients.filter(|client| client.is_behind()).max_by_key(|client| client.push_queue.bytes());
            self.disconnect(slowest.ok_or(Obstacle::ClientsShare)?);
        }
        let mut quota = BufferQuota::new(self.budget);
        if let Err(error) = quota.acquire(bytes).map(drop)
            && !quota.force_acquire(bytes)
        {
            return Err(error);
        }
        quota.yield_priority();
        Ok(quota)
    }

    fn disconnect(&self, client: &Client) {
        if !client.is_killed() {
            client.kill();
            self.counters.add(Counter::ConnectionsShed, 1);
            tracing::warn!("dropped the subscriber at {}: no memory is left for its messages", client.connection.peer);
        }
    }

    pub fn roll_back(&mut self) {
        self.outgoing.retain(|outgoing| outgoing.survives_rollback);
        self.watch_bytes = 0;
    }

    /// Moves the messages to their subscribers. Doing that with the shards held keeps the events of a key in order.
    #[inline]
    pub fn deliver(&mut self) {
        if !self.is_empty() {
            self.deliver_all();
        }
    }

    #[cold]
    fn deliver_all(&mut self) {
        let mut outgoing = std::mem::take(&mut self.outgoing);
        for Outgoing { recipient: client, push, .. } in outgoing.drain(..) {
            if client.is_behind() && client.push_queue.bytes() > self.budget.limits().push_backlog() {
                self.disconnect(&client);
            } else if !client.is_killed() {
                client.push_queue.push(push);
                client.wake();
            }
        }
        outgoing.shrink_to(KEPT_ENTRIES);
        (self.outgoing, self.watch_bytes) = (outgoing, 0);
    }
}
