//! The pub/sub commands, and the RESP form of a push message.

use std::sync::Arc;

use super::tracking::{write_broken_redirect, write_invalidation};
use crate::clients::channels::Subscriptions;
use crate::clients::{PushKind, PushMessage, SessionQuota, Topic};
use crate::commands::engine::session::Session;
use crate::commands::prelude::*;
use crate::glob::Matcher;

/// Each message is matched against every pattern, at a cost that grows with the product of their lengths.
const MAX_PATTERN: usize = 1024;
const LONG_PATTERN: Error = Error::fixed("ERR a pattern cannot be longer than 1024 bytes");

/// An upper bound on the bytes that confirm one subscription, not counting the channel's name.
const CONFIRMATION_OVERHEAD: usize = 96;

const SUBSCRIBING: &[Flags] = &[Flags::PUBSUB, Flags::NOSCRIPT, ANY_TIME];
const PUBLISHING: &[Flags] = &[Flags::PUBSUB, ANY_TIME, FAST, Flags::MAY_REPLICATE];
const QUERYING: &[Flags] = &[Flags::PUBSUB, ANY_TIME];

pub const COMMANDS: &[Command] = &[
    server_command("psubscribe", -2, SUBSCRIBING, Keys::None, |call| subscribe(call, Topic::Pattern, "psubscribe"))
        .channels(Channels::Patterns),
    server_command("publish", 3, PUBLISHING, Keys::None, |call| publish(call, Topic::Channel))
        .channels(Channels::First),
    container("pubsub"),
    server_command("pubsub|channels", -2, QUERYING, Keys::None, |call| channels(call, Topic::Channel)),
    command("pubsub|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("PUBSUB", HELP)),
    server_command("pubsub|numpat", 2, QUERYING, Keys::None, numpat),
    server_command("pubsub|numsub", -2, QUERYING, Keys::None, |call| numsub(call, Topic::Channel)),
    server_command("pubsub|shardchannels", -2, QUERYING, Keys::None, |call| channels(call, Topic::Shard)),
    server_command("pubsub|shardnumsub", -2, QUERYING, Keys::None, |call| numsub(call, Topic::Shard)),
    server_command("punsubscribe", -1, SUBSCRIBING, Keys::None, |call| {
        unsubscribe(call, Topic::Pattern, "punsubscribe")
    }),
    server_command("spublish", 3, PUBLISHING, Keys::None, |call| publish(call, Topic::Shard))
        .channels(Channels::First)
        .uses([KeyFlags::NOT_KEY]),
    server_command("ssubscribe", -2, SUBSCRIBING, Keys::None, |call| subscribe(call, Topic::Shard, "ssubscribe"))
        .channels(Channels::All)
        .uses([KeyFlags::NOT_KEY]),
    server_command("subscribe", -2, SUBSCRIBING, Keys::None, |call| subscribe(call, Topic::Channel, "subscribe"))
        .channels(Channels::All),
    server_command("sunsubscribe", -1, SUBSCRIBING, Keys::None, |call| unsubscribe(call, Topic::Shard, "sunsubscribe"))
        .uses([KeyFlags::NOT_KEY]),
    server_command("unsubscribe", -1, SUBSCRIBING, Keys::None, |call| unsubscribe(call, Topic::Channel, "unsubscribe")),
];

const HELP: Help = &[
    ("CHANNELS [<pattern>]", "The channels that have subscribers."),
    ("NUMPAT", "How many different patterns have subscribers."),
    ("NUMSUB [<channel> ...]", "How many subscribers each channel has, not counting patterns."),
    ("SHARDCHANNELS [<pattern>]", "The shard channels that have subscribers."),
    ("SHARDNUMSUB [<channel> ...]", "How many subscribers each shard channel has."),
];

fn publish(call: &mut ServerCall, topic: Topic) -> Outcome {
    let recipients = call.txn.publish(topic, call.args[1], call.args[2])?;
    call.reply.integer(recipients)
}

/// Lets `change` alter the connection's subscriptions, which the session keeps only while there are some.
pub fn with_subscriptions(
    call: &mut ServerCall,
    change: impl FnOnce(&mut Subscriptions, &mut Reply) -> Outcome,
) -> Outcome {
    let (slot, channels) = (&mut call.session.modes.subscriptions, call.instance.keyspace.channels());
    let new = || Box::new(Subscriptions::new(channels, SessionQuota::new(call.client, call.txn.budget())));
    let outcome = change(slot.get_or_insert_with(new), &mut call.reply);
    slot.take_if(|subscriptions| subscriptions.is_empty());
    outcome
}

fn subscribe(call: &mut ServerCall, topic: Topic, verb: &str) -> Outcome {
    let names = &call.args[1..];
    if topic == Topic::Shard && call.txn.is_nested() {
        return Err(Error::fixed("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    if topic == Topic::Pattern && names.iter().any(|name| name.len() > MAX_PATTERN) {
        return Err(LONG_PATTERN);
    }
    with_subscriptions(call, |subscriptions, reply| {
        reply.reserve(names.iter().map(|name| CONFIRMATION_OVERHEAD + name.len()).sum())?;
        subscriptions.prepare(names)?;
        names.iter().try_for_each(|name| {
            subscriptions.add(topic, name);
            confirm(reply, verb, Some(name), count(subscriptions, topic))
        })
    })
    .inspect(|()| call.authorizer().recheck_subscriptions(topic, names))
}

fn unsubscribe(call: &mut ServerCall, topic: Topic, verb: &str) -> Outcome {
    let named = &call.args[1..];
    with_subscriptions(call, |subscriptions, reply| {
        let all: Vec<_> = subscriptions.names(topic).take_while(|_| named.is_empty()).map(Arc::clone).collect();
        let mut names = named.iter().copied().chain(all.iter().map(|name| &**name));
        if named.is_empty() && all.is_empty() {
            return confirm(reply, verb, None, count(subscriptions, topic));
        }
        reply.reserve(names.clone().map(|name| CONFIRMATION_OVERHEAD + name.len()).sum())?;
        names.try_for_each(|name| {
            subscriptions.remove(topic, name);
            confirm(reply, verb, Some(name), count(subscriptions, topic))
        })
    })
}

/// The count in a confirmation. As in Redis, channels and patterns count together, and shard channels separately.
fn count(subscriptions: &Subscriptions, topic: Topic) -> usize {
    let of = |topic| subscriptions.names(topic).len();
    if topic == Topic::Shard { of(topic) } else { of(Topic::Channel) + of(Topic::Pattern) }
}

fn confirm(reply: &mut Reply, verb: &str, name: Option<&[u8]>, count: usize) -> Outcome {
    reply.push(3)?;
    reply.bulk(verb)?;
    reply.bulk_or_null(name)?;
    reply.integer(count)
}

/// Writes nothing if the message has no form that the `session` could tell from a reply.
pub fn write_push(reply: &mut Reply, session: &Session, PushMessage { kind, message }: &PushMessage) -> Outcome {
    let subscription = match kind {
        PushKind::Subscription(subscription) => subscription,
        PushKind::Invalidation => return write_invalidation(reply, message, false),
        PushKind::RedirectedInvalidation => return write_invalidation(reply, message, is_subscriber(session)),
        PushKind::BrokenRedirect(target) => return write_broken_redirect(reply, *target),
    };
    let heading: &[&[u8]] = match subscription.topic {
        Topic::Channel => &[b"message"],
        Topic::Pattern => &[b"pmessage", &subscription.name],
        Topic::Shard => &[b"smessage"],
        Topic::Monitor => return reply.status(&String::from_utf8_lossy(message.payload())),
    };
    reply.push(heading.len() + 2)?;
    heading.iter().chain(&[message.channel(), message.payload()]).try_for_each(|part| reply.bulk(part))
}

fn is_subscriber(session: &Session) -> bool {
    session.modes.subscriptions.as_ref().is_some_and(|it| count(it, Topic::Channel) + count(it, Topic::Shard) > 0)
}

fn channels(call: &mut ServerCall, topic: Topic) -> Outcome {
    let pattern = match call.args[2..] {
        [] => None,
        [pattern] if pattern.len() > MAX_PATTERN => return Err(LONG_PATTERN),
        [pattern] => Some(pattern),
        _ => return Err(subcommand_misused(call.args)),
    };
    let table = call.instance.keyspace.channels().table();
    let mut matcher = Matcher::exact();
    let names =
        table.names(topic).filter(|name| pattern.is_none_or(|pattern| matcher.matches(pattern, name) == Ok(true)));
    call.reply.array_of(names, |reply, name| reply.bulk(name)).map(drop)
}

fn numsub(call: &mut ServerCall, topic: Topic) -> Outcome {
    let (names, table) = (&call.args[2..], call.instance.keyspace.channels().table());
    call.reply.array(2 * names.len())?;
    names.iter().try_for_each(|name| call.reply.field(name)?.integer(table.subscribers(topic, name).len()))
}

fn numpat(call: &mut ServerCall) -> Outcome {
    call.reply.integer(call.instance.keyspace.channels().table().names(Topic::Pattern).len())
}
