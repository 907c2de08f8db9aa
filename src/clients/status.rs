//! What other threads may learn and change of a client that blocks, watches, subscribes or queues commands.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::Topic;

/// Where a client stands with a blocking command.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Blockage {
    #[default]
    Free,
    Blocked,
    /// Another client has ended the wait, in one of two ways.
    TimedOut,
    Interrupted,
}

#[derive(Default)]
pub struct Status {
    pub blockage: Mutex<Blockage>,
    /// A key that it watches has changed. The locks of the watched shards order this with `EXEC`.
    pub is_watch_tripped: AtomicBool,
    /// 0 outside a transaction, and in one, 1 more than the commands queued.
    queued: AtomicUsize,
    subscriptions: [AtomicUsize; Topic::ALL.len()],
    /// It is the last to be dropped for memory.
    pub is_spared: AtomicBool,
}

impl Status {
    /// How many commands are queued, if a transaction is open.
    pub fn queued(&self) -> Option<usize> {
        self.queued.load(Relaxed).checked_sub(1)
    }

    pub fn set_queued(&self, count: Option<usize>) {
        self.queued.store(count.map_or(0, |count| count + 1), Relaxed);
    }

    pub fn subscriptions(&self, topic: Topic) -> usize {
        self.subscriptions[topic as usize].load(Relaxed)
    }

    pub fn set_subscriptions(&self, topic: Topic, count: usize) {
        self.subscriptions[topic as usize].store(count, Relaxed);
    }

    pub fn is_subscriber(&self) -> bool {
        [Topic::Channel, Topic::Pattern, Topic::Shard].into_iter().any(|topic| self.subscriptions(topic) > 0)
    }

    /// As `CLIENT LIST` shows them.
    pub fn flags(&self) -> String {
        let flags = [
            ('O', self.subscriptions(Topic::Monitor) > 0),
            ('P', self.is_subscriber()),
            ('x', self.queued().is_some()),
            ('b', self.is_blocked()),
            ('e', self.is_spared.load(Relaxed)),
        ];
        let letters: String = flags.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
        if letters.is_empty() { "N".into() } else { letters }
    }

    pub fn is_blocked(&self) -> bool {
        *self.blockage.lock() == Blockage::Blocked
    }
}
