//! The pub/sub subscriptions: one table for the server, and each client's own list.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::{RwLock, RwLockReadGuard};

use super::feed::{Feed, WatchCounts};
use super::{Client, SessionQuota, Subscription, Topic};
use crate::error::Result;
use crate::glob::Matcher;
use crate::memory::max_allocation_size;

/// The bytes that a subscription takes, with its entries in the table and in its client's list.
const SUBSCRIPTION_COST: usize = 288;

pub struct Subscriber {
    pub client: Arc<Client>,
    pub subscription: Arc<Subscription>,
}

/// For each topic and name, the subscribers in the order of their ids.
#[derive(Default)]
pub struct SubscriberTable([BTreeMap<Arc<[u8]>, Vec<Subscriber>>; Topic::ALL.len()]);

impl SubscriberTable {
    pub fn names(&self, topic: Topic) -> impl ExactSizeIterator<Item = &[u8]> {
        self.0[topic as usize].keys().map(|name| &**name)
    }

    pub fn subscribers(&self, topic: Topic, name: &[u8]) -> &[Subscriber] {
        self.0[topic as usize].get(name).map_or(&[], Vec::as_slice)
    }

    /// The subscribers of `channel` and, for an ordinary channel, those of the patterns that match it.
    pub fn recipients(&self, topic: Topic, channel: &[u8]) -> impl Iterator<Item = &Subscriber> {
        let patterns = (topic == Topic::Channel).then_some(&self.0[Topic::Pattern as usize]).into_iter().flatten();
        // A pattern that is too costly to match counts as no match, so one subscriber cannot make publishing fail.
        let mut matcher = Matcher::for_name(channel);
        let matching = patterns.filter(move |(pattern, _)| matcher.matches(pattern, channel) == Ok(true));
        self.subscribers(topic, channel).iter().chain(matching.flat_map(|(_, subscribers)| subscribers))
    }

    pub fn all_subscribers(&self) -> impl Iterator<Item = &Subscriber> {
        self.0.iter().flat_map(BTreeMap::values).flatten()
    }

    fn add(&mut self, client: &Arc<Client>, subscription: &Arc<Subscription>) {
        let of_topic = &mut self.0[subscription.topic as usize];
        let subscribers = of_topic.entry(Arc::clone(&subscription.name)).or_default();
        let position = subscribers.partition_point(|other| other.client.id < client.id);
        subscribers.insert(position, Subscriber { client: Arc::clone(client), subscription: Arc::clone(subscription) });
    }

    fn remove(&mut self, client: &Client, subscription: &Subscription) {
        let of_topic = &mut self.0[subscription.topic as usize];
        let Some(subscribers) = of_topic.get_mut(&subscription.name) else { return };
        subscribers.remove(subscribers.partition_point(|other| other.client.id < client.id));
        if subscribers.is_empty() {
            of_topic.remove(&subscription.name);
        } else if subscribers.len() < subscribers.capacity() / 4 {
            subscribers.shrink_to_fit();
        }
    }
}

#[derive(Default)]
pub struct Channels {
    table: CachePadded<RwLock<SubscriberTable>>,
    has_monitors: AtomicBool,
    /// A bit for each `Feed` that has a subscriber.
    watched_feeds: AtomicU8,
    pub watch_counts: CachePadded<WatchCounts>,
}

impl Channels {
    /// Do not lock a shard while holding this guard.
    pub fn table(&self) -> RwLockReadGuard<'_, SubscriberTable> {
        self.table.read()
    }

    #[inline]
    pub fn has_monitors(&self) -> bool {
        self.has_monitors.load(Relaxed)
    }

    #[inline(always)]
    pub fn has_watchers(&self) -> bool {
        self.watched_feeds.load(Relaxed) != 0
    }

    pub fn is_watched(&self, feed: Feed) -> bool {
        self.watched_feeds.load(Relaxed) & feed.bit() != 0
    }

    fn change(&self, act: impl FnOnce(&mut SubscriberTable)) {
        let mut table = self.table.write();
        act(&mut table);
        let is_monitored = |channel: &[u8]| !table.subscribers(Topic::Monitor, channel).is_empty();
        let feeds = Feed::ALL.into_iter().filter(|feed| is_monitored(feed.channel())).map(Feed::bit).sum();
        if feeds != self.watched_feeds.load(Relaxed) {
            self.watched_feeds.store(feeds, Relaxed);
        }
        let has_monitors = is_monitored(b"");
        if has_monitors != self.has_monitors() {
            self.has_monitors.store(has_monitors, Relaxed);
        }
    }
}

/// One client's subscriptions, which end when this is dropped.
pub struct Subscriptions {
    channels: Arc<Channels>,
    by_topic: [BTreeMap<Arc<[u8]>, Arc<Subscription>>; Topic::ALL.len()],
    quota: SessionQuota,
}

impl Subscriptions {
    pub fn new(channels: &Arc<Channels>, quota: SessionQuota) -> Subscriptions {
        Subscriptions { channels: Arc::clone(channels), by_topic: Default::default(), quota }
    }

    pub fn names(&self, topic: Topic) -> impl ExactSizeIterator<Item = &Arc<[u8]>> {
        self.by_topic[topic as usize].keys()
    }

    pub fn is_empty(&self) -> bool {
        self.by_topic.iter().all(BTreeMap::is_empty)
    }

    /// Acquires the quota to subscribe to each of `names`. Call `add` with each name afterwards.
    pub fn prepare(&mut self, names: &[&[u8]]) -> Result<()> {
        self.quota.acquire(names.iter().map(|name| cost(name)).sum())
    }

    pub fn add(&mut self, topic: Topic, name: &[u8]) {
        if self.by_topic[topic as usize].contains_key(name) {
            return self.quota.release(cost(name));
        }
        let subscription = Arc::new(Subscription { topic, name: name.into(), has_ended: AtomicBool::new(false) });
        self.channels.change(|table| table.add(self.quota.client(), &subscription));
        self.by_topic[topic as usize].insert(Arc::clone(&subscription.name), subscription);
        self.publish_count(topic);
    }

    pub fn remove(&mut self, topic: Topic, name: &[u8]) {
        let Some(subscription) = self.by_topic[topic as usize].remove(name) else { return };
        subscription.has_ended.store(true, Relaxed);
        self.channels.change(|table| table.remove(self.quota.client(), &subscription));
        self.quota.release(cost(name));
        self.publish_count(topic);
    }

    fn publish_count(&self, topic: Topic) {
        self.quota.client().status.set_subscriptions(topic, self.names(topic).len());
    }
}

fn cost(name: &[u8]) -> usize {
    SUBSCRIPTION_COST + max_allocation_size(name.len())
}

impl Drop for Subscriptions {
    fn drop(&mut self) {
        for topic in Topic::ALL {
            while let Some(name) = self.by_topic[topic as usize].keys().next().cloned() {
                self.remove(topic, &name);
            }
        }
    }
}
