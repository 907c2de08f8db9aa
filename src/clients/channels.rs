//! Who has subscribed to what.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::{RwLock, RwLockReadGuard};

use super::{Client, SessionQuota, Subscription, Topic};
use crate::error::Result;
use crate::glob::Matcher;
use crate::memory::max_allocation_size;

/// A subscription, and its places in the directory and in its client's own list.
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

    /// All who are to get a message to `channel`.
    pub fn recipients(&self, topic: Topic, channel: &[u8]) -> impl Iterator<Item = &Subscriber> {
        let patterns = (topic == Topic::Channel).then_some(&self.0[Topic::Pattern as usize]).into_iter().flatten();
        // One subscriber's costly pattern must not make publishing fail, so it matches nothing.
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
        let place = subscribers.partition_point(|other| other.client.id < client.id);
        subscribers.insert(place, Subscriber { client: Arc::clone(client), subscription: Arc::clone(subscription) });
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
}

impl Channels {
    /// Take no shard while holding this.
    pub fn table(&self) -> RwLockReadGuard<'_, SubscriberTable> {
        self.table.read()
    }

    #[inline]
    pub fn has_monitors(&self) -> bool {
        self.has_monitors.load(Relaxed)
    }

    fn change(&self, act: impl FnOnce(&mut SubscriberTable)) {
        let mut table = self.table.write();
        act(&mut table);
        let has_monitors = table.names(Topic::Monitor).len() > 0;
        if has_monitors != self.has_monitors() {
            self.has_monitors.store(has_monitors, Relaxed);
        }
    }
}

/// One client's subscriptions, which end when this is dropped.
pub struct Subscriptions {
    channels: Arc<Channels>,
    own: [BTreeMap<Arc<[u8]>, Arc<Subscription>>; Topic::ALL.len()],
    quota: SessionQuota,
}

impl Subscriptions {
    pub fn new(channels: &Arc<Channels>, quota: SessionQuota) -> Subscriptions {
        Subscriptions { channels: Arc::clone(channels), own: Default::default(), quota }
    }

    pub fn names(&self, topic: Topic) -> impl ExactSizeIterator<Item = &Arc<[u8]>> {
        self.own[topic as usize].keys()
    }

    pub fn is_empty(&self) -> bool {
        self.own.iter().all(BTreeMap::is_empty)
    }

    /// Borrows the memory for subscribing to each of `names`. Then call `add` with each.
    pub fn prepare(&mut self, names: &[&[u8]]) -> Result<()> {
        self.quota.acquire(names.iter().map(|name| cost(name)).sum())
    }

    pub fn add(&mut self, topic: Topic, name: &[u8]) {
        if self.own[topic as usize].contains_key(name) {
            return self.quota.release(cost(name));
        }
        let subscription = Arc::new(Subscription { topic, name: name.into(), has_ended: AtomicBool::new(false) });
        self.channels.change(|table| table.add(self.quota.client(), &subscription));
        self.own[topic as usize].insert(Arc::clone(&subscription.name), subscription);
        self.report(topic);
    }

    pub fn remove(&mut self, topic: Topic, name: &[u8]) {
        let Some(subscription) = self.own[topic as usize].remove(name) else { return };
        subscription.has_ended.store(true, Relaxed);
        self.channels.change(|table| table.remove(self.quota.client(), &subscription));
        self.quota.release(cost(name));
        self.report(topic);
    }

    fn report(&self, topic: Topic) {
        self.quota.client().status.set_subscriptions(topic, self.names(topic).len());
    }
}

fn cost(name: &[u8]) -> usize {
    SUBSCRIPTION_COST + max_allocation_size(name.len())
}

impl Drop for Subscriptions {
    fn drop(&mut self) {
        for topic in Topic::ALL {
            while let Some(name) = self.own[topic as usize].keys().next().cloned() {
                self.remove(topic, &name);
            }
        }
    }
}
