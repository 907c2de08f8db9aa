//! Redis commands for features that Larder lacks. Each returns an error that says so, unless it has a true answer.

use crate::commands::prelude::*;

const ADMIN: &[Flags] = &[ADMINISTRATIVE];

pub const COMMANDS: &[Command] = &[
    command("debug", -2, ADMIN, Keys::None, |_| unsupported(DEBUGGING)),
    command("latency", -2, ADMIN, Keys::None, latency),
    command("memory|doctor", 2, &[], Keys::None, |_| unsupported(MEMORY_REPORT)),
    command("memory|malloc-stats", 2, &[], Keys::None, |_| unsupported(MEMORY_REPORT)),
    command("migrate", -6, &[WRITE], Keys::None, |_| unsupported(MIGRATION)),
    container("module"),
    command("module|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("MODULE", MODULE_HELP)),
    command("module|list", 2, ADMIN, Keys::None, |call| call.reply.array(0)),
    command("module|load", -3, ADMIN, Keys::None, |_| unsupported(MODULES)),
    command("module|loadex", -3, ADMIN, Keys::None, |_| unsupported(MODULES)),
    command("module|unload", 3, ADMIN, Keys::None, |_| unsupported(MODULES)),
    command("pfdebug", 3, ADMIN, Keys::SECOND, |_| unsupported(DEBUGGING))
        .uses([KeyFlags::RW.union(KeyFlags::ACCESS)])
        .category(Categories::HYPERLOGLOG)
        .category(Categories::WRITE),
    command("pfselftest", 1, ADMIN, Keys::None, |_| unsupported(DEBUGGING)).category(Categories::HYPERLOGLOG),
];

// Each of these is a feature's name, and what to do without it.
const MIGRATION: (&str, &str) = ("MIGRATE", "Use DUMP and RESTORE");
const DEBUGGING: (&str, &str) = ("Redis's debugging commands", "See INFO and OBJECT");
const MEMORY_REPORT: (&str, &str) = ("this report", "See INFO memory");
const LATENCY_MONITOR: (&str, &str) = ("the latency monitor", "See SLOWLOG and INFO commandstats");
const MODULES: (&str, &str) = ("modules", "Use a Lua script");

const MODULE_HELP: Help = &[("LIST", "Nothing: there are no modules.")];

fn unsupported((feature, advice): (&str, &str)) -> Outcome {
    Err(format!("ERR Larder does not support {feature}. {advice}.").into())
}

/// Monitoring tools send these to every server. The replies are those of Redis with its latency monitor off.
fn latency(call: &mut Call) -> Outcome {
    match call.args[1..] {
        [name] if is(name, "latest") => call.reply.array(0),
        [name, _] if is(name, "history") => call.reply.array(0),
        [name, ..] if is(name, "reset") => call.reply.integer(0),
        _ => unsupported(LATENCY_MONITOR),
    }
}
