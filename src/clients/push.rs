//! Push messages on their way to clients. A message is stored once, however many clients receive it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::memory::BufferQuota;

/// The kinds of subscription.
#[derive(Clone, Copy, PartialEq)]
pub enum Topic {
    Channel,
    Pattern,
    Shard,
    /// The channel with the empty name is that of `MONITOR`. The others are the feeds of memcached's `watch`.
    Monitor,
}

impl Topic {
    pub const ALL: [Topic; 4] = [Topic::Channel, Topic::Pattern, Topic::Shard, Topic::Monitor];
}

pub struct Subscription {
    pub topic: Topic,
    pub name: Arc<[u8]>,
    /// Set on unsubscribing, so that messages which are still queued do not follow the reply to `UNSUBSCRIBE`.
    pub has_ended: AtomicBool,
}

pub struct Message {
    bytes: Box<[u8]>,
    channel_len: usize,
    quota: BufferQuota,
    is_reserved: bool,
}

impl Message {
    /// The bytes that a message takes besides its channel and payload.
    pub const OVERHEAD: usize = 96;

    pub fn new(channel: &[u8], payload: &[u8], quota: BufferQuota) -> Message {
        Message { bytes: [channel, payload].concat().into(), channel_len: channel.len(), quota, is_reserved: false }
    }

    pub(super) fn without_channel(payload: Vec<u8>, quota: BufferQuota) -> Message {
        Message { bytes: payload.into(), channel_len: 0, quota, is_reserved: false }
    }

    /// Counts the message against the memory that is kept free for eviction events.
    pub fn use_eviction_reserve(&mut self) {
        self.is_reserved = true;
        self.quota.budget().update_event_reserve(|reserve| reserve.taken += self.quota.bytes());
    }

    pub fn channel(&self) -> &[u8] {
        &self.bytes[..self.channel_len]
    }

    pub fn payload(&self) -> &[u8] {
        &self.bytes[self.channel_len..]
    }
}

impl Drop for Message {
    fn drop(&mut self) {
        if self.is_reserved {
            self.quota.budget().update_event_reserve(|reserve| reserve.taken -= self.quota.bytes());
        }
    }
}

/// Why a client gets a message.
pub enum PushKind {
    Subscription(Arc<Subscription>),
    /// Keys that the client tracks have changed.
    Invalidation,
    /// The same, for keys that another client tracks.
    RedirectedInvalidation,
    /// An invalidation could not be redirected, because the connection with this id has closed.
    BrokenRedirect(u64),
}

pub struct PushMessage {
    pub kind: PushKind,
    pub message: Arc<Message>,
}

impl PushMessage {
    /// The bytes of an entry in a push queue that has just doubled, or in an outbox.
    pub const OVERHEAD: usize = 48;

    fn is_cancelled(&self) -> bool {
        matches!(&self.kind, PushKind::Subscription(subscription) if subscription.has_ended.load(Relaxed))
    }

    fn bytes(&self) -> usize {
        self.message.bytes.len() + Message::OVERHEAD + PushMessage::OVERHEAD
    }
}

#[derive(Default)]
pub struct PushQueue {
    messages: Mutex<VecDeque<PushMessage>>,
    bytes: AtomicUsize,
}

impl PushQueue {
    /// The memory that the queued messages keep from being freed.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn push(&self, push: PushMessage) {
        let mut messages = self.messages.lock();
        self.bytes.fetch_add(push.bytes(), Relaxed);
        messages.push_back(push);
    }

    /// Passes the queued messages to `accept`, oldest first, until it refuses one. That one and the rest stay queued.
    pub fn deliver(&self, mut accept: impl FnMut(&PushMessage) -> bool) {
        // Take the messages out of the lock, so that publishers need not wait while they are copied.
        let mut taken = std::mem::take(&mut *self.messages.lock());
        let is_done_with = |push: &&PushMessage| push.is_cancelled() || accept(push);
        let (count, bytes) =
            taken.iter().take_while(is_done_with).fold((0, 0), |sum, push| (sum.0 + 1, sum.1 + push.bytes()));
        taken.drain(..count);
        self.bytes.fetch_sub(bytes, Relaxed);
        if !taken.is_empty() {
            let mut messages = self.messages.lock();
            taken.append(&mut messages);
            taken.shrink_to(if taken.capacity() > 3 * taken.len() { 2 * taken.len() } else { usize::MAX });
            *messages = taken;
        }
    }
}
