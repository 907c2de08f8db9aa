//! Redis commands for features that Larder lacks. Each returns an error that says so, unless it has a true answer.

use crate::commands::prelude::*;
use crate::commands::session::connection::USER;

const ADMIN: &[Flags] = &[ADMINISTRATIVE];
const NON_ADMIN: &[Flags] = &[Flags::NOSCRIPT, ANY_TIME];

pub const COMMANDS: &[Command] = &[
    command("acl", -2, NON_ADMIN, Keys::None, acl),
    command("asking", 1, &[FAST], Keys::None, no_cluster),
    command("client|caching", 3, NON_ADMIN, Keys::None, no_tracking),
    command("client|getredir", 2, NON_ADMIN, Keys::None, no_tracking),
    command("client|tracking", -3, NON_ADMIN, Keys::None, no_tracking),
    command("client|trackinginfo", 2, NON_ADMIN, Keys::None, no_tracking),
    command("cluster", -2, &[], Keys::None, no_cluster),
    command("config|rewrite", 2, ADMIN, Keys::None, no_rewrite),
    command("debug", -2, ADMIN, Keys::None, no_debugging),
    command("failover", -1, ADMIN, Keys::None, no_replication),
    command("latency", -2, ADMIN, Keys::None, latency),
    command("memory|doctor", 2, &[], Keys::None, no_memory_report),
    command("memory|malloc-stats", 2, &[], Keys::None, no_memory_report),
    command("migrate", -6, &[WRITE], Keys::None, no_migration),
    command("module", -2, ADMIN, Keys::None, module),
    command("pfdebug", 3, ADMIN, Keys::None, no_debugging),
    command("pfselftest", 1, ADMIN, Keys::None, no_debugging),
    command("psync", -3, ADMIN, Keys::None, no_replication),
    command("readonly", 1, &[ANY_TIME, FAST], Keys::None, no_cluster),
    command("readwrite", 1, &[ANY_TIME, FAST], Keys::None, no_cluster),
    command("replconf", -1, ADMIN, Keys::None, no_replication),
    command("replicaof", 3, ADMIN, Keys::None, no_replication),
    command("restore-asking", -4, &[WRITE], Keys::None, no_cluster),
    command("slaveof", 3, ADMIN, Keys::None, no_replication),
    command("sync", 1, ADMIN, Keys::None, no_replication),
];

fn unsupported(feature: &str, advice: &str) -> Outcome {
    Err(format!("ERR Larder does not support {feature}. {advice}.").into())
}

/// The text is Redis's own, because clients recognise a standalone server by it.
fn no_cluster(_: &mut Call) -> Outcome {
    Err(Error::fixed("ERR This instance has cluster support disabled"))
}

fn no_tracking(_: &mut Call) -> Outcome {
    unsupported("client-side tracking", "Turn off the client's own cache")
}

fn no_replication(_: &mut Call) -> Outcome {
    unsupported("replication", "Each server stands alone")
}

fn no_migration(_: &mut Call) -> Outcome {
    unsupported("MIGRATE", "Use DUMP and RESTORE")
}

fn no_rewrite(_: &mut Call) -> Outcome {
    unsupported("CONFIG REWRITE", "Give the setting at start-up as well")
}

fn no_debugging(_: &mut Call) -> Outcome {
    unsupported("Redis's debugging commands", "See INFO and OBJECT")
}

fn no_memory_report(_: &mut Call) -> Outcome {
    unsupported("this report", "See INFO memory")
}

fn acl(call: &mut Call) -> Outcome {
    match call.args[1..] {
        [name] if is(name, "whoami") => call.reply.bulk(USER),
        [name] if is(name, "users") => call.reply.array(1).and_then(|()| call.reply.bulk(USER)),
        _ => unsupported("ACL rules", "The only user is default"),
    }
}

/// Monitoring tools send these to every server. The replies are those of Redis with its latency monitor off.
fn latency(call: &mut Call) -> Outcome {
    match call.args[1..] {
        [name] if is(name, "latest") => call.reply.array(0),
        [name, _] if is(name, "history") => call.reply.array(0),
        [name, ..] if is(name, "reset") => call.reply.integer(0),
        _ => unsupported("the latency monitor", "See SLOWLOG and INFO commandstats"),
    }
}

fn module(call: &mut Call) -> Outcome {
    match call.args[1..] {
        [name] if is(name, "list") => call.reply.array(0),
        _ => unsupported("modules", "Use a Lua script"),
    }
}
