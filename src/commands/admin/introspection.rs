//! `COMMAND`: the command table, as clients see it.

use super::syntax::{arguments_of, write_arguments};
use crate::commands::engine::table::{CommandSpec, Table};
use crate::commands::prelude::*;
use crate::glob::Matcher;

pub const COMMANDS: &[Command] = &[
    server_command("command", -1, &[ANY_TIME], Keys::None, info).category(CONNECTION),
    server_command("command|count", 2, &[ANY_TIME], Keys::None, count),
    server_command("command|docs", -2, &[ANY_TIME], Keys::None, docs),
    server_command("command|getkeys", -3, &[ANY_TIME], Keys::None, |call| getkeys(call, false)),
    server_command("command|getkeysandflags", -3, &[ANY_TIME], Keys::None, |call| getkeys(call, true)),
    command("command|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("COMMAND", HELP)),
    server_command("command|info", -2, &[ANY_TIME], Keys::None, info),
    server_command("command|list", -2, &[ANY_TIME, LENGTHY], Keys::None, list),
];

const HELP: Help = &[
    ("COUNT", "How many commands there are."),
    ("DOCS [<name> ...]", "The group and the arguments of these commands, or of all."),
    ("GETKEYS <command> <argument> ...", "Which of the arguments are keys."),
    ("GETKEYSANDFLAGS <command> <argument> ...", "The same, each with how it is used."),
    ("INFO [<name> ...]", "The arity, flags and key positions of these commands, or of all."),
    ("LIST [FILTERBY (ACLCAT <category> | PATTERN <pattern>)]", "The names of commands and subcommands."),
];

fn top_level(table: &Table) -> impl Iterator<Item = &Row> {
    table.rows().iter().filter(|row| !row.command.name.contains('|'))
}

fn subcommands<'t>(table: &'t Table, row: &Row) -> impl ExactSizeIterator<Item = &'t Row> {
    row.subcommands.iter().map(|&number| &table.rows()[number])
}

/// The rows that the arguments name, or all if there are no arguments.
fn requested_rows<'t>(table: &'t Table, args: &[&[u8]]) -> Vec<Option<&'t Row>> {
    let find = |name: &&[u8]| table.by_full_name(name);
    if args.len() > 2 { args[2..].iter().map(find).collect() } else { top_level(table).map(Some).collect() }
}

fn count(call: &mut ServerCall) -> Outcome {
    call.reply.integer(top_level(call.commands).count())
}

fn list(call: &mut ServerCall) -> Outcome {
    let mut rows: Vec<_> = call.commands.rows().iter().collect();
    match call.args[2..] {
        [] => {}
        [by, filter, pattern] if is(by, "filterby") && is(filter, "pattern") => {
            let mut matcher = Matcher::ignoring_case();
            rows.retain(|row| matcher.matches(pattern, row.command.name.as_bytes()) == Ok(true))
        }
        [by, filter, wanted] if is(by, "filterby") && is(filter, "aclcat") => {
            let wanted = Categories::named(wanted);
            rows.retain(|row| wanted.is_some_and(|wanted| row.categories.contains(wanted)))
        }
        [by, filter, _] if is(by, "filterby") && is(filter, "module") => rows.clear(),
        _ => return Err(SYNTAX),
    }
    call.reply.array(rows.len())?;
    rows.iter().try_for_each(|row| call.reply.bulk(row.command.name))
}

fn getkeys(call: &mut ServerCall, with_flags: bool) -> Outcome {
    let args = &call.args[2..];
    let command = call.commands.resolve(args).ok_or(Error::fixed("ERR Invalid command specified"))?.command;
    if matches!(command.keys, Keys::None) {
        return Err(Error::fixed("ERR The command has no key arguments"));
    }
    if !command.accepts(args.len()) {
        return Err(Error::fixed("ERR Invalid number of arguments specified for command"));
    }
    let mut positions = command.keys_with_flags(args);
    let count = positions.clone().count();
    // Only a script may have no keys.
    if count == 0 && !command.flags.contains(Flags::ANY_KEY) {
        return Err(Error::fixed("ERR Invalid arguments specified for command"));
    }
    call.reply.array(count)?;
    positions.try_for_each(|(at, flags)| {
        if !with_flags {
            return call.reply.bulk(args[at]);
        }
        call.reply.array(2)?;
        call.reply.bulk(args[at])?;
        write_words(&mut call.reply, flags.words())
    })
}

fn info(call: &mut ServerCall) -> Outcome {
    let rows = requested_rows(call.commands, call.args);
    call.reply.array(rows.len())?;
    rows.into_iter().try_for_each(|row| match row {
        Some(row) => write_info(&mut call.reply, call.commands, row),
        None => call.reply.null(),
    })
}

fn write_info(reply: &mut Reply, table: &Table, row: &Row) -> Outcome {
    let (CommandSpec { name, arity, flags, .. }, keys) = (*row.command, routing_keys(row.command));
    let shared_with_redis = flags.iter_names().filter(|(_, flag)| flag.bits() < Flags::WHOLE_KEYSPACE.bits());
    let movable = matches!(keys, Keys::Counted { .. } | Keys::Found(_)).then(|| "movablekeys".into());
    let fixed_positions = match keys {
        Keys::Range { first, last, step } => [first as isize, last, step as isize],
        Keys::Counted { after_target: true, .. } => [1; 3],
        _ => [0; 3],
    };
    reply.array(10)?;
    reply.bulk(name)?;
    reply.integer(arity)?;
    write_words(reply, shared_with_redis.map(|(name, _)| name.to_lowercase()).chain(movable))?;
    fixed_positions.into_iter().try_for_each(|number| reply.integer(number))?;
    write_words(reply, row.categories.names().map(|category| format!("@{category}")))?;
    // The command has no tips. Only a cluster's clients use them.
    reply.set(0)?;
    write_key_specs(reply, row.command)?;
    if row.subcommands.is_empty() { reply.set(0) } else { reply.array(row.subcommands.len()) }?;
    subcommands(table, row).try_for_each(|row| write_info(reply, table, row))
}

fn write_words(reply: &mut Reply, words: impl IntoIterator<Item = String>) -> Outcome {
    let words: Vec<_> = words.into_iter().collect();
    reply.set(words.len())?;
    words.iter().try_for_each(|word| reply.status(word))
}

/// The arguments by which a cluster's client chooses a node: the keys, or else the shard channels.
fn routing_keys(command: &CommandSpec) -> Keys {
    match (command.key_use.declared()[0].contains(KeyFlags::NOT_KEY), command.channels) {
        (true, Channels::First) => Keys::FIRST,
        (true, _) => Keys::ALL,
        (false, _) => command.keys,
    }
}

/// One half of a key specification: the name of a method, and its parameters.
type Search = (&'static str, Vec<(&'static str, isize)>);

fn write_key_specs(reply: &mut Reply, command: &CommandSpec) -> Outcome {
    let index = |at: usize| ("index", vec![("index", at as isize)]);
    let range = |last, step| ("range", vec![("lastkey", last), ("keystep", step as isize), ("limit", 0)]);
    let ([first_flags, other_flags], keys) = (command.key_use.declared(), routing_keys(command));
    // The first key has a specification of its own if it is used differently.
    let is_split = first_flags != other_flags;
    let specs: Vec<[Search; 2]> = match keys {
        Keys::None => Vec::new(),
        Keys::Range { first, last, step } if is_split => {
            let others = range(if last < 0 { last } else { last - (first + step) as isize }, step);
            vec![[index(first), range(0, 1)], [index(first + step), others]]
        }
        Keys::Range { first, last, step } => {
            vec![[index(first), range(if last < 0 { last } else { last - first as isize }, step)]]
        }
        Keys::Counted { at, after_target } => {
            let counted = [index(at), ("keynum", vec![("keynumidx", 0), ("firstkey", 1), ("keystep", 1)])];
            after_target.then(|| [index(1), range(0, 1)]).into_iter().chain([counted]).collect()
        }
        // An unknown specification makes clients ask `COMMAND GETKEYS`.
        Keys::Found(_) => vec![[("unknown", Vec::new()), ("unknown", Vec::new())]; 1 + usize::from(is_split)],
    };
    reply.set(specs.len())?;
    for (spec, flags) in specs.into_iter().zip([first_flags, other_flags]) {
        reply.map(3)?;
        write_words(reply.field("flags")?, flags.words())?;
        for (half, (method, parameters)) in ["begin_search", "find_keys"].into_iter().zip(spec) {
            reply.field(half)?.map(2)?;
            reply.field("type")?.bulk(method)?;
            reply.field("spec")?.map(parameters.len())?;
            parameters.into_iter().try_for_each(|(name, value)| reply.field(name)?.integer(value))?;
        }
    }
    Ok(())
}

fn docs(call: &mut ServerCall) -> Outcome {
    let rows: Vec<_> = requested_rows(call.commands, call.args).into_iter().flatten().collect();
    write_docs(&mut call.reply, call.commands, rows.into_iter())
}

fn write_docs<'t>(reply: &mut Reply, table: &'t Table, rows: impl ExactSizeIterator<Item = &'t Row>) -> Outcome {
    reply.map(rows.len())?;
    for row in rows {
        let arguments = arguments_of(row.command.name);
        reply.field(row.command.name)?.map(2 + usize::from(arguments.is_some() || !row.subcommands.is_empty()))?;
        reply.field("summary")?.bulk(summary(row.command))?;
        reply.field("group")?.bulk(row.group)?;
        if let Some(arguments) = arguments {
            write_arguments(reply.field("arguments")?, &arguments)?;
        } else if !row.subcommands.is_empty() {
            write_docs(reply.field("subcommands")?, table, subcommands(table, row))?;
        }
    }
    Ok(())
}

fn summary(command: &CommandSpec) -> &'static str {
    match command.flags {
        flags if flags.contains(GROW) => "Changes data, and may need more memory",
        flags if flags.contains(WRITE) => "Changes data, even when memory is full",
        flags if flags.contains(READ) => "Reads data",
        flags if flags.contains(Flags::ADMIN) => "Administers the server",
        _ => "Concerns the connection or the server",
    }
}
