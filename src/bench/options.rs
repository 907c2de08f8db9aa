//! The flags of `larder bench`, and the checked options that they give.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use super::client::Length;
use super::client_config::ClientConfig;
use super::dataset::LONGEST_KEY_NUMBER;
use super::subject::Subject;
use super::target::Target;
use super::trace::{Count, Delimiter, Format};
use super::wire::LARGEST_VALUE;
use super::workload::{KeyOrder, Mix, Workload};
use crate::config::{Policy, Size, Value, text};

pub const MAX_CLIENTS: u64 = 50_000;
pub const MAX_COUNT: u64 = 1_000_000_000_000;
const MAX_PREFIX: usize = 200;
const MAX_BYTES_IN_FLIGHT: u64 = 4 << 30;
const DEFAULT_CLIENTS: [u64; 4] = [1, 4, 16, 64];
const DEFAULT_KEYS: u64 = 100_000;
const DEFAULT_MIX: &str = "get=80,put=15,del=5";
const DEFAULT_TIME: Duration = Duration::from_secs(7);
/// The flags that describe a made-up load, and so mean nothing beside a trace.
const LOAD_FLAGS: [&str; 11] =
    ["clients", "seconds", "requests", "rate", "mix", "keys", "preload", "zipf", "sequential", "seed", "config"];
/// The flags that mean nothing without sockets and a report.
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
    Command::new("bench")
        .about("Measure Larder or any other cache server, and plot the results")
        .after_help(EXAMPLES)
        .arg(targets)
        .arg(path("out", "DIR", "Where the report, plots and results.json go").default_value("bench-report"))
        .arg(
            flag("timeout", "S", "Give up on a server that is silent this long")
                .value_parser(seconds)
                .default_value("10"),
        )
        .arg(
            flag("threads", "N", "The generator's threads [default: half the cores]").value_parser(number_in(1..=1024)),
        )
        .next_help_heading("The load")
        .args(load_flags())
        .next_help_heading("Replaying a trace")
        .arg(
            path("trace", "FILE", "Replay these keys, storing on a miss. It may be gzipped, or - for standard input")
                .conflicts_with_all(LOAD_FLAGS),
        )
        .args(trace_flags().map(|flag| flag.requires("trace")))
        .next_help_heading("Scaling")
        .arg(
            flag("workers", "N", "Compare N workers on one keyspace with N that share nothing, without sockets")
                .value_parser(number_in(1..=256))
                .conflicts_with_all(SOCKET_FLAGS),
        )
        .next_help_heading("With no target, one Larder for each combination of")
        .arg(list("maxmemory", "SIZE,...", "Memory limits").value_parser(setting::<Size>).conflicts_with("target"))
        .arg(
            list("policy", "NAME,...", "Eviction policies")
                .value_parser(setting::<Policy>)
                .visible_alias("maxmemory-policy")
                .conflicts_with("target"),
        )
}

fn load_flags() -> Vec<Arg> {
    vec![
        list("clients", "N,...", "Connections; a run for each [default: 1,4,16,64]")
            .value_parser(number_in(1..=MAX_CLIENTS)),
        flag("seconds", "S", "The length of each run [default: 7]").value_parser(seconds).conflicts_with("requests"),
        list("requests", "N,...", "Requests from each client; a set of plots for each")
            .value_parser(number_in(1..=MAX_COUNT)),
        flag("rate", "N", "Offer N requests a second in all, each timed from when it was due")
            .value_parser(number_in(1..=1_000_000_000)),
        flag("mix", "SHARES", &format!("The operations [default: {DEFAULT_MIX}]")).value_parser(Mix::parse),
        flag("keys", "N", &format!("How many keys [default: {DEFAULT_KEYS}]")).value_parser(number_in(1..=MAX_COUNT)),
        flag("preload", "N", "How many of the keys to store first [default: all]")
            .value_parser(number_in(0..=MAX_COUNT))
            .num_args(0..=1),
        flag("value-size", "SIZE", "A size, or a range like 100-4kb").value_parser(size_range).default_value("64"),
        flag("zipf", "EXPONENT", "Favour some keys, by Zipf's law; real traffic is near 1 [default: uniform]")
            .value_parser(exponent),
        Arg::new("sequential")
            .long("sequential")
            .help("Take the keys in order")
            .action(ArgAction::SetTrue)
            .conflicts_with("zipf"),
        flag("pipeline", "N", "Requests that a client sends before it waits")
            .value_parser(number_in(1..=10_000))
            .default_value("1"),
        flag("seed", "N", "Seeds the choice of operations and keys")
            .value_parser(number_in(0..=u64::MAX))
            .default_value("1"),
        flag("prefix", "TEXT", "What every key starts with [default: larder-bench:...]").value_parser(prefix),
        path("config", "FILE", "Read the load and target from a client_config.txt; flags win")
            .conflicts_with_all(["maxmemory", "policy"]),
    ]
}

fn trace_flags() -> [Arg; 5] {
    [
        flag(
            "column",
            "COLUMN",
            "The name of the keys' column, or its number from 1 [default: key, or the whole line]",
        ),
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
    if low == 0 || low > high || high > LARGEST_VALUE {
        return Err("sizes go from 1 to 512mb, the smaller first".to_owned());
    }
    Ok(low..=high)
}

fn prefix(text: &str) -> Result<String, String> {
    let fits = (1..=MAX_PREFIX).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
    fits.then(|| text.to_owned()).ok_or_else(|| format!("give 1 to {MAX_PREFIX} ASCII characters and no spaces"))
}

pub struct Options {
    pub subjects: Vec<Subject>,
    pub job: Job,
    pub value_sizes: RangeInclusive<usize>,
    pub prefix: Option<String>,
    pub pipeline: usize,
    pub threads: usize,
    pub timeout: Duration,
    pub out: PathBuf,
    pub workers: Option<usize>,
}

pub enum Job {
    Load(Load),
    Trace(Trace),
}

pub struct Load {
    pub workload: Workload,
    pub clients: Vec<u64>,
    pub lengths: Vec<Length>,
    pub rate: Option<u64>,
    pub preload: u64,
}

pub struct Trace {
    pub file: PathBuf,
    pub format: Format,
}

impl Trace {
    fn new(file: PathBuf, flags: &ArgMatches) -> Self {
        let counts = [(Count::Repeats, "repeats"), (Count::Blocks, "blocks")];
        let format = Format {
            column: one(flags, "column"),
            delimiter: one(flags, "delimiter"),
            has_header: one(flags, "header"),
            count: counts.into_iter().find_map(|(count, name)| Some((count, one(flags, name)?))),
        };
        Self { file, format }
    }
}

impl Options {
    pub fn new(flags: &ArgMatches) -> Result<Self, String> {
        let file = one::<PathBuf>(flags, "config");
        let file =
            file.map(|file| ClientConfig::new(&text::read_settings(&file)?, &file.to_string_lossy())).transpose()?;
        let half_the_cores = || std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
        let options = Self {
            subjects: subjects(flags, file.as_ref())?,
            job: match one(flags, "trace") {
                Some(file) => Job::Trace(Trace::new(file, flags)),
                None => Job::Load(Load::new(flags, file.as_ref())?),
            },
            value_sizes: defaulted(flags, "value-size"),
            prefix: one(flags, "prefix"),
            pipeline: defaulted::<u64>(flags, "pipeline") as usize,
            threads: one::<u64>(flags, "threads").map_or_else(half_the_cores, |threads| threads as usize),
            timeout: defaulted(flags, "timeout"),
            out: defaulted(flags, "out"),
            workers: one::<u64>(flags, "workers").map(|workers| workers as usize),
        };
        options.check_sizes()?;
        Ok(options)
    }

    pub fn value_size(&self) -> String {
        let (low, high) = (self.value_sizes.start(), self.value_sizes.end());
        if low == high { low.to_string() } else { format!("{low}-{high}") }
    }

    /// A load's keys are named for their size, so that another load's values never read as wrong.
    /// Each replay has keys of its own, so that it starts with none of them cached.
    pub fn new_prefix(&self) -> String {
        self.prefix.clone().unwrap_or_else(|| match self.job {
            Job::Load(_) => format!("larder-bench:{}:", self.value_size()),
            Job::Trace(_) => format!("larder-bench:{:08x}:", fastrand::u32(..)),
        })
    }

    pub fn most_clients(&self) -> u64 {
        match &self.job {
            Job::Load(load) => load.clients.iter().copied().max().unwrap_or(1),
            Job::Trace(_) => 1,
        }
    }

    fn check_sizes(&self) -> Result<(), String> {
        let (size, key) = (*self.value_sizes.end(), self.new_prefix().len() + LONGEST_KEY_NUMBER);
        for subject in &self.subjects {
            if let Subject::Running(target) = subject
                && let largest = target.protocol.largest_value(key)
                && size > largest
            {
                return Err(format!("{target} carries values of at most {largest} bytes. Lower --value-size"));
            }
        }
        if self.most_clients() * (self.pipeline * (key + size)) as u64 > MAX_BYTES_IN_FLIGHT {
            return Err("over 4 GB would be in flight. Lower --clients, --pipeline or --value-size".to_owned());
        }
        Ok(())
    }
}

impl Load {
    fn new(flags: &ArgMatches, file: Option<&ClientConfig>) -> Result<Self, String> {
        let entries = file.map(|file| file.initial_entries);
        let asked_preload = one::<u64>(flags, "preload");
        let keys = one(flags, "keys").or(asked_preload.max(entries).filter(|&count| count > 0)).unwrap_or(DEFAULT_KEYS);
        let preload = asked_preload.or(entries.map(|entries| entries.min(keys))).unwrap_or(keys);
        if preload > keys {
            return Err(format!("--preload {preload} is more than the {keys} keys. Raise --keys"));
        }
        let mix = one(flags, "mix").or(file.map(|file| file.mix)).map_or_else(|| Mix::parse(DEFAULT_MIX), Ok)?;
        let order = match one(flags, "zipf") {
            Some(exponent) => KeyOrder::Zipf(exponent),
            None if flags.get_flag("sequential") => KeyOrder::Sequential,
            None => KeyOrder::Uniform,
        };
        let lengths = match (distinct(flags, "requests"), one(flags, "seconds"), file) {
            (Some(counts), ..) => counts.into_iter().map(Length::Requests).collect(),
            (None, None, Some(file)) => vec![Length::Requests(file.mix.total())],
            (None, time, _) => vec![Length::Time(time.unwrap_or(DEFAULT_TIME))],
        };
        Ok(Self {
            workload: Workload { mix, keys, order, seed: defaulted(flags, "seed") },
            clients: distinct(flags, "clients")
                .or(file.map(|file| vec![file.clients]))
                .unwrap_or(DEFAULT_CLIENTS.into()),
            lengths,
            rate: one(flags, "rate"),
            preload,
        })
    }
}

fn subjects(flags: &ArgMatches, file: Option<&ClientConfig>) -> Result<Vec<Subject>, String> {
    // Not left to clap, whose error would repeat the password.
    if let Some(urls) = distinct::<String>(flags, "target") {
        return urls.iter().map(|url| Target::parse(url).map(Subject::Running)).collect();
    }
    if let Some(file) = file {
        return Ok(vec![Subject::Running(file.target.clone())]);
    }
    fn each_or_default<T>(values: Option<Vec<T>>) -> Vec<Option<T>> {
        values.map_or(vec![None], |values| values.into_iter().map(Some).collect())
    }
    let limits = each_or_default(distinct(flags, "maxmemory"));
    let with_policy = |policy| limits.iter().map(move |&maxmemory| Subject::Own { maxmemory, policy });
    Ok(each_or_default(distinct(flags, "policy")).into_iter().flat_map(with_policy).collect())
}

fn one<T: Clone + Send + Sync + 'static>(flags: &ArgMatches, name: &str) -> Option<T> {
    flags.get_one(name).cloned()
}

fn defaulted<T: Clone + Send + Sync + 'static>(flags: &ArgMatches, name: &str) -> T {
    one(flags, name).expect("the flag has a default")
}

fn distinct<T: Clone + PartialEq + Send + Sync + 'static>(flags: &ArgMatches, name: &str) -> Option<Vec<T>> {
    let mut values = Vec::new();
    for value in flags.get_many(name)? {
        if !values.contains(value) {
            values.push(T::clone(value));
        }
    }
    Some(values)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::wire::Protocol;

    fn flags(line: &str) -> Result<ArgMatches, String> {
        command().try_get_matches_from(format!("bench {line}").split_whitespace()).map_err(|error| error.to_string())
    }

    #[test]
    fn flags_win_over_the_config_file() {
        let (target, mix) = (Target::new(Protocol::Frame, "h", 1), Mix::new([3, 2, 1]).unwrap());
        let file = ClientConfig { target, mix, clients: 128, initial_entries: 1000 };
        let load = |line| {
            let load = Load::new(&flags(line).unwrap(), Some(&file)).unwrap();
            (load.clients, load.lengths, load.workload.keys, load.preload)
        };
        assert_eq!(load(""), (vec![128], vec![Length::Requests(6)], 1000, 1000));
        assert_eq!(load("--clients 2,1,2 --requests 9 --keys 50"), (vec![2, 1], vec![Length::Requests(9)], 50, 50));
    }

    #[test]
    fn every_policy_is_tried_with_every_limit() {
        let options = Options::new(&flags("--maxmemory 32mb,1gb --policy auto,allkeys-lru").unwrap()).unwrap();
        let names: Vec<_> = options.subjects.iter().map(Subject::to_string).collect();
        assert_eq!(names, ["Larder auto 32mb", "Larder auto 1gb", "Larder allkeys-lru 32mb", "Larder allkeys-lru 1gb"]);
    }

    #[test]
    fn a_load_that_cannot_work_is_refused_before_it_starts() {
        for (line, cause) in [
            ("--clients 0", "from 1 to 50000"),
            ("--seconds nan", "number of seconds"),
            ("--value-size 9-3", "the smaller first"),
            ("frame://h --value-size 257", "at most 256 bytes"),
            ("--keys 5 --preload 6", "Raise --keys"),
            ("--value-size 100mb --pipeline 100", "in flight"),
            ("--trace t --rate 5", "cannot be used with"),
            ("redis://h --maxmemory 1gb", "cannot be used with"),
        ] {
            let refusal = flags(line).and_then(|flags| Options::new(&flags)).err().unwrap();
            assert!(refusal.contains(cause), "{line}: {refusal}");
        }
    }
}
