//! The validated options of `larder bench`, from its flags and any `client_config.txt`.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::ArgMatches;

use super::client::RunLength;
use super::client_config::ClientConfig;
use super::dataset::MAX_KEY_DIGITS;
use super::flags::{DEFAULT_KEYS, DEFAULT_MIX};
use super::server::ServerSpec;
use super::target::Target;
use super::trace::{Format, RowCount};
use super::workload::{KeyOrder, Mix, Workload};
use crate::config::lines;
use crate::config::value::distinct;

const MAX_BYTES_IN_FLIGHT: u64 = 4 << 30;
const DEFAULT_CLIENTS: [u64; 4] = [1, 4, 16, 64];
const DEFAULT_TIME: Duration = Duration::from_secs(7);

pub struct Options {
    pub servers: Vec<ServerSpec>,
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
    pub lengths: Vec<RunLength>,
    pub rate: Option<u64>,
    pub preload: u64,
}

pub struct Trace {
    pub file: PathBuf,
    pub format: Format,
}

impl Trace {
    fn new(file: PathBuf, flags: &ArgMatches) -> Self {
        let counts = [(RowCount::Repeats, "repeats"), (RowCount::Blocks, "blocks")];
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
        let read = |path: PathBuf| ClientConfig::new(&lines::read_settings(&path)?, &path.to_string_lossy());
        let file = one(flags, "config").map(read).transpose()?;
        let half_the_cores = || std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
        let options = Self {
            servers: servers(flags, file.as_ref())?,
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

    /// A load's prefix includes the value size, so that values left by a different load are never judged wrong.
    /// Each replay of a trace gets a random prefix, so that it starts with none of its keys cached.
    pub fn new_prefix(&self) -> String {
        self.prefix.clone().unwrap_or_else(|| match self.job {
            Job::Load(_) => format!("larder-bench:{}:", self.value_size()),
            Job::Trace(_) => format!("larder-bench:{:08x}:", fastrand::u32(..)),
        })
    }

    pub fn max_clients(&self) -> u64 {
        match &self.job {
            Job::Load(load) => load.clients.iter().copied().max().unwrap_or(1),
            Job::Trace(_) => 1,
        }
    }

    fn check_sizes(&self) -> Result<(), String> {
        let (size, key) = (*self.value_sizes.end(), self.new_prefix().len() + MAX_KEY_DIGITS);
        for spec in &self.servers {
            if let ServerSpec::External(target) = spec
                && let largest = target.protocol.max_value_len(key)
                && size > largest
            {
                return Err(format!("{target} carries values of at most {largest} bytes. Lower --value-size"));
            }
        }
        if self.max_clients() * (self.pipeline * (key + size)) as u64 > MAX_BYTES_IN_FLIGHT {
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
        let lengths = match (many(flags, "requests"), one(flags, "seconds"), file) {
            (Some(counts), ..) => counts.into_iter().map(RunLength::Requests).collect(),
            (None, None, Some(file)) => vec![RunLength::Requests(file.mix.total())],
            (None, time, _) => vec![RunLength::Time(time.unwrap_or(DEFAULT_TIME))],
        };
        let clients = many(flags, "clients").or(file.map(|file| vec![file.clients])).unwrap_or(DEFAULT_CLIENTS.into());
        let workload = Workload { mix, keys, order, seed: defaulted(flags, "seed") };
        Ok(Self { workload, clients, lengths, rate: one(flags, "rate"), preload })
    }
}

fn servers(flags: &ArgMatches, file: Option<&ClientConfig>) -> Result<Vec<ServerSpec>, String> {
    // Parse the URLs here and not in clap, whose error message would repeat the password.
    if let Some(urls) = many::<String>(flags, "target") {
        return urls.iter().map(|url| Target::parse(url).map(ServerSpec::External)).collect();
    }
    if let Some(file) = file {
        return Ok(vec![ServerSpec::External(file.target.clone())]);
    }
    fn each_or_default<T>(values: Option<Vec<T>>) -> Vec<Option<T>> {
        values.map_or(vec![None], |values| values.into_iter().map(Some).collect())
    }
    let limits = each_or_default(many(flags, "maxmemory"));
    let with_policy = |policy| limits.iter().map(move |&maxmemory| ServerSpec::Spawned { maxmemory, policy });
    Ok(each_or_default(many(flags, "policy")).into_iter().flat_map(with_policy).collect())
}

fn one<T: Clone + Send + Sync + 'static>(flags: &ArgMatches, name: &str) -> Option<T> {
    flags.get_one(name).cloned()
}

fn defaulted<T: Clone + Send + Sync + 'static>(flags: &ArgMatches, name: &str) -> T {
    one(flags, name).expect("the flag has a default")
}

/// Returns the values of a list flag without repeats, or `None` if the flag is not given.
fn many<T: Clone + PartialEq + Send + Sync + 'static>(flags: &ArgMatches, name: &str) -> Option<Vec<T>> {
    Some(distinct(flags.get_many(name)?.cloned()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::command;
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
        assert_eq!(load(""), (vec![128], vec![RunLength::Requests(6)], 1000, 1000));
        assert_eq!(load("--clients 2,1,2 --requests 9 --keys 50"), (vec![2, 1], vec![RunLength::Requests(9)], 50, 50));
    }

    #[test]
    fn every_policy_is_tried_with_every_limit() {
        let options = Options::new(&flags("--maxmemory 32mb,1gb --policy auto,allkeys-lru").unwrap()).unwrap();
        let names: Vec<_> = options.servers.iter().map(ServerSpec::to_string).collect();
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
