//! The latency monitor's reports for people to read: `LATENCY GRAPH` and `LATENCY DOCTOR`.

use crate::stats::{LatencyEvent, LatencyMonitor, Spike, SpikeHistory};
use crate::time::Time;

const COLUMNS: usize = 80;
const ROWS: u64 = 4;

/// How the top of a bar is drawn when it fills one, two or all three thirds of its row.
const TOPS: [char; 3] = ['_', 'o', '#'];

/// A bar for each spike, with its age written downwards below it.
pub fn graph(event: LatencyEvent, history: &SpikeHistory, now: Time) -> String {
    let spikes = Vec::from_iter(history.oldest_first.iter().copied());
    let lengths = spikes.iter().map(|spike| spike.millis);
    let (low, high) = (lengths.clone().min().unwrap_or(0), lengths.max().unwrap_or(0));
    let (name, record, rule) = (event.name(), history.record_millis, "-".repeat(COLUMNS));
    let charts = Vec::from_iter(spikes.chunks(COLUMNS).map(|spikes| chart(spikes, (low, high), now)));
    format!("{name} - high {high} ms, low {low} ms (all time high {record} ms)\n{rule}\n{}", charts.join("\n"))
}

fn chart(spikes: &[Spike], (low, high): (u64, u64), now: Time) -> String {
    let steps = ROWS * TOPS.len() as u64;
    let cell = |spike: &Spike, row: u64| {
        let height = ((spike.millis - low) * steps / (high - low).max(1)).min(steps - 1);
        height.checked_sub(row * TOPS.len() as u64).map_or(' ', |rest| *TOPS.get(rest as usize).unwrap_or(&'|'))
    };
    let bars = (0..ROWS).rev().map(|row| String::from_iter(spikes.iter().map(|spike| cell(spike, row))));
    let ages = Vec::from_iter(spikes.iter().map(|spike| age(spike, now)));
    let labels = (0..ages.iter().map(String::len).max().unwrap_or(0))
        .map(|row| String::from_iter(ages.iter().map(|age| age.chars().nth(row).unwrap_or(' '))));
    bars.chain([" ".repeat(spikes.len())]).chain(labels).map(|line| line + "\n").collect()
}

/// The time since a spike, in its largest unit.
fn age(spike: &Spike, now: Time) -> String {
    let seconds = now.seconds().saturating_sub(spike.second);
    let units = [(24 * 60 * 60, 'd'), (60 * 60, 'h'), (60, 'm')];
    let (length, unit) = units.into_iter().find(|&(length, _)| seconds >= length).unwrap_or((1, 's'));
    format!("{}{unit}", seconds / length)
}

pub fn diagnosis(monitor: &LatencyMonitor, now: Time) -> String {
    let findings = monitor.histories().into_iter().map(|(event, history)| {
        let (name, spikes, record) = (event.name(), &history.oldest_first, history.record_millis);
        let (count, last) = (spikes.len(), spikes.back().map(|spike| age(spike, now)).unwrap_or_default());
        let mean = spikes.iter().map(|spike| spike.millis).sum::<u64>() / count as u64;
        let figures = format!("spikes {count}, mean {mean} ms, longest {record} ms, last {last} ago");
        format!("{name}: {figures}.\n{}\n", advice(event))
    });
    match Vec::from_iter(findings).join("\n") {
        report if !report.is_empty() => report,
        _ if monitor.is_on() => "Nothing has taken as long as latency-monitor-threshold.\n".into(),
        _ => {
            "The latency monitor is off. Turn it on with CONFIG SET latency-monitor-threshold <milliseconds>.\n".into()
        }
    }
}

fn advice(event: LatencyEvent) -> &'static str {
    match event {
        LatencyEvent::Command => {
            "SLOWLOG GET names the commands. Read a large collection in parts, with its SCAN command or a range."
        }
        LatencyEvent::FastCommand => {
            "These commands do little work, so the thread was probably kept waiting. Look for swapping, a CPU quota, \
             or more threads than free cores."
        }
        LatencyEvent::ExpireCycle => "Large values or very many keys expired at once. Spread their deadlines out.",
        LatencyEvent::EvictionCycle => {
            "A write had to wait for much memory to be freed. Raise maxmemory, or store smaller values."
        }
        LatencyEvent::LogWrite => {
            "The kernel was slow to take the log's writes. Look for other heavy writers on the data directory's disk."
        }
        LatencyEvent::LogSync => {
            "The disk was slow to sync. Use a faster one, or durability everysec if a power cut may lose a second."
        }
    }
}
