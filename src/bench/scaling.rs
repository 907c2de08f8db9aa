//! What sharing a keyspace costs: workers run requests in this process, with no socket or generator in their way.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use super::client::Length;
use super::dataset::{Dataset, LONGEST_KEY_NUMBER};
use super::options::{Job, Options};
use super::subject::Subject;
use super::units;
use super::wire::Protocol;
use super::workload::{Generator, KeyOrder, Mix, Operation, Source, Workload};
use crate::clients::{ConnectionInfo, Dialect, Notifier};
use crate::config::{Setting, Settings, Value};
use crate::instance::Instance;
use crate::protocol::{BatchEntry, ProtocolState, Runner, StopReason};
use crate::stats::Counter;
use crate::time::Clock;

/// As many as a busy worker reads before it answers any.
const CONNECTIONS: usize = 16;
/// The most that a worker is given for one turn. Turns are short, so that noise falls on every layout alike.
const TURN_REQUESTS: usize = 1 << 16;
const TURN_BYTES: usize = 16 << 20;

/// Measures each layout of `workers` workers by turns, and returns the table.
pub fn compare(options: &Options, workers: usize) -> Result<String, String> {
    let (Job::Load(load), &[Subject::Own { maxmemory, policy }]) = (&options.job, &options.subjects[..]) else {
        return Err("--workers takes one --maxmemory and one --policy".to_owned());
    };
    let [Length::Time(length)] = load.lengths[..] else { unreachable!("--workers excludes the other lengths") };
    let mut settings = Settings { threads: workers, ..Settings::default() };
    settings.maxmemory_policy = policy.unwrap_or(settings.maxmemory_policy);
    if let Some(size) = maxmemory {
        let limit = Setting::named("maxmemory").expect("a setting");
        limit.set(&mut settings, size.show()).map_err(|why| why.to_string())?;
    }
    let prefix = options.new_prefix();
    let request_bytes = prefix.len() + LONGEST_KEY_NUMBER + options.value_sizes.end();
    let batches = (TURN_BYTES / request_bytes).min(TURN_REQUESTS).div_ceil(options.pipeline).max(1);
    let script =
        Script { dataset: Dataset::new(prefix, options.value_sizes.clone()), pipeline: options.pipeline, batches };
    let mut layouts = [
        Layout::new("One keyspace", &settings, 1, workers)?,
        Layout::new("A keyspace each", &settings, workers, 1)?,
        Layout::new("A one-thread server each", &Settings { threads: 1, ..settings.clone() }, workers, 1)?,
    ];
    layouts.iter_mut().try_for_each(|layout| layout.fill(load.workload, &script))?;
    let began = Instant::now();
    while layouts[0].rates.is_empty() || began.elapsed() < length {
        layouts.iter_mut().try_for_each(|layout| layout.measure(&script))?;
    }
    let heading = format!("Requests a second with --workers {workers}, median of {} turns\n", layouts[0].rates.len());
    Ok(layouts.iter_mut().fold(heading, |table, layout| table + &layout.row()))
}

/// The shape of what a worker is given for a turn.
struct Script {
    dataset: Dataset,
    pipeline: usize,
    batches: usize,
}

impl Script {
    fn write(&self, source: &mut Generator, batches: usize) -> Vec<Vec<u8>> {
        let mut key = Vec::new();
        let mut batch = || {
            let mut bytes = Vec::new();
            for request in std::iter::from_fn(|| source.next()).take(self.pipeline) {
                let value = if request.operation == Operation::Put { self.dataset.value(request.key) } else { &[] };
                Protocol::Redis.encode(request.operation, self.dataset.key(request.key, &mut key), value, &mut bytes);
            }
            bytes
        };
        (0..batches).map(|_| batch()).collect()
    }
}

/// Servers that split the keys between them, each with a crew of workers.
struct Layout {
    title: &'static str,
    servers: Vec<Instance>,
    crew: usize,
    /// One for each worker, crew after crew.
    sources: Vec<Generator>,
    rates: Vec<f64>,
}

impl Layout {
    fn new(title: &'static str, settings: &Settings, servers: usize, crew: usize) -> Result<Layout, String> {
        let server = |_| Instance::new(settings.clone(), Clock::System, [(); 4].map(|()| fastrand::u64(..)));
        let servers: Vec<_> = (0..servers).map(server).collect();
        if servers[0].settings().threads < settings.threads {
            return Err("there is too little memory for so many workers. Raise --maxmemory".to_owned());
        }
        Ok(Layout { title, servers, crew, sources: Vec::new(), rates: Vec::new() })
    }

    /// Stores every key, and readies the workers for `workload`.
    fn fill(&mut self, workload: Workload, script: &Script) -> Result<(), String> {
        let workload = Workload { keys: workload.keys.div_ceil(self.servers.len() as u64), ..workload };
        self.assign(Workload { mix: Mix::ONLY_PUTS, order: KeyOrder::Sequential, ..workload });
        let batches = (workload.keys as usize).div_ceil(self.crew * script.pipeline);
        for first in (0..batches).step_by(script.batches) {
            self.turn(script, script.batches.min(batches - first), None)?;
        }
        self.assign(workload);
        Ok(())
    }

    fn assign(&mut self, workload: Workload) {
        self.sources = self.servers.iter().flat_map(|_| workload.sources(self.crew)).collect();
    }

    fn measure(&mut self, script: &Script) -> Result<(), String> {
        // The first to finish stops the others, who would otherwise go on with nobody in their way.
        let rate = self.turn(script, script.batches, Some(&AtomicBool::new(false)))?;
        self.rates.push(rate);
        Ok(())
    }

    /// Has every worker run that many batches, and returns the requests a second of all together.
    fn turn(&mut self, script: &Script, batches: usize, stop: Option<&AtomicBool>) -> Result<f64, String> {
        let (start, servers, crew) = (&Barrier::new(self.sources.len()), &self.servers, self.crew);
        let work = |number: usize, source: &mut Generator| {
            let (batches, mut worker) =
                (script.write(source, batches), Worker::new(&servers[number / crew], number % crew));
            start.wait();
            let (served, time) = worker.serve_all(&batches, stop);
            (served * script.pipeline) as f64 / time.as_secs_f64()
        };
        let rate = thread::scope(|scope| {
            let sources = self.sources.iter_mut().enumerate();
            let threads: Vec<_> = sources.map(|(number, source)| scope.spawn(move || work(number, source))).collect();
            threads.into_iter().map(|thread| thread.join().expect("a panic ends the process")).sum()
        });
        let mishaps =
            |server: &Instance| server.stats.total(Counter::Evictions) + server.stats.total(Counter::ErrorReplies);
        if servers.iter().any(|server| mishaps(server) > 0) {
            return Err("the keys do not fit in memory three times over. Raise --maxmemory".to_owned());
        }
        Ok(rate)
    }

    fn row(&mut self) -> String {
        self.rates.sort_by(f64::total_cmp);
        format!("{:<26}{:>14}\n", self.title, units::count(self.rates[self.rates.len() / 2] as u64))
    }
}

/// A server's worker, less its sockets.
struct Worker<'k> {
    server: &'k Instance,
    runner: Runner<'k>,
    conversations: [ProtocolState; CONNECTIONS],
}

impl<'k> Worker<'k> {
    fn new(server: &'k Instance, number: usize) -> Worker<'k> {
        let connect = |()| {
            let connection =
                ConnectionInfo { dialect: Dialect::Resp, peer: String::new(), local: String::new(), descriptor: -1 };
            ProtocolState::new(server.add_client(connection, Arc::new(Notifier::new(|| ()))))
        };
        let runner = Runner::new(server, number, fastrand::u64(..));
        Worker { server, runner, conversations: [(); CONNECTIONS].map(connect) }
    }

    /// Returns how many batches it served, and in what time.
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
            let (conversations, unread) = (&mut self.conversations[first..], &mut unread[first..]);
            let lanes = conversations.iter_mut().zip(&*unread).map(|(each, input)| BatchEntry::new(each, input, None));
            let done = self.runner.run(&mut lanes.collect::<Vec<_>>());
            for (conversation, input) in conversations.iter().zip(unread).take(done) {
                let goes_on = matches!(conversation.stop_reason, StopReason::Yield | StopReason::Lock(_));
                *input = if goes_on { &input[conversation.consumed..] } else { &[] };
                // Any other halt comes of too little memory, and counts as a refusal.
                if !goes_on && !matches!(conversation.stop_reason, StopReason::Input(_)) {
                    self.runner.db.counters().add(Counter::ErrorReplies, 1);
                }
            }
            self.runner.output.clear();
        }
        self.runner.db.restore_margin();
    }
}

impl Drop for Worker<'_> {
    fn drop(&mut self) {
        self.conversations.iter().for_each(|conversation| self.server.clients.remove(&conversation.client));
    }
}
