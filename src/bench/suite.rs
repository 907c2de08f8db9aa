//! Runs a whole benchmark. Servers take turns, so that noise affects them all alike, and one that fails drops out.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use indicatif::{ProgressBar, ProgressStyle};

use super::client::{Plan, RunLength};
use super::dataset::Dataset;
use super::driver::{Driver, Measurement, RunStatus};
use super::options::{Job, Load, Options, Trace};
use super::results::Results;
use super::server::{Server, ServerSpec};
use super::trace::{Keys, Replay};
use super::workload::{KeyOrder, Mix, Operation, Source, Workload};
use super::{connect, units};
use crate::sys::files;

const BAR_STEPS: u64 = 1000;
const PRELOAD_BATCH_BYTES: usize = 1 << 20;
const PRELOAD_PIPELINE: usize = 128;

pub fn run(options: &Options, interrupted: &AtomicBool) -> Results {
    let style = ProgressStyle::with_template("{bar:16} {percent:>3}%  {prefix} {wide_msg}").expect("a valid template");
    let mut suite = Suite {
        options,
        driver: Driver { threads: options.threads, timeout: options.timeout, interrupted },
        bar: ProgressBar::new(BAR_STEPS).with_style(style),
        results: Results::default(),
    };
    match &options.job {
        Job::Load(load) => suite.run_load(load),
        Job::Trace(trace) => {
            if let Err(error) = suite.run_trace(trace) {
                suite.results.failures.push(format!("trace {}: {error}", trace.file.display()));
            }
        }
    }
    suite.bar.finish_and_clear();
    Results { interrupted: suite.is_interrupted(), ..suite.results }
}

struct Suite<'a> {
    options: &'a Options,
    driver: Driver<'a>,
    bar: ProgressBar,
    results: Results,
}

impl Suite<'_> {
    fn run_load(&mut self, load: &Load) {
        let (options, dataset) = (self.options, &self.new_dataset());
        let mut servers: Vec<_> = options.servers.iter().filter_map(|spec| self.start_server(spec, dataset)).collect();
        let rounds = load.lengths.iter().flat_map(|&length| load.clients.iter().map(move |&n| (length, n as usize)));
        for (round, (length, clients)) in rounds.enumerate() {
            if self.is_interrupted() {
                break;
            }
            self.bar.set_prefix(format!("round {} of {}:", round + 1, load.lengths.len() * load.clients.len()));
            for server in &mut servers {
                // Preload again after a run with deletes, so that every run starts from the same state.
                if load.preload > 0 && (round == 0 || load.workload.mix.has(Operation::Del)) {
                    self.preload(server, dataset, load.preload);
                }
                let plan = Plan { clients, length, rate: load.rate, ..self.plan(server, dataset) };
                self.bar.set_message(format!("{}, clients: {clients}", server.spec));
                if let Some(measured) = self.drive(server, &plan, &mut load.workload.sources(clients)) {
                    self.results.add(&server.spec, &plan, &measured);
                }
            }
        }
    }

    fn preload(&mut self, server: &mut Server, dataset: &Dataset, keys: u64) {
        let pipeline = (PRELOAD_BATCH_BYTES / self.options.value_sizes.end()).clamp(1, PRELOAD_PIPELINE);
        let plan = Plan { pipeline, length: RunLength::Requests(keys), ..self.plan(server, dataset) };
        let workload = Workload { mix: Mix::ONLY_PUTS, keys, order: KeyOrder::Sequential, seed: 0 };
        self.bar.set_message(format!("{}, preloading", server.spec));
        if let Some(measured) = self.drive(server, &plan, &mut workload.sources(1))
            && let Some(first) = &measured.stats.first_error
        {
            let (spec, errors) = (&server.spec, units::count(measured.stats.all_operations().errors));
            self.results.failures.push(format!("{spec}: {errors} errors while preloading; the first: {first}"));
        }
    }

    fn run_trace(&mut self, trace: &Trace) -> Result<(), String> {
        let servers = &self.options.servers;
        for (turn, spec) in servers.iter().enumerate() {
            if self.is_interrupted() {
                break;
            }
            self.bar.set_prefix(format!("replay {} of {}:", turn + 1, servers.len()));
            self.bar.set_message(spec.to_string());
            let keys = self.open_trace(trace)?;
            let description = keys.description();
            let mut replay = [Replay::new(keys)?];
            if turn == 0 {
                self.bar.suspend(|| eprintln!("Reading keys: {description}."));
            }
            let dataset = self.new_dataset();
            let Some(mut server) = self.start_server(spec, &dataset) else { continue };
            let plan = self.plan(&server, &dataset);
            let Some(mut measured) = self.drive(&mut server, &plan, &mut replay) else { continue };
            let error = replay[0].error.clone();
            measured.status = error.clone().map_or(measured.status, RunStatus::Failed);
            self.results.add(spec, &plan, &measured);
            self.add_trace_warnings(trace, &replay[0], &measured);
            error.map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    fn add_trace_warnings(&mut self, trace: &Trace, replay: &Replay, measured: &Measurement) {
        let gets = &measured.stats.operations[Operation::Get as usize];
        let no_hits = "no GET hit. Either no key comes again while it is cached, or more than the key was read";
        let no_hits = (gets.successes == 0 && gets.misses > 1).then(|| no_hits.to_owned());
        for warning in replay.keys.warnings().into_iter().chain(no_hits) {
            let warning = format!("trace {}: {warning}", trace.file.display());
            // Each replay of the trace gives the same warnings.
            if !self.results.warnings.contains(&warning) {
                self.results.warnings.push(warning);
            }
        }
    }

    fn open_trace(&self, trace: &Trace) -> Result<Keys, String> {
        let is_stdin = files::is_standard_stream(&trace.file);
        let file = files::open_input(&trace.file).map_err(|error| error.to_string())?;
        let metadata = file.metadata().map_err(|error| error.to_string())?;
        if (is_stdin || !metadata.is_file() && !metadata.is_dir()) && self.options.servers.len() > 1 {
            return Err("a pipe can be replayed only once. Save it to a file, which may be gzipped".to_owned());
        }
        self.bar.set_length(metadata.len());
        self.bar.set_position(0);
        Keys::new(self.bar.wrap_read(file), &trace.format)
    }

    fn is_interrupted(&self) -> bool {
        self.driver.interrupted.load(Relaxed)
    }

    fn new_dataset(&self) -> Dataset {
        Dataset::new(self.options.new_prefix(), self.options.value_sizes.clone())
    }

    /// Returns the base plan: one client, running until its source is exhausted.
    fn plan<'d>(&self, server: &Server, dataset: &'d Dataset) -> Plan<'d> {
        let (target, pipeline) = (server.target.clone(), self.options.pipeline);
        Plan { target, dataset, clients: 1, pipeline, length: RunLength::WholeTrace, rate: None }
    }

    fn start_server(&mut self, spec: &ServerSpec, dataset: &Dataset) -> Option<Server> {
        let timeout = self.options.timeout;
        let probed = |server: Server| connect::probe(&server.target, dataset, timeout).map(|()| server);
        let server = spec.start(timeout).and_then(probed);
        server.inspect_err(|cause| self.results.failures.push(format!("{spec}: {cause}"))).ok()
    }

    fn drive(&mut self, server: &mut Server, plan: &Plan, sources: &mut [impl Source]) -> Option<Measurement> {
        if server.failed || self.is_interrupted() {
            return None;
        }
        let show_progress = |done: f64| self.bar.set_position((done.min(1.0) * BAR_STEPS as f64) as u64);
        let measured = self.driver.run(plan, sources, show_progress);
        if let RunStatus::Failed(cause) = &measured.status {
            server.failed = true;
            self.results.failures.push(format!("{}: {cause}", server.spec));
        }
        Some(measured)
    }
}
