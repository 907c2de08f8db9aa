//! The commands that set up replication and change roles.

use std::time::Duration;

use crate::clients::{DumpFilter, INTERLEAVED_CAPABILITY, PeerRole, ReplicaOptions};
use crate::commands::prelude::*;
use crate::config::{ClusterNode, PrimaryAddress};
use crate::history::{MAX_OFFSET, ReplicationId};
use crate::instance::replication::{Failover, ReplicaState};
use crate::time::Instant;

/// Unlike in Redis these work during a full sync, so that Sentinel can turn a replica away from a dead primary.
const CHANGES_ROLE: &[Flags] = &[ADMINISTRATIVE, Flags::WHOLE_KEYSPACE, LENGTHY];
const SYNCING: &[Flags] = &[ADMINISTRATIVE, Flags::NO_MULTI, LENGTHY];

pub const COMMANDS: &[Command] = &[
    server_command("failover", -1, CHANGES_ROLE, Keys::None, failover),
    server_command("psync", -3, SYNCING, Keys::None, psync).whole_keyspace_if(|args| args.len() > 3),
    server_command("replconf", -1, &[ADMINISTRATIVE, Flags::ALLOW_BUSY], Keys::None, replconf),
    server_command("replicaof", 3, CHANGES_ROLE, Keys::None, replicaof),
    server_command("role", 1, &[Flags::NOSCRIPT, ANY_TIME, FAST], Keys::None, role)
        .category(Categories::ADMIN)
        .category(DANGEROUS),
    server_command("slaveof", 3, CHANGES_ROLE, Keys::None, replicaof),
    server_command("sync", 1, SYNCING, Keys::None, |call| hand_over(call, |_| {})),
];

const MAX_HOST: usize = 255;

/// The host goes into `INFO` and the log, so it must be one plain word.
fn host(arg: &[u8]) -> Result<String> {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b",=".contains(byte);
    match (1..=MAX_HOST).contains(&arg.len()) && arg.iter().all(is_plain) {
        true => Ok(String::from_utf8_lossy(arg).into_owned()),
        false => Err(format!("ERR '{}' is not a host name or an address", quoted(arg, 128)).into()),
    }
}

fn port(arg: &[u8]) -> Option<u16> {
    integer(arg).ok().and_then(|port| port.try_into().ok())
}

fn replicaof(call: &mut ServerCall) -> Outcome {
    let (instance, link) = (call.instance, call.instance.replication.link());
    if instance.replication.failover.lock().is_some() {
        return Err(Error::fixed("ERR REPLICAOF not allowed while failing over."));
    }
    let primary = match call.args[1..] {
        [no, one] if is(no, "no") && is(one, "one") => None,
        _ => {
            let port = port(call.args[2]).ok_or(Error::fixed("ERR Invalid master port"))?;
            Some(PrimaryAddress { host: host(call.args[1])?, port })
        }
    };
    if link.as_ref().map(|link| &link.address) == primary.as_ref() {
        link.as_ref().inspect(|link| link.status().is_requested = true);
        return call.reply.status(if link.is_some() { "OK Already connected to specified master" } else { "OK" });
    }
    call.txn.lock_all()?;
    instance.set_primary(call.txn, primary.clone())?;
    instance.replication.link().inspect(|link| link.status().is_requested = true);
    let role = primary.map_or("a primary".into(), |primary| format!("a replica of {primary}"));
    tracing::info!("the client at {} made this server {role}", call.client.connection.peer);
    call.reply.ok()
}

fn role(call: &mut ServerCall) -> Outcome {
    let (replication, offset) = (&call.instance.replication, call.instance.keyspace.backlog().end());
    if let Some(link) = replication.link() {
        let state = link.status().state;
        call.reply.array(5)?;
        call.reply.bulk("slave")?;
        call.reply.bulk(&link.address.host)?;
        call.reply.integer(link.address.port)?;
        call.reply.bulk(state.name())?;
        return if link.is_up() { call.reply.integer(offset) } else { call.reply.integer(-1) };
    }
    call.reply.array(3)?;
    call.reply.bulk("master")?;
    call.reply.integer(offset)?;
    let online = replication.replicas.all().into_iter().filter(|it| it.status().state == ReplicaState::Online);
    call.reply.array_of(online, |reply, replica| {
        let acked = replica.status().acked;
        reply.array(3)?;
        reply.bulk(&replica.address.host)?;
        reply.bulk(replica.address.port.to_string())?;
        reply.bulk(acked.to_string())
    })?;
    Ok(())
}

fn replconf(call: &mut ServerCall) -> Outcome {
    let (pairs, []) = call.args[1..].as_chunks() else { return Err(SYNTAX) };
    let mut options = call.client.status.replica_options.lock();
    let options = options.get_or_insert_default();
    for &[name, value] in pairs {
        match &*quoted(name, 128).to_ascii_lowercase() {
            "listening-port" => options.port = integer_within(value, 0, u16::MAX.into())? as u16,
            "ip-address" => options.host = Some(host(value)?),
            "rdb-only" => options.wants_dump_only = integer_within(value, 0, 1)? == 1,
            "rdb-filter-only" => options.filter = Some(dump_filter(value)?),
            ClusterNode::OPTION if call.instance.is_cluster() => {
                options.cluster_node = Some(str::from_utf8(value).ok().and_then(ClusterNode::decode).ok_or(SYNTAX)?);
                return call.reply.status(&call.instance.own_node(call.client).encode());
            }
            "capa" => {
                options.takes_end_mark |= is(value, "eof");
                options.takes_interleaved |= is(value, INTERLEAVED_CAPABILITY);
            }
            // These mean something only on a link, and get no reply.
            "ack" | "getack" => return Ok(()),
            "version" => options.has_told_version = true,
            // Newer replicas say these of themselves, and work without a primary that understands them.
            "rdb-no-compress" | "rdb-no-checksum" | "set-cluster-node-id" => {}
            _ => return Err(format!("ERR Unrecognized REPLCONF option: {}", quoted(name, 128)).into()),
        }
    }
    call.reply.ok()
}

/// `value` lists what the dump is to hold. Libraries are all that can be asked for.
fn dump_filter(value: &[u8]) -> Result<DumpFilter> {
    let mut names = value.split(u8::is_ascii_whitespace).filter(|name| !name.is_empty());
    match names.clone().find(|name| !is(name, "functions")) {
        Some(name) => Err(format!("ERR Unsupported rdb-filter-only option: {}", quoted(name, 128)).into()),
        None => Ok(DumpFilter { keeps_libraries: names.next().is_some() }),
    }
}

fn psync(call: &mut ServerCall) -> Outcome {
    let (instance, id) = (call.instance, ReplicationId::parse(call.args[1]));
    let offset = u64::try_from(integer(call.args[2])?).ok().filter(|next| (1..=MAX_OFFSET).contains(next));
    let (history, is_primary) =
        (instance.keyspace.backlog().lineage().history(), instance.replication.link().is_none());
    // The former primary asks again if the answer was lost. A refusal would have it go back to being a primary too.
    let has_taken_over = is_primary && history.and_then(|it| it.previous).is_some_and(|(old, _)| Some(old) == id);
    if call.args.get(3).is_some_and(|option| is(option, "failover")) && !has_taken_over {
        if is_primary {
            return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a master."));
        } else if id.is_none() || id != history.map(|history| history.id) {
            return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
        }
        call.txn.lock_all()?;
        instance.set_primary(call.txn, None)?;
        tracing::info!("took over as the primary from {}", call.client.connection.peer);
    }
    hand_over(call, |options| {
        (options.counts_offsets, options.resumes_from) = (true, id.zip(offset.map(|next| next - 1)))
    })
}

/// Ends the connection as a client's. Its worker then gives it to a thread that answers the request.
fn hand_over(call: &mut ServerCall, complete: impl FnOnce(&mut ReplicaOptions)) -> Outcome {
    let replication = &call.instance.replication;
    if replication.failover.lock().is_some() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
    } else if replication.link().is_some_and(|link| !link.is_up()) {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    complete(call.client.status.replica_options.lock().get_or_insert_default());
    call.client.status.set_peer_role(PeerRole::Replica);
    // The rules may have changed since the command was let in, but before the client was seen to be a replica.
    call.recheck_replica(call.client);
    call.session.is_closing = true;
    Ok(())
}

fn failover(call: &mut ServerCall) -> Outcome {
    let (instance, is_under_way) = (call.instance, call.instance.replication.failover.lock().is_some());
    if matches!(call.args, [_, option] if is(option, "abort")) {
        if !is_under_way {
            return Err(Error::fixed("ERR No failover in progress."));
        }
        call.txn.lock_all()?;
        instance.abort_failover(call.txn, "a client aborted it")?;
        return call.reply.ok();
    }
    let (failover, replicas) =
        (parse_failover(&call.args[1..], call.txn.instant())?, instance.replication.replicas.all());
    let target = failover.target.as_ref().map(|target| replicas.iter().find(|replica| replica.address == *target));
    let refusal = match target {
        _ if is_under_way => "FAILOVER already in progress.",
        _ if instance.replication.link().is_some() => "FAILOVER is not valid when server is a replica.",
        _ if replicas.is_empty() => "FAILOVER requires connected replicas.",
        _ if failover.is_forced && (target.is_none() || failover.deadline == Instant::NEVER) => {
            "FAILOVER with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "FAILOVER target HOST and PORT is not a replica.",
        Some(Some(replica)) if replica.status().state != ReplicaState::Online => {
            "FAILOVER target replica is not online."
        }
        _ => {
            instance.begin_failover(failover);
            return call.reply.ok();
        }
    };
    Err(format!("ERR {refusal}").into())
}

fn parse_failover(mut args: &[&[u8]], now: Instant) -> Result<Failover> {
    let mut failover =
        Failover { target: None, began_at: now, deadline: Instant::NEVER, is_forced: false, has_switched: false };
    while let Some(option) = args.split_off_first() {
        if is(option, "timeout") && failover.deadline == Instant::NEVER {
            let millis = next_arg(&mut args)
                .and_then(|arg| integer(arg).and(at_least(1, arg, "ERR FAILOVER timeout must be greater than 0")))?;
            failover.deadline = Instant((now + Duration::from_millis(millis as u64)).0.min(u64::MAX - 1));
        } else if is(option, "to") && failover.target.is_none() {
            let (name, number) = (next_arg(&mut args)?, next_arg(&mut args)?);
            integer(number)?;
            failover.target = Some(PrimaryAddress { host: host(name)?, port: port(number).unwrap_or(0) });
        } else if is(option, "force") && !failover.is_forced {
            failover.is_forced = true;
        } else {
            return Err(SYNTAX);
        }
    }
    Ok(failover)
}
