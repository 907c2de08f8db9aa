//! The command line of `larder bench`: its flags, their help, and the parsers of their values.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, ArgAction, Command, value_parser};

use super::trace::Delimiter;
use super::wire::MAX_VALUE_LEN;
use super::workload::Mix;
use crate::config::{Policy, Size, Value};

pub const MAX_CLIENTS: u64 = 50_000;
pub const MAX_COUNT: u64 = 1_000_000_000_000;
const MAX_PREFIX: usize = 200;
pub const DEFAULT_KEYS: u64 = 100_000;
pub const DEFAULT_MIX: &str = "get=80,put=15,del=5";
/// The flags that describe a synthetic load, and therefore conflict with `--trace`.
const LOAD_FLAGS: [&str; 11] =
    ["clients", "seconds", "requests", "rate", "mix", "keys", "preload", "zipf", "sequential", "seed", "config"];
/// The flags that conflict with `--workers`, which uses no sockets and writes no report.
const SOCKET_FLAGS: [&str; 10] =
    ["target", "out", "timeout", "threads", "clients", "requests", "rate", "preload", "config", "trace"];

const EXAMPLES: &str = "Examples:
  larder bench
  larder bench redis://127.0.0.1:6379 memcached://127.0.0.1:11211 --value-size 100-4kb --zipf 1
  larder bench redis://:PASSWORD@cache --clients 16 --rate 20000
  larder bench --trace keys.txt --maxmemory 32mb,64mb,128mb --policy auto,allkeys-lru
  zstd -dc cluster52.0.zst | larder bench --trace - --column 2 --pipeline 32
  larder bench --workers 8 --keys 1000000 --pipeline 32 --mix get=1";

pub fn command() -> Command {
    let targets = Arg::new("target").value_name("TARGET").action(ArgAction::Append).help(
        "redis://, memcached://, text://, binary:// or frame://, then HOST:PORT [default: a Larder started for the run]",
    );
    let timeout = flag("timeout", "S", "Give up on a server that is silent this long");
    let trace = "Replay these keys, storing on a miss. It may be gzipped, or - for standard input";
    let workers = "Compare N workers on one keyspace with N that share nothing, without sockets";
    let policy = list("policy", "NAME,...", "Eviction policies").visible_alias("maxmemory-policy");
    Command::new("bench")
        .about("Measure Larder or any other cache server, and plot the results")
        .after_help(EXAMPLES)
        .arg(targets)
        .arg(path("out", "DIR", "Where the report, plots and results.json go").default_value("bench-report"))
        .arg(timeout.value_parser(seconds).default_value("10"))
        .arg(number("threads", 1..=1024, "The generator's threads [default: half the cores]"))
        .next_help_heading("The load")
        .args(load_flags())
        .next_help_heading("Replaying a trace")
        .arg(path("trace", "FILE", trace).conflicts_with_all(LOAD_FLAGS))
        .args(trace_flags().map(|flag| flag.requires("trace")))
        .next_help_heading("Scaling")
        .arg(number("workers", 1..=256, workers).conflicts_with_all(SOCKET_FLAGS))
        .next_help_heading("With no target, one Larder for each combination of")
        .arg(list("maxmemory", "SIZE,...", "Memory limits").value_parser(setting::<Size>).conflicts_with("target"))
        .arg(policy.value_parser(setting::<Policy>).conflicts_with("target"))
}

fn load_flags() -> Vec<Arg> {
    let sequential = Arg::new("sequential").long("sequential").help("Take the keys in order");
    vec![
        list("clients", "N,...", "Connections; a run for each [default: 1,4,16,64]")
            .value_parser(number_in(1..=MAX_CLIENTS)),
        flag("seconds", "S", "The length of each run [default: 7]").value_parser(seconds).conflicts_with("requests"),
        list("requests", "N,...", "Requests from each client; a set of plots for each")
            .value_parser(number_in(1..=MAX_COUNT)),
        number("rate", 1..=1_000_000_000, "Offer N requests a second in all, each timed from when it was due"),
        flag("mix", "SHARES", &format!("The operations [default: {DEFAULT_MIX}]")).value_parser(Mix::parse),
        number("keys", 1..=MAX_COUNT, &format!("How many keys [default: {DEFAULT_KEYS}]")),
        number("preload", 0..=MAX_COUNT, "How many of the keys to store first [default: all]").num_args(0..=1),
        flag("value-size", "SIZE", "A size, or a range like 100-4kb").value_parser(size_range).default_value("64"),
        flag("zipf", "EXPONENT", "Favour some keys, by Zipf's law; real traffic is near 1 [default: uniform]")
            .value_parser(exponent),
        sequential.action(ArgAction::SetTrue).conflicts_with("zipf"),
        number("pipeline", 1..=10_000, "Requests that a client sends before it waits").default_value("1"),
        number("seed", 0..=u64::MAX, "Seeds the choice of operations and keys").default_value("1"),
        flag("prefix", "TEXT", "What every key starts with [default: larder-bench:...]").value_parser(prefix),
        path("config", "FILE", "Read the load and target from a client_config.txt; flags win")
            .conflicts_with_all(["maxmemory", "policy"]),
    ]
}

fn trace_flags() -> [Arg; 5] {
    let column = "The name of the keys' column, or its number from 1 [default: key, or the whole line]";
    [
        flag("column", "COLUMN", column),
        flag("delimiter", "NAME", "comma, semicolon, tab, bar, space or none [default: found from the first lines]")
            .value_parser(Delimiter::parse),
        flag("header", "yes|no", "Whether a header names the columns [default: found from the first lines]")
            .value_parser(setting::<bool>),
        flag("repeats", "COLUMN", "Ask for each row's key as often as this column says"),
        flag("blocks", "COLUMN", "Ask for as many consecutive numbers as this column says, from the key on")
            .conflicts_with("repeats"),
    ]
}

fn flag(name: &'static str, value: &'static str, help: &str) -> Arg {
    Arg::new(name).long(name).value_name(value).help(help.to_owned()).allow_negative_numbers(true)
}

fn list(name: &'static str, value: &'static str, help: &str) -> Arg {
    flag(name, value, help).value_delimiter(',').action(ArgAction::Append)
}

fn number(name: &'static str, range: RangeInclusive<u64>, help: &str) -> Arg {
    flag(name, "N", help).value_parser(number_in(range))
}

fn path(name: &'static str, value: &'static str, help: &str) -> Arg {
    flag(name, value, help).value_parser(value_parser!(PathBuf))
}

pub fn number_in(range: RangeInclusive<u64>) -> impl Fn(&str) -> Result<u64, String> + Clone {
    move |text| {
        let number = text.trim().parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("give a whole number from {} to {}", range.start(), range.end()))
    }
}

fn setting<T: Value>(text: &str) -> Result<T, String> {
    T::parse(text.trim()).map_err(|why| format!("it {why}"))
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=1e7).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds from 0.001 to 10000000")
}

fn exponent(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|exponent| (0.0..=5.0).contains(exponent)).ok_or("give a number from 0 to 5")
}

fn size_range(text: &str) -> Result<RangeInclusive<usize>, String> {
    let (low, high) = text.split_once('-').or(text.split_once("..")).unwrap_or((text, text));
    let (low, high) = (setting::<Size>(low)?.0, setting::<Size>(high)?.0);
    if low == 0 || low > high || high > MAX_VALUE_LEN {
        return Err("sizes go from 1 to 512mb, the smaller first".to_owned());
    }
    Ok(low..=high)
}

fn prefix(text: &str) -> Result<String, String> {
    let fits = (1..=MAX_PREFIX).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
    fits.then(|| text.to_owned()).ok_or_else(|| format!("give 1 to {MAX_PREFIX} ASCII characters and no spaces"))
}
