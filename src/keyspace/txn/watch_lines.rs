//! The lines that memcached's `watch` shows for items. They wait in the outbox, so a rollback drops them.
//!
//! Stores, deletions and evictions come from the write path, whichever protocol caused them.

use std::fmt;

use super::context::TxnContext;
use crate::clients::Feed;
use crate::keyspace::changes::Event;
use crate::memory::{Database, ItemRef};
use crate::quoting::PercentEncoded;
use crate::time::Deadline;
use crate::values::Kind;

pub const MAX_MEMCACHED_KEY: usize = 250;

/// Whether a key of database 0 is an item to memcached clients.
pub fn is_memcached_item(key: &[u8], kind: Kind) -> bool {
    kind == Kind::String && (1..=MAX_MEMCACHED_KEY).contains(&key.len())
}

/// What a line shows of a value that was stored or refused.
pub struct StoredValue {
    pub deadline: Option<Deadline>,
    pub len: usize,
}

/// What lines are made from, copied out of the item's shard.
struct WatchedItem {
    key: Vec<u8>,
    value: StoredValue,
    was_fetched: bool,
    idle_seconds: u64,
}

fn watched(txn: &mut TxnContext, item: ItemRef, feed: Feed) -> Option<WatchedItem> {
    let stored = txn.locks.shards_mut().store_of(item.hash).item(item.address);
    let is_item = item.database == Database::default() && is_memcached_item(stored.key(), stored.kind());
    (is_item && txn.keyspace.channels().is_watched(feed)).then(|| WatchedItem {
        key: stored.key().to_vec(),
        value: StoredValue { deadline: stored.deadline(), len: stored.value().len() },
        was_fetched: stored.access().fetched,
        idle_seconds: stored.access().idle_seconds(txn.state.now),
    })
}

fn send(txn: &mut TxnContext, feed: Feed, fields: fmt::Arguments) {
    if txn.keyspace.channels().is_watched(feed) {
        txn.outbox.publish_to_watchers(feed, txn.state.now, fields);
    }
}

/// `len` is that of the value, if the key was found.
pub fn fetch(txn: &mut TxnContext, key: &[u8], len: Option<usize>) {
    let (status, class) = if len.is_some() { ("found", 1) } else { ("not_found", 0) };
    let (key, client, size) = (PercentEncoded(key), txn.scratch.client_descriptor, len.unwrap_or(0));
    let fields = format_args!("type=item_get key={key} status={status} clsid={class} cfd={client} size={size}");
    send(txn, Feed::Fetchers, fields);
}

pub fn store(txn: &mut TxnContext, key: &[u8], command: &str, status: &str, value: StoredValue) {
    let ttl = value.deadline.map_or(0, |deadline| deadline.seconds_left(txn.state.now));
    let (key, client, size) = (PercentEncoded(key), txn.scratch.client_descriptor, value.len);
    let fields = format_args!(
        "type=item_store key={key} status={status} cmd={command} ttl={ttl} clsid=1 cfd={client} size={size}"
    );
    send(txn, Feed::Mutations, fields);
}

/// For an item that has just been written. A change of its deadline alone is not shown.
#[cold]
pub fn write(txn: &mut TxnContext, item: ItemRef, event: Event) {
    if !matches!(event, Event::UNNAMED | Event::EXPIRE | Event("persist"))
        && let Some(WatchedItem { key, value, .. }) = watched(txn, item, Feed::Mutations)
    {
        let command = txn.scratch.memcached_command.unwrap_or(if event.0 == "append" { "append" } else { "set" });
        store(txn, &key, command, "stored", value);
    }
}

/// For an item that a request is about to remove.
#[cold]
pub fn deletion(txn: &mut TxnContext, item: ItemRef, event: Event) {
    if event != Event::UNNAMED
        && let Some(WatchedItem { key, value, .. }) = watched(txn, item, Feed::Deletions)
    {
        let command = txn.scratch.memcached_command.filter(|&command| command == "md").unwrap_or("delete");
        let (key, size) = (PercentEncoded(&key), value.len);
        send(txn, Feed::Deletions, format_args!("type=deleted key={key} cmd={command} clsid=1 size={size}"));
    }
}

#[cold]
pub fn eviction(txn: &mut TxnContext, item: ItemRef) {
    let Some(WatchedItem { key, value, was_fetched, idle_seconds }) = watched(txn, item, Feed::Evictions) else {
        return;
    };
    let ttl = value.deadline.map_or(-1, |deadline| deadline.seconds_left(txn.state.now) as i64);
    let (key, fetched) = (PercentEncoded(&key), if was_fetched { "yes" } else { "no" });
    let fields = format_args!("type=eviction key={key} fetch={fetched} ttl={ttl} la={idle_seconds} clsid=1");
    send(txn, Feed::Evictions, fields);
}
