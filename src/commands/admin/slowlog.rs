//! `MONITOR` and `SLOWLOG`, which show what other clients run.

use crate::clients::Topic;
use crate::commands::prelude::*;
use crate::commands::session::pubsub::with_subscriptions;
use crate::instance::SlowCommand;

const SLOWLOG: &[Flags] = &[Flags::ADMIN, ANY_TIME];

pub const COMMANDS: &[Command] = &[
    server_command("monitor", 1, &[ADMINISTRATIVE], Keys::None, monitor),
    container("slowlog"),
    server_command("slowlog|get", -2, SLOWLOG, Keys::None, slowlog_get),
    command("slowlog|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("SLOWLOG", SLOWLOG_HELP)),
    server_command("slowlog|len", 2, SLOWLOG, Keys::None, |call| {
        call.reply.integer(call.instance.slowlog.entries().iter().len())
    }),
    server_command("slowlog|reset", 2, SLOWLOG, Keys::None, slowlog_reset),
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

fn slowlog_get(call: &mut ServerCall) -> Outcome {
    const BAD_COUNT: Error = Error::fixed("ERR count should be greater than or equal to -1");
    let count = match call.args[2..] {
        [] => 10,
        [count] => integer(count).ok().filter(|&count| count >= -1).ok_or(BAD_COUNT)?.try_into().unwrap_or(usize::MAX),
        _ => return Err(subcommand_misused(call.args)),
    };
    let entries = call.instance.slowlog.entries();
    let write = |reply: &mut Reply, slow: &SlowCommand| {
        reply.array(6)?;
        reply.integer(slow.id)?;
        reply.integer(slow.at.seconds())?;
        reply.integer(slow.took.as_micros())?;
        reply.array_of(slow.args.iter(), |reply, arg| reply.bulk(arg))?;
        reply.bulk(&slow.peer)?;
        reply.bulk(&slow.client_name)
    };
    call.reply.array_of(entries.iter().take(count), write).map(drop)
}

fn slowlog_reset(call: &mut ServerCall) -> Outcome {
    call.instance.slowlog.entries().clear();
    call.reply.ok()
}
