//! `MONITOR`, `SLOWLOG` and `COMMANDLOG`, which show what other clients run.

use crate::clients::Topic;
use crate::commands::prelude::*;
use crate::commands::session::pubsub::with_subscriptions;
use crate::instance::{CommandLog, Instance, LoggedCommand};

const SLOWLOG: &[Flags] = &[Flags::ADMIN, ANY_TIME];

pub const COMMANDS: &[Command] = &[
    container("commandlog"),
    server_command("commandlog|get", 4, SLOWLOG, Keys::None, |call| {
        let count = parse_count(call.args[2])?;
        write_entries(&mut call.reply, log_named(call.instance, call.args[3])?, count)
    }),
    command("commandlog|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("COMMANDLOG", COMMANDLOG_HELP)),
    server_command("commandlog|len", 3, SLOWLOG, Keys::None, |call| {
        call.reply.integer(log_named(call.instance, call.args[2])?.entries().iter().len())
    }),
    server_command("commandlog|reset", 3, SLOWLOG, Keys::None, |call| {
        reset(call, log_named(call.instance, call.args[2])?)
    }),
    server_command("monitor", 1, &[ADMINISTRATIVE], Keys::None, monitor),
    container("slowlog"),
    server_command("slowlog|get", -2, SLOWLOG, Keys::None, slowlog_get),
    command("slowlog|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("SLOWLOG", SLOWLOG_HELP)),
    server_command("slowlog|len", 2, SLOWLOG, Keys::None, |call| {
        call.reply.integer(call.instance.command_logs.slow.entries().iter().len())
    }),
    server_command("slowlog|reset", 2, SLOWLOG, Keys::None, |call| reset(call, &call.instance.command_logs.slow)),
];

const COMMANDLOG_HELP: Help = &[
    ("GET <count> (SLOW|LARGE-REQUEST|LARGE-REPLY)", "The latest commands in that log, and all for -1."),
    ("LEN (SLOW|LARGE-REQUEST|LARGE-REPLY)", "How many that log holds."),
    ("RESET (SLOW|LARGE-REQUEST|LARGE-REPLY)", "Empty that log."),
];

const SLOWLOG_HELP: Help = &[
    ("GET [<count>]", "The latest slow commands: 10 unless told, and all for -1."),
    ("LEN", "How many the log holds."),
    ("RESET", "Empty the log."),
];

fn monitor(call: &mut ServerCall) -> Outcome {
    if call.txn.is_nested() {
        return Err(Error::fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    with_subscriptions(call, |subscriptions, reply| {
        if subscriptions.names(Topic::Monitor).len() > 0 {
            return Ok(());
        }
        subscriptions.prepare(&[b""])?;
        subscriptions.add(Topic::Monitor, b"");
        reply.ok()
    })
    .inspect(|()| call.authorizer().recheck_subscriptions(Topic::Monitor, &[b""]))
}

fn log_named<'a>(instance: &'a Instance, name: &[u8]) -> Result<&'a CommandLog> {
    let logs = &instance.command_logs;
    one_of(name, [("slow", &logs.slow), ("large-request", &logs.large_requests), ("large-reply", &logs.large_replies)])
        .ok_or(Error::fixed("ERR type should be one of the following: slow, large-request, large-reply"))
}

fn parse_count(arg: &[u8]) -> Result<usize> {
    const BAD_COUNT: Error = Error::fixed("ERR count should be greater than or equal to -1");
    Ok(integer(arg).ok().filter(|&count| count >= -1).ok_or(BAD_COUNT)?.try_into().unwrap_or(usize::MAX))
}

fn slowlog_get(call: &mut ServerCall) -> Outcome {
    let count = match call.args[2..] {
        [] => 10,
        [count] => parse_count(count)?,
        _ => return Err(subcommand_misused(call.args)),
    };
    write_entries(&mut call.reply, &call.instance.command_logs.slow, count)
}

fn write_entries(reply: &mut Reply, log: &CommandLog, count: usize) -> Outcome {
    let write = |reply: &mut Reply, logged: &LoggedCommand| {
        reply.array(6)?;
        reply.integer(logged.id)?;
        reply.integer(logged.at.seconds())?;
        reply.integer(logged.amount)?;
        reply.array_of(logged.args.iter(), |reply, arg| reply.bulk(arg))?;
        reply.bulk(&logged.peer)?;
        reply.bulk(&logged.client_name)
    };
    reply.array_of(log.entries().iter().take(count), write).map(drop)
}

fn reset(call: &mut ServerCall, log: &CommandLog) -> Outcome {
    log.entries().clear();
    call.reply.ok()
}
