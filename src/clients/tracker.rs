//! A client that keeps a cache of its own, and how it is told that keys in that cache have changed.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::{Client, Message, PeerRole, PushKind, PushMessage, TrackingOptions};
use crate::memory::{Budget, BufferQuota};

/// The names of keys that have changed, or of none to say that any key may have.
#[derive(Clone)]
pub struct Invalidation(Arc<Message>);

const LENGTH_BYTES: usize = size_of::<u32>();

impl Invalidation {
    /// Returns `None` if there is no memory for a message to so many `recipients`. A change cannot wait for any.
    pub fn new(keys: &[&[u8]], recipients: usize, budget: &Arc<Budget>) -> Option<Invalidation> {
        let len: usize = keys.iter().map(|key| LENGTH_BYTES + key.len()).sum();
        let (bytes, mut quota) =
            (len + Message::OVERHEAD + recipients * PushMessage::OVERHEAD, BufferQuota::new(budget));
        if budget.client_bytes() + bytes > budget.limits().max_quota() || !quota.force_acquire(bytes) {
            return None;
        }
        let mut packed = Vec::with_capacity(len);
        for key in keys {
            packed.extend_from_slice(&(key.len() as u32).to_ne_bytes());
            packed.extend_from_slice(key);
        }
        Some(Invalidation(Arc::new(Message::without_channel(packed, quota))))
    }

    /// The keys in a `message` that was sent as an invalidation.
    pub fn keys_in(message: &Message) -> impl Iterator<Item = &[u8]> + Clone {
        let mut rest = message.payload();
        std::iter::from_fn(move || {
            let len = u32::from_ne_bytes(*rest.split_off(..LENGTH_BYTES)?.first_chunk()?);
            rest.split_off(..len as usize)
        })
    }
}

pub struct Tracker {
    client: Arc<Client>,
    options: TrackingOptions,
    /// The connection that `options` redirects to, if any.
    target: Weak<Client>,
    budget: Arc<Budget>,
    /// An invalidation of all keys. It is made in advance, so that it can be sent when no other fits in memory.
    everything: Arc<Message>,
}

impl Tracker {
    pub fn new(client: &Arc<Client>, options: TrackingOptions, target: Weak<Client>, budget: &Arc<Budget>) -> Tracker {
        let everything = Arc::new(Message::without_channel(Vec::new(), BufferQuota::new(budget)));
        Tracker { client: Arc::clone(client), options, target, budget: Arc::clone(budget), everything }
    }

    /// Whether the client wants to hear of a change that the client with the id `author` has made.
    pub fn wants_change_by(&self, author: Option<u64>) -> bool {
        !self.options.skips_own_changes || author != Some(self.client.id)
    }

    /// Queues an invalidation. If there was no memory for it, or the client is far behind, it is told to drop all keys.
    ///
    /// A worker writes a client's push messages only between its requests. So this cannot overtake the reply to a read
    /// that has begun, and needs no lock.
    pub fn send(&self, invalidation: Option<&Invalidation>) {
        let (recipient, kind) = self.route();
        let has_room = recipient.push_queue.bytes() <= self.budget.limits().push_backlog();
        let message = match invalidation.filter(|_| has_room) {
            Some(Invalidation(message)) => Arc::clone(message),
            // It is in the queue already. The client has yet to receive it, so it covers this change too.
            None if Arc::strong_count(&self.everything) > 1 => return,
            None => Arc::clone(&self.everything),
        };
        if !recipient.is_killed() {
            recipient.push_queue.push(PushMessage { kind, message });
            recipient.wake();
        }
    }

    fn route(&self) -> (Arc<Client>, PushKind) {
        let Some(id) = self.options.redirect else { return (Arc::clone(&self.client), PushKind::Invalidation) };
        let is_open = |target: &Arc<Client>| !target.is_killed() && target.status.peer_role() == PeerRole::Client;
        if let Some(target) = self.target.upgrade().filter(is_open) {
            return (target, PushKind::RedirectedInvalidation);
        }
        self.client.status.is_redirect_broken.store(true, Relaxed);
        (Arc::clone(&self.client), PushKind::BrokenRedirect(id))
    }
}
