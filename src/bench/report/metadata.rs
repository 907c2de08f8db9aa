//! Describes the settings and the machine, so that the reader of a report can repeat the benchmark.

use std::fs;

use serde_json::{Value, json};

use crate::bench::client::RunLength;
use crate::bench::options::{Job, Load, Options, Trace};
use crate::bench::trace::{Delimiter, RowCount};
use crate::bench::workload::KeyOrder;
use crate::sys::host;

pub type Metadata = Vec<(&'static str, Value)>;

pub fn settings(options: &Options) -> Metadata {
    let mut metadata = vec![("targets", options.servers.iter().map(ToString::to_string).collect())];
    match &options.job {
        Job::Load(load) => {
            metadata.extend(load_settings(load));
            metadata.extend([("prefix", json!(options.new_prefix())), ("threads", json!(options.threads))]);
        }
        Job::Trace(trace) => {
            metadata.extend(trace_settings(trace));
            metadata.push(("prefix", json!(options.prefix)));
        }
    }
    metadata.extend([("value_size", json!(options.value_size())), ("pipeline", json!(options.pipeline))]);
    metadata
}

fn trace_settings(Trace { file, format }: &Trace) -> Metadata {
    let column_of = |kind| format.count.as_ref().filter(|(count, _)| *count == kind).map(|(_, column)| column);
    vec![
        ("trace", json!(file.to_string_lossy())),
        ("column", json!(format.column)),
        ("delimiter", json!(format.delimiter.map(Delimiter::name))),
        ("header", json!(format.has_header)),
        ("repeats", json!(column_of(RowCount::Repeats))),
        ("blocks", json!(column_of(RowCount::Blocks))),
    ]
}

fn load_settings(load: &Load) -> Metadata {
    let amounts = load.lengths.iter().map(|length| match length {
        RunLength::Time(time) => json!(time.as_secs_f64()),
        RunLength::Requests(count) => json!(count),
        RunLength::WholeTrace => Value::Null,
    });
    let unit = if matches!(load.lengths[..], [RunLength::Time(_)]) { "seconds" } else { "requests_per_client" };
    let order = match load.workload.order {
        KeyOrder::Uniform => "uniform".to_owned(),
        KeyOrder::Zipf(exponent) => format!("zipf {exponent}"),
        KeyOrder::Sequential => "sequential".to_owned(),
    };
    vec![
        ("clients", json!(load.clients)),
        (unit, amounts.collect()),
        ("rate", json!(load.rate)),
        ("mix", json!(load.workload.mix.to_string())),
        ("keys", json!(load.workload.keys)),
        ("key_order", json!(order)),
        ("preload", json!(load.preload)),
        ("seed", json!(load.workload.seed)),
    ]
}

pub fn machine() -> Metadata {
    let kilobytes = field("/proc/meminfo", "MemTotal").and_then(|total| total.strip_suffix(" kB")?.parse::<u64>().ok());
    let build = if cfg!(debug_assertions) { " (debug build)" } else { "" };
    vec![
        ("processor", json!(field("/proc/cpuinfo", "model name"))),
        ("cores", json!(std::thread::available_parallelism().ok())),
        ("memory_mb", json!(kilobytes.map(|kilobytes| kilobytes >> 10))),
        ("system", json!(host::operating_system())),
        ("larder", json!(format!("{}{build}", env!("CARGO_PKG_VERSION")))),
    ]
}

/// Returns the value from a `name: value` line of a file in `/proc`, which only Linux has.
fn field(file: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(file).ok()?;
    let (_, value) = text.lines().find(|line| line.starts_with(name))?.split_once(':')?;
    Some(value.trim().to_owned())
}
