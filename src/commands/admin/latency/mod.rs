//! `LATENCY`: the spikes that the latency monitor has recorded, and the durations of commands.

mod text;

use std::collections::BTreeSet;

use super::report::rows_and_names;
use crate::commands::prelude::*;
use crate::stats::{CommandCounter, LatencyEvent, SpikeHistory};

const ADMIN: &[Flags] = &[ADMINISTRATIVE];

pub const COMMANDS: &[Command] = &[
    container("latency"),
    server_command("latency|doctor", 2, ADMIN, Keys::None, |call| {
        call.reply.verbatim([text::diagnosis(&call.instance.keyspace.latency, call.txn.now())])
    }),
    server_command("latency|graph", 3, ADMIN, Keys::None, graph),
    command("latency|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("LATENCY", HELP)),
    server_command("latency|histogram", -2, ADMIN, Keys::None, histogram),
    server_command("latency|history", 3, ADMIN, Keys::None, history),
    server_command("latency|latest", 2, ADMIN, Keys::None, latest),
    server_command("latency|reset", -2, ADMIN, Keys::None, reset),
];

const HELP: Help = &[
    ("DOCTOR", "What has been slow, and what to do about it."),
    ("GRAPH <event>", "A bar chart of the event's spikes."),
    ("HISTOGRAM [<command> ...]", "How many calls of each command ended within each number of microseconds."),
    ("HISTORY <event>", "The time and the milliseconds of each of the event's last 160 spikes."),
    ("LATEST", "Each event's last spike, and its longest."),
    ("RESET [<event> ...]", "Forget the spikes of those events, or of all."),
];

fn named_history(call: &ServerCall) -> Option<(LatencyEvent, SpikeHistory)> {
    let event = LatencyEvent::ALL.into_iter().find(|event| event.name().as_bytes() == call.args[2])?;
    Some((event, call.instance.keyspace.latency.history(event)?))
}

fn latest(call: &mut ServerCall) -> Outcome {
    let histories = call.instance.keyspace.latency.histories();
    let last_spikes =
        histories.iter().filter_map(|(event, it)| Some((event, it.oldest_first.back()?, it.record_millis)));
    let written = call.reply.array_of(last_spikes, |reply, (event, last, record)| {
        reply.array(4)?;
        reply.bulk(event.name())?;
        [last.second, last.millis, record].into_iter().try_for_each(|number| reply.integer(number))
    });
    written.map(drop)
}

fn history(call: &mut ServerCall) -> Outcome {
    let spikes = named_history(call).into_iter().flat_map(|(_, history)| history.oldest_first);
    let written = call.reply.array_of(spikes, |reply, spike| {
        reply.array(2)?;
        reply.integer(spike.second)?;
        reply.integer(spike.millis)
    });
    written.map(drop)
}

fn graph(call: &mut ServerCall) -> Outcome {
    let unknown = || format!("ERR No samples available for event '{}'", quoted(call.args[2], 128));
    let (event, history) = named_history(call).ok_or_else(unknown)?;
    call.reply.verbatim([text::graph(event, &history, call.txn.now())])
}

fn reset(call: &mut ServerCall) -> Outcome {
    let (names, monitor) = (&call.args[2..], &call.instance.keyspace.latency);
    let is_named = |event: &LatencyEvent| names.is_empty() || names.iter().any(|name| is(name, event.name()));
    call.reply.integer(LatencyEvent::ALL.into_iter().filter(is_named).filter(|&event| monitor.reset(event)).count())
}

fn histogram(call: &mut ServerCall) -> Outcome {
    let stats = &call.instance.stats;
    let called = rows_and_names(call.commands).filter(|&(row, _)| stats.total(CommandCounter::Calls.of(row)) > 0);
    let mut rows = Vec::from_iter(called);
    if call.args.len() > 2 {
        // A container's name stands for its subcommands.
        let is_named = |name: &str, arg| is(arg, name) || name.split_once('|').is_some_and(|(it, _)| is(arg, it));
        let (all, mut seen) = (std::mem::take(&mut rows), BTreeSet::new());
        for arg in &call.args[2..] {
            call.txn.maybe_yield()?;
            rows.extend(all.iter().filter(|&&(row, name)| is_named(name, arg) && seen.insert(row)));
        }
    }
    call.reply.map(rows.len())?;
    rows.into_iter().try_for_each(|(row, name)| {
        let calls = stats.total(CommandCounter::Calls.of(row));
        let buckets = stats.histogram(row).cumulative(calls);
        call.reply.field(name)?.map(2)?;
        call.reply.field("calls")?.integer(calls)?;
        call.reply.field("histogram_usec")?.map(buckets.len())?;
        buckets.into_iter().flatten().try_for_each(|number| call.reply.integer(number))
    })
}
