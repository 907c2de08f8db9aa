//! `--workers`: measures the cost of sharing a keyspace. Workers run requests in this process, with no sockets.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use super::client::RunLength;
use super::dataset::{Dataset, MAX_KEY_DIGITS};
use super::options::{Job, Options};
use super::server::ServerSpec;
use super::units;
use super::wire::Protocol;
use super::workload::{Generator, KeyOrder, Mix, Operation, Source, Workload};
use crate::clients::{ConnectionInfo, Dialect};
use crate::config::{Setting, Settings, Value};
use crate::instance::Instance;
use crate::protocol::{BatchEntry, ProtocolState, Runner, StopReason};
use crate::stats::Counter;
use crate::time::Clock;

/// The connections per worker, which is as many as a busy worker reads before it answers any.
const CONNECTIONS: usize = 16;
/// The most requests for one worker in one turn. Turns are short, so that noise affects every setup alike.
const TURN_REQUESTS: usize = 1 << 16;
const TURN_BYTES: usize = 16 << 20;

/// Measures each setup of `workers` workers in turn, and returns the table of results.
pub fn compare(options: &Options, workers: usize) -> Result<String, String> {
    let (Job::Load(load), &[ServerSpec::Spawned { maxmemory, policy }]) = (&options.job, &options.servers[..]) else {
        return Err("--workers takes one --maxmemory and one --policy".to_owned());
    };
    let [RunLength::Time(length)] = load.lengths[..] else { unreachable!("--workers excludes the other lengths") };
    let mut settings = Settings { threads: workers, ..Settings::default() };
    settings.maxmemory_policy = policy.unwrap_or(settings.maxmemory_policy);
    if let Some(size) = maxmemory {
        let limit = Setting::named("maxmemory").expect("a setting");
        limit.set(&mut settings, size.show()).map_err(|why| why.to_string())?;
    }
    let prefix = options.new_prefix();
    let request_bytes = prefix.len() + MAX_KEY_DIGITS + options.value_sizes.end();
    let batches = (TURN_BYTES / request_bytes).min(TURN_REQUESTS).div_ceil(options.pipeline).max(1);
    let dataset = Dataset::new(prefix, options.value_sizes.clone());
    let spec = BatchSpec { dataset, pipeline: options.pipeline, batches };
    let mut setups = [
        Setup::new("One keyspace", &settings, 1, workers)?,
        Setup::new("A keyspace each", &settings, workers, 1)?,
        Setup::new("A one-thread server each", &Settings { threads: 1, ..settings.clone() }, workers, 1)?,
    ];
    setups.iter_mut().try_for_each(|setup| setup.preload(load.workload, &spec))?;
    let began = Instant::now();
    while setups[0].rates.is_empty() || began.elapsed() < length {
        for setup in &mut setups {
            // The first worker to finish stops the others, which would otherwise run on without contention.
            let rate = setup.turn(&spec, spec.batches, Some(&AtomicBool::new(false)))?;
            setup.rates.push(rate);
        }
    }
    let heading = format!("Requests a second with --workers {workers}, median of {} turns\n", setups[0].rates.len());
    Ok(setups.iter_mut().fold(heading, |table, setup| table + &setup.row()))
}

/// The number and size of the batches that a worker runs in one turn.
struct BatchSpec {
    dataset: Dataset,
    pipeline: usize,
    batches: usize,
}

impl BatchSpec {
    fn write(&self, source: &mut Generator, count: usize) -> Vec<Vec<u8>> {
        let mut key = Vec::new();
        let mut batches = vec![Vec::new(); count];
        for batch in &mut batches {
            for request in std::iter::from_fn(|| source.next()).take(self.pipeline) {
                let value = if request.operation == Operation::Put { self.dataset.value(request.key) } else { &[] };
                Protocol::Redis.encode(request.operation, self.dataset.key(request.key, &mut key), value, batch);
            }
        }
        batches
    }
}

/// Servers that divide the keys between them. Each has `workers` workers.
struct Setup {
    title: &'static str,
    servers: Vec<Instance>,
    workers: usize,
    /// One for each worker, grouped by server.
    sources: Vec<Generator>,
    rates: Vec<f64>,
}

impl Setup {
    fn new(title: &'static str, settings: &Settings, servers: usize, workers: usize) -> Result<Setup, String> {
        let server = |_| Instance::new(settings.clone(), Clock::System, [(); 4].map(|()| fastrand::u64(..)));
        let servers: Vec<_> = (0..servers).map(server).collect();
        if servers[0].settings().threads < settings.threads {
            return Err("there is too little memory for so many workers. Raise --maxmemory".to_owned());
        }
        Ok(Setup { title, servers, workers, sources: Vec::new(), rates: Vec::new() })
    }

    /// Stores every key, and prepares the workers for `workload`.
    fn preload(&mut self, workload: Workload, spec: &BatchSpec) -> Result<(), String> {
        let workload = Workload { keys: workload.keys.div_ceil(self.servers.len() as u64), ..workload };
        self.assign(Workload { mix: Mix::ONLY_PUTS, order: KeyOrder::Sequential, ..workload });
        let batches = (workload.keys as usize).div_ceil(self.workers * spec.pipeline);
        for first in (0..batches).step_by(spec.batches) {
            self.turn(spec, spec.batches.min(batches - first), None)?;
        }
        self.assign(workload);
        Ok(())
    }

    fn assign(&mut self, workload: Workload) {
        self.sources = self.servers.iter().flat_map(|_| workload.sources(self.workers)).collect();
    }

    /// Runs `batches` batches on every worker, and returns their combined requests a second.
    fn turn(&mut self, spec: &BatchSpec, batches: usize, stop: Option<&AtomicBool>) -> Result<f64, String> {
        let (start, servers, workers) = (&Barrier::new(self.sources.len()), &self.servers, self.workers);
        let work = |number: usize, source: &mut Generator| {
            let batches = spec.write(source, batches);
            let mut worker = Worker::new(&servers[number / workers], number % workers);
            start.wait();
            let (served, time) = worker.serve_all(&batches, stop);
            (served * spec.pipeline) as f64 / time.as_secs_f64()
        };
        let rate = thread::scope(|scope| {
            let sources = self.sources.iter_mut().enumerate();
            let threads: Vec<_> = sources.map(|(number, source)| scope.spawn(move || work(number, source))).collect();
            threads.into_iter().map(|thread| thread.join().expect("a panic ends the process")).sum()
        });
        let failures =
            |server: &Instance| server.stats.total(Counter::Evictions) + server.stats.total(Counter::ErrorReplies);
        if servers.iter().any(|server| failures(server) > 0) {
            return Err("the keys do not fit in memory three times over. Raise --maxmemory".to_owned());
        }
        Ok(rate)
    }

    fn row(&mut self) -> String {
        self.rates.sort_by(f64::total_cmp);
        format!("{:<26}{:>14}\n", self.title, units::count(self.rates[self.rates.len() / 2] as u64))
    }
}

/// A server's worker without its sockets.
struct Worker<'k> {
    server: &'k Instance,
    runner: Runner<'k>,
    states: [ProtocolState; CONNECTIONS],
}

impl<'k> Worker<'k> {
    fn new(server: &'k Instance, number: usize) -> Worker<'k> {
        let connect = |()| {
            let connection =
                ConnectionInfo { dialect: Dialect::Resp, peer: String::new(), local: String::new(), descriptor: -1 };
            ProtocolState::new(server.add_client(connection, Arc::default()), server.keyspace.budget())
        };
        let runner = Runner::new(server, number, fastrand::u64(..));
        Worker { server, runner, states: [(); CONNECTIONS].map(connect) }
    }

    /// Returns how many batches were served, and how long that took.
    fn serve_all(&mut self, batches: &[Vec<u8>], stop: Option<&AtomicBool>) -> (usize, Duration) {
        let (began, mut served) = (Instant::now(), 0);
        for group in batches.chunks(CONNECTIONS) {
            self.serve(group);
            served += group.len();
            if stop.is_some_and(|stop| stop.load(Relaxed)) {
                break;
            }
        }
        stop.inspect(|stop| stop.store(true, Relaxed));
        (served, began.elapsed())
    }

    /// Runs a batch from each connection, and drops the replies.
    fn serve(&mut self, batches: &[Vec<u8>]) {
        let mut unread: Vec<&[u8]> = batches.iter().map(Vec::as_slice).collect();
        while let Some(first) = unread.iter().position(|input| !input.is_empty()) {
            let (states, unread) = (&mut self.states[first..], &mut unread[first..]);
            let entries = states.iter_mut().zip(&*unread).map(|(each, input)| BatchEntry::new(each, input, None));
            let done = self.runner.run(&mut entries.collect::<Vec<_>>());
            for (state, input) in states.iter().zip(unread).take(done) {
                let has_more = matches!(state.stop_reason, StopReason::Yield | StopReason::Lock(_));
                *input = if has_more { &input[state.consumed..] } else { &[] };
                // Any other stop reason comes from a lack of memory, and counts as an error.
                if !has_more && !matches!(state.stop_reason, StopReason::Input(_)) {
                    self.runner.executor.counters().add(Counter::ErrorReplies, 1);
                }
            }
            self.runner.output.clear();
        }
        self.runner.executor.restore_margin();
    }
}

impl Drop for Worker<'_> {
    fn drop(&mut self) {
        self.states.iter().for_each(|state| self.server.clients.remove(&state.client));
    }
}
