//! The commands of cluster clients. With `cluster-enabled`, a primary and its replicas are one shard with every slot.

use std::sync::atomic::Ordering::Relaxed;

use crate::commands::engine::redirect::{SLOTS, slot_of};
use crate::commands::prelude::*;
use crate::commands::session::connection::copy_session_to_client;
use crate::instance::Member;
use crate::keyspace::KeyPattern;

const QUERYING: &[Flags] = &[ANY_TIME];
const VISITING_KEYS: &[Flags] = &[ANY_TIME, Flags::WHOLE_KEYSPACE];
const ADMIN: &[Flags] = &[Flags::ADMIN, ANY_TIME];

pub const COMMANDS: &[Command] = &[
    server_command("asking", 1, &[FAST], Keys::None, |call| if_enabled(call, |call| call.reply.ok()))
        .category(CONNECTION),
    container("cluster"),
    server_command("cluster|countkeysinslot", 3, VISITING_KEYS, Keys::None, |call| {
        if_enabled(call, count_keys_in_slot)
    }),
    server_command("cluster|getkeysinslot", 4, VISITING_KEYS, Keys::None, |call| if_enabled(call, get_keys_in_slot)),
    server_command("cluster|help", 2, QUERYING, Keys::None, |call| if_enabled(call, help)),
    server_command("cluster|info", 2, QUERYING, Keys::None, |call| if_enabled(call, info)),
    server_command("cluster|keyslot", 3, QUERYING, Keys::None, |call| if_enabled(call, keyslot)),
    server_command("cluster|links", 2, QUERYING, Keys::None, |call| if_enabled(call, links)),
    server_command("cluster|myid", 2, QUERYING, Keys::None, |call| if_enabled(call, myid)),
    server_command("cluster|myshardid", 2, QUERYING, Keys::None, |call| if_enabled(call, myshardid)),
    server_command("cluster|nodes", 2, QUERYING, Keys::None, |call| if_enabled(call, nodes)),
    server_command("cluster|replicas", 3, ADMIN, Keys::None, |call| if_enabled(call, replicas)),
    server_command("cluster|shards", 2, QUERYING, Keys::None, |call| if_enabled(call, shards)),
    server_command("cluster|slaves", 3, ADMIN, Keys::None, |call| if_enabled(call, replicas)),
    server_command("cluster|slots", 2, QUERYING, Keys::None, |call| if_enabled(call, slots)),
    changing("cluster|addslots", -3),
    changing("cluster|addslotsrange", -4),
    changing("cluster|bumpepoch", 2),
    changing("cluster|count-failure-reports", 3),
    changing("cluster|delslots", -3),
    changing("cluster|delslotsrange", -4),
    changing("cluster|failover", -2),
    changing("cluster|flushslots", 2),
    changing("cluster|forget", 3),
    changing("cluster|meet", -4),
    changing("cluster|migrateslots", -4),
    changing("cluster|migration", -4),
    changing("cluster|replicate", 3),
    changing("cluster|reset", -2),
    changing("cluster|saveconfig", 2),
    changing("cluster|set-config-epoch", 3),
    changing("cluster|setslot", -4),
    server_command("readonly", 1, &[ANY_TIME, FAST], Keys::None, |call| set_reads_replica(call, true))
        .category(CONNECTION),
    server_command("readwrite", 1, &[ANY_TIME, FAST], Keys::None, |call| set_reads_replica(call, false))
        .category(CONNECTION),
];

/// Declares a subcommand that would change the cluster's shape.
const fn changing(name: &'static str, arity: isize) -> Command {
    server_command(name, arity, ADMIN, Keys::None, refuse_change)
}

const HELP: Help = &[
    ("COUNTKEYSINSLOT <slot>", "How many keys the slot has. This visits every key."),
    ("GETKEYSINSLOT <slot> <count>", "Up to so many of the slot's keys. This visits every key."),
    ("INFO", "The state and size of the cluster."),
    ("KEYSLOT <key>", "The slot that a key belongs to."),
    ("LINKS", "Nothing: there is no cluster bus."),
    ("MYID", "This node's id."),
    ("MYSHARDID", "The id of the only shard."),
    ("NODES", "A line for each node that this one knows."),
    ("REPLICAS <node-id>", "The lines of the primary's replicas."),
    ("SHARDS", "The only shard, with its nodes."),
    ("SLOTS", "The range of all slots, with the nodes that serve it."),
];

/// A shard's id has to be unique only in its cluster.
const SHARD_ID: &str = "0000000000000000000000000000000000000001";

/// The text is Redis's own, because clients recognise a standalone server by it.
const NO_CLUSTER: Error = Error::fixed("ERR This instance has cluster support disabled");
const ONE_SHARD: Error = Error::fixed(
    "ERR Larder's cluster is always one shard that has every slot. Change its members with REPLICAOF or FAILOVER.",
);

fn check_enabled(call: &ServerCall) -> Outcome {
    if call.instance.is_cluster() { Ok(()) } else { Err(NO_CLUSTER) }
}

fn set_reads_replica(call: &mut ServerCall, reads_replica: bool) -> Outcome {
    if !call.client.status.follows_redirects.load(Relaxed) {
        check_enabled(call)?;
    }
    call.session.reads_replica = reads_replica;
    copy_session_to_client(call);
    call.reply.ok()
}

fn if_enabled(call: &mut ServerCall, handler: fn(&mut ServerCall) -> Outcome) -> Outcome {
    check_enabled(call).and_then(|()| handler(call))
}

fn refuse_change(call: &mut ServerCall) -> Outcome {
    check_enabled(call).and(Err(ONE_SHARD))
}

fn help(call: &mut ServerCall) -> Outcome {
    call.reply.help("CLUSTER", HELP)
}

fn keyslot(call: &mut ServerCall) -> Outcome {
    call.reply.integer(slot_of(call.args[2]))
}

fn links(call: &mut ServerCall) -> Outcome {
    call.reply.array(0)
}

fn myid(call: &mut ServerCall) -> Outcome {
    call.reply.bulk(call.instance.own_node(call.client).id())
}

fn myshardid(call: &mut ServerCall) -> Outcome {
    call.reply.bulk(SHARD_ID)
}

fn nodes(call: &mut ServerCall) -> Outcome {
    call.reply.verbatim(node_lines(call).into_iter().map(|line| line + "\n"))
}

fn info(call: &mut ServerCall) -> Outcome {
    let members = call.instance.cluster_members(call.client);
    let is_ok = members.iter().any(|member| member.is_myself && member.is_online);
    let numbers = [
        ("slots_assigned", SLOTS.into()),
        ("slots_ok", SLOTS.into()),
        ("slots_pfail", 0),
        ("slots_fail", 0),
        ("known_nodes", members.len()),
        ("size", 1),
        ("current_epoch", 1),
        ("my_epoch", 1),
        ("stats_messages_sent", 0),
        ("stats_messages_received", 0),
    ];
    let state = format!("cluster_state:{}\r\n", if is_ok { "ok" } else { "fail" });
    call.reply.verbatim([state].into_iter().chain(numbers.map(|(name, number)| format!("cluster_{name}:{number}\r\n"))))
}

/// The primary's line comes first. The bus's port and the times of its pings are 0, since there is no bus.
fn node_lines(call: &ServerCall) -> Vec<String> {
    let (members, is_tls) = (call.instance.cluster_members(call.client), call.instance.is_over_tls(call.client));
    let line = |(number, Member { node, is_myself, .. }): (usize, &Member)| {
        let (id, host, port, myself) =
            (node.id(), node.host(), node.port(is_tls), if *is_myself { "myself," } else { "" });
        match number {
            0 => format!("{id} {host}:{port}@0 {myself}master - 0 0 1 connected 0-{}", SLOTS - 1),
            _ => format!("{id} {host}:{port}@0 {myself}slave {} 0 0 1 connected", members[0].node.id()),
        }
    };
    members.iter().enumerate().map(line).collect()
}

fn replicas(call: &mut ServerCall) -> Outcome {
    let (lines, id) = (node_lines(call), call.args[2]);
    match lines.iter().position(|line| line.split(' ').next().map(str::as_bytes) == Some(id)) {
        Some(0) => call.reply.array_of(lines[1..].iter(), |reply, line| reply.bulk(line)).map(drop),
        Some(_) => Err(Error::fixed("ERR The specified node is not a master")),
        None => Err(format!("ERR Unknown node {}", quoted(id, 128)).into()),
    }
}

fn slots(call: &mut ServerCall) -> Outcome {
    let (members, is_tls) = (call.instance.cluster_members(call.client), call.instance.is_over_tls(call.client));
    let serving = Vec::from_iter(members[..1].iter().chain(members[1..].iter().filter(|member| member.is_online)));
    let reply = &mut call.reply;
    reply.array(1)?;
    reply.array(2 + serving.len())?;
    reply.integer(0)?;
    reply.integer(SLOTS - 1)?;
    serving.into_iter().try_for_each(|Member { node, .. }| {
        reply.array(4)?;
        reply.bulk(node.host())?;
        reply.integer(node.port(is_tls))?;
        reply.bulk(node.id())?;
        reply.map(0)
    })
}

fn shards(call: &mut ServerCall) -> Outcome {
    let (members, is_tls) = (call.instance.cluster_members(call.client), call.instance.is_over_tls(call.client));
    let reply = &mut call.reply;
    reply.array(1)?;
    reply.map(2)?;
    reply.field("slots")?.array(2)?;
    reply.integer(0)?;
    reply.integer(SLOTS - 1)?;
    reply.field("nodes")?.array(members.len())?;
    members.iter().enumerate().try_for_each(|(number, Member { node, offset, is_online, .. })| {
        reply.map(7 + usize::from(is_tls))?;
        reply.field("id")?.bulk(node.id())?;
        reply.field("port")?.integer(node.port(false))?;
        if is_tls {
            reply.field("tls-port")?.integer(node.port(true))?;
        }
        reply.field("ip")?.bulk(node.host())?;
        reply.field("endpoint")?.bulk(node.host())?;
        reply.field("role")?.bulk(if number == 0 { "master" } else { "replica" })?;
        reply.field("replication-offset")?.integer(*offset)?;
        reply.field("health")?.bulk(if *is_online { "online" } else { "loading" })
    })
}

fn count_keys_in_slot(call: &mut ServerCall) -> Outcome {
    let slot = slot(integer(call.args[2])?).ok_or(Error::fixed("ERR Invalid slot"))?;
    let count = visit_slot(call, slot, usize::MAX, |_, _| Ok(()))?;
    call.reply.integer(count)
}

fn get_keys_in_slot(call: &mut ServerCall) -> Outcome {
    let (slot, most) = (slot(integer(call.args[2])?), usize::try_from(integer(call.args[3])?).ok());
    let (slot, most) = slot.zip(most).ok_or(Error::fixed("ERR Invalid slot or number of keys"))?;
    let start = call.reply.mark();
    let count = visit_slot(call, slot, most, |reply, key| reply.bulk(key))?;
    call.reply.insert(start, |reply| reply.array(count))
}

fn slot(number: i64) -> Option<u16> {
    u16::try_from(number).ok().filter(|&slot| slot < SLOTS)
}

/// Visits up to `most` keys, and returns how many. No index has the keys by their slots, so this costs as `KEYS` does.
fn visit_slot(call: &mut ServerCall, slot: u16, most: usize, visit: fn(&mut Reply, &[u8]) -> Outcome) -> Result<usize> {
    call.instance.keyspace.conditions().refusal(false).map_or(Ok(()), Err)?;
    call.txn.lock_all()?;
    call.txn.narrow_locks([KeyPattern::Names(None)].into_iter());
    let mut count = 0;
    call.txn.scan(0, usize::MAX, |key, _| {
        if count < most && slot_of(key) == slot {
            visit(&mut call.reply, key)?;
            count += 1;
        }
        Ok(())
    })?;
    Ok(count)
}
