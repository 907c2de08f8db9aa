//! Sends lines to the clients that use memcached's `watch`. One that falls behind loses lines, and is told how many.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::channels::{Channels, Subscriber};
use super::{Client, Feed, Message, PushKind, PushMessage, Topic};
use crate::memory::{Budget, BufferQuota, Limits};
use crate::time::Time;

/// A watcher may have this many bytes waiting even while other clients use much of the clients' share.
const MIN_BACKLOG: usize = 4096;

impl Limits {
    /// How many bytes of lines may wait for one watcher.
    fn watch_backlog(self) -> usize {
        (self.memory / 128).clamp(256 << 10, 4 << 20)
    }
}

pub struct Watchers<'a> {
    pub channels: &'a Channels,
    pub budget: &'a Arc<Budget>,
}

impl Watchers<'_> {
    pub fn count(&self) -> usize {
        let table = self.channels.table();
        let feeds = table.names(Topic::Monitor).filter(|name| !name.is_empty());
        let subscribers = feeds.flat_map(|name| table.subscribers(Topic::Monitor, name));
        subscribers.map(|subscriber| subscriber.client.id).collect::<BTreeSet<_>>().len()
    }

    /// Sends a line at once, for an event that is no part of a request.
    pub fn send(&self, feed: Feed, now: Time, fields: fmt::Arguments) {
        self.prepare(feed, now, fields, 0, |client, push, _| {
            client.push_queue.push(push);
            client.wake();
        });
    }

    /// Passes `queue` the line for each watcher that has room for it, beside `undelivered` bytes of earlier lines. A
    /// report of lost lines may go first, and is marked by `true`. Returns the memory that the line takes.
    pub fn prepare(
        &self,
        feed: Feed,
        now: Time,
        fields: fmt::Arguments,
        undelivered: usize,
        mut queue: impl FnMut(&Arc<Client>, PushMessage, bool),
    ) -> usize {
        let counts = &self.channels.watch_counts;
        let number = counts.last_line.fetch_add(1, Relaxed) + 1;
        let line = format!("ts={}.{:06} gid={number} {fields}\n", now.seconds(), now.0 % 1_000_000);
        let mut taken = 0;
        for subscriber in self.channels.table().subscribers(Topic::Monitor, feed.channel()) {
            let (client, lost) = (&subscriber.client, &subscriber.client.status.skipped_lines);
            let mut offer = |text: &str, is_report| {
                let push = self.message(subscriber, text, undelivered);
                push.map(|push| queue(client, push, is_report)).is_some()
            };
            let earlier = lost.swap(0, Relaxed);
            let unreported = if earlier == 0 || offer(&format!("skipped={earlier}\n"), true) { 0 } else { earlier };
            if unreported == 0 && offer(&line, false) {
                counts.sent.fetch_add(1, Relaxed);
                taken = cost(&line);
            } else {
                counts.skipped.fetch_add(1, Relaxed);
                lost.fetch_add(unreported + 1, Relaxed);
            }
        }
        taken
    }

    /// Returns `None` if the watcher is too far behind, or memory is short. Nobody ever waits for a watcher.
    fn message(&self, watcher: &Subscriber, text: &str, undelivered: usize) -> Option<PushMessage> {
        let limit = if self.budget.has_spare_quota() { self.budget.limits().watch_backlog() } else { MIN_BACKLOG };
        let mut quota = BufferQuota::new(self.budget);
        let has_room = watcher.client.push_queue.bytes() + undelivered < limit && quota.force_acquire(cost(text));
        has_room.then(|| PushMessage {
            kind: PushKind::Subscription(Arc::clone(&watcher.subscription)),
            message: Arc::new(Message::new(b"", text.as_bytes(), quota)),
        })
    }
}

fn cost(line: &str) -> usize {
    line.len() + Message::OVERHEAD + PushMessage::OVERHEAD
}
