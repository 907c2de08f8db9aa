//! The subcommands of `ACL` that tell of users, categories and denials.

use crate::acl::{Reason, User};
use crate::commands::engine::permissions::Attempt;
use crate::commands::prelude::*;

const SHOWN: usize = 128;

pub fn each_user(call: &mut ServerCall, show: fn(&User) -> Vec<u8>) -> Outcome {
    let users = call.instance.access.users();
    call.reply.array(users.iter().len())?;
    users.iter().try_for_each(|user| call.reply.bulk(show(user)))
}

pub fn cat(call: &mut ServerCall) -> Outcome {
    match call.args[2..] {
        [] => call.reply.array_of(Categories::all().names(), |reply, name| reply.bulk(name)).map(drop),
        [name] => {
            let category =
                Categories::named(name).ok_or_else(|| format!("ERR Unknown category '{}'", quoted(name, SHOWN)))?;
            let rows = call.commands.rows().iter().filter(|row| row.categories.contains(category));
            call.reply.array_of(rows, |reply, row| reply.bulk(row.command.name)).map(drop)
        }
        _ => Err(subcommand_misused(call.args)),
    }
}

pub fn getuser(call: &mut ServerCall) -> Outcome {
    let (reply, user) = (&mut call.reply, call.instance.access.users().get(call.args[2]).cloned());
    let Some(user) = user else { return reply.null() };
    let write_fields = |reply: &mut Reply, fields: Vec<(&str, Vec<u8>)>| {
        fields.into_iter().try_for_each(|(name, value)| reply.field(name)?.bulk(value))
    };
    let (flags, own_fields) = (user.flags(), user.selectors()[0].fields());
    reply.map(3 + own_fields.len())?;
    reply.field("flags")?.set(flags.len())?;
    flags.into_iter().try_for_each(|flag| reply.bulk(flag))?;
    reply.field("passwords")?.array_of(user.password_hashes().iter(), |reply, hash| reply.bulk(hash))?;
    write_fields(reply, own_fields)?;
    let others = user.selectors()[1..].iter().map(|selector| selector.fields());
    let write_selector =
        |reply: &mut Reply, fields: Vec<_>| reply.map(fields.len()).and_then(|()| write_fields(reply, fields));
    reply.field("selectors")?.array_of(others, write_selector).map(drop)
}

pub fn dryrun(call: &mut ServerCall) -> Outcome {
    let (name, args) = (call.args[2], &call.args[3..]);
    let user = call.instance.access.users().get(name).cloned();
    let user = user.ok_or_else(|| format!("ERR User '{}' not found", quoted(name, SHOWN)))?;
    let row =
        call.commands.resolve(args).ok_or_else(|| format!("ERR Command '{}' not found", quoted(args[0], SHOWN)))?;
    if !row.command.accepts(args.len()) {
        return Err(wrong_arity(row.command.name));
    }
    let attempt = Attempt { row, args, database: call.session.database };
    let Err(denial) = attempt.check(&user) else { return call.reply.ok() };
    let (before, after) = match denial.reason {
        Reason::Key => ("access the '", "' key"),
        Reason::Channel => ("access the '", "' channel"),
        Reason::Database => ("access database ", ""),
        Reason::Command | Reason::Auth => ("run the '", "' command"),
    };
    let parts =
        [b"User ", name, b" has no permissions to ", before.as_bytes(), attempt.object(denial), after.as_bytes()];
    call.reply.bulk_in_place(|out| out.push_all(parts))
}

pub fn log(call: &mut ServerCall) -> Outcome {
    let (reply, now, mut log) = (&mut call.reply, call.instance.clock.now(), call.instance.access.log());
    let count = match call.args[2..] {
        [] => 10,
        [option] if is(option, "reset") => {
            log.clear();
            return reply.ok();
        }
        [count] => count_or_zero(count)?,
        _ => return Err(subcommand_misused(call.args)),
    };
    reply.array(log.iter().len().min(count))?;
    log.iter().take(count).try_for_each(|entry| {
        reply.map(10)?;
        reply.field("count")?.integer(entry.count)?;
        reply.field("reason")?.bulk(entry.event.reason.name())?;
        reply.field("context")?.bulk(entry.event.place.name())?;
        reply.field("object")?.bulk(&entry.event.object)?;
        reply.field("username")?.bulk(&entry.event.user)?;
        reply.field("age-seconds")?.double(now.since(entry.updated_at).as_millis() as f64 / 1000.0)?;
        reply.field("client-info")?.bulk(&*entry.client)?;
        reply.field("entry-id")?.integer(entry.id)?;
        reply.field("timestamp-created")?.integer(entry.created_at.millis())?;
        reply.field("timestamp-last-updated")?.integer(entry.updated_at.millis())
    })
}
