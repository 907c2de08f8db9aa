//! The order of the runs. Targets take turns, so that a noisy minute costs them alike, and one that fails drops out.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use indicatif::{ProgressBar, ProgressStyle};

use super::client::{Length, Plan};
use super::connect;
use super::dataset::Dataset;
use super::driver::{Driver, Ending, Measurement};
use super::options::{Job, Load, Options, Trace};
use super::results::Results;
use super::subject::{Server, Subject};
use super::trace::{Keys, Replay};
use super::units;
use super::workload::{KeyOrder, Mix, Operation, Source, Workload};
use crate::sys::files;

const BAR_STEPS: u64 = 1000;
const PRELOAD_BATCH_BYTES: usize = 1 << 20;
const PRELOAD_PIPELINE: usize = 128;

pub fn run(options: &Options, interrupted: &AtomicBool) -> Results {
    let style = ProgressStyle::with_template("{bar:16} {percent:>3}%  {prefix} {wide_msg}").expect("a valid template");
    let mut session = Session {
        options,
        driver: Driver { threads: options.threads, timeout: options.timeout, interrupted },
        bar: ProgressBar::new(BAR_STEPS).with_style(style),
        results: Results::default(),
    };
    match &options.job {
        Job::Load(load) => session.run_load(load),
        Job::Trace(trace) => {
            if let Err(fault) = session.run_trace(trace) {
                session.results.failures.push(format!("trace {}: {fault}", trace.file.display()));
            }
        }
    }
    session.bar.finish_and_clear();
    Results { interrupted: session.is_interrupted(), ..session.results }
}

struct Session<'a> {
    options: &'a Options,
    driver: Driver<'a>,
    bar: ProgressBar,
    results: Results,
}

struct Entrant<'a> {
    subject: &'a Subject,
    server: Server,
    failed: bool,
}

impl<'a> Session<'a> {
    fn run_load(&mut self, load: &Load) {
        let (options, dataset) = (self.options, &self.new_dataset());
        let mut entrants: Vec<_> = options.subjects.iter().filter_map(|subject| self.enter(subject, dataset)).collect();
        let rounds = load.lengths.iter().flat_map(|&length| load.clients.iter().map(move |&n| (length, n as usize)));
        for (round, (length, clients)) in rounds.enumerate() {
            if self.is_interrupted() {
                break;
            }
            self.bar.set_prefix(format!("round {} of {}:", round + 1, load.lengths.len() * load.clients.len()));
            for entrant in &mut entrants {
                // Deletes wear the keys down, and every run should start from the same state.
                if load.preload > 0 && (round == 0 || load.workload.mix.has(Operation::Del)) {
                    self.preload(entrant, dataset, load.preload);
                }
                let plan = Plan { clients, length, rate: load.rate, ..self.plan(entrant, dataset) };
                self.bar.set_message(format!("{}, clients: {clients}", entrant.subject));
                if let Some(measured) = self.drive(entrant, &plan, &mut load.workload.sources(clients)) {
                    self.results.add(entrant.subject, &plan, &measured);
                }
            }
        }
    }

    fn preload(&mut self, entrant: &mut Entrant, dataset: &Dataset, keys: u64) {
        let pipeline = (PRELOAD_BATCH_BYTES / self.options.value_sizes.end()).clamp(1, PRELOAD_PIPELINE);
        let plan = Plan { pipeline, length: Length::Requests(keys), ..self.plan(entrant, dataset) };
        let workload = Workload { mix: Mix::ONLY_PUTS, keys, order: KeyOrder::Sequential, seed: 0 };
        self.bar.set_message(format!("{}, preloading", entrant.subject));
        if let Some(measured) = self.drive(entrant, &plan, &mut workload.sources(1))
            && let Some(first) = &measured.tally.first_error
        {
            let (subject, errors) = (entrant.subject, units::count(measured.tally.all_operations().errors));
            self.results.failures.push(format!("{subject}: {errors} errors while preloading; the first: {first}"));
        }
    }

    fn run_trace(&mut self, trace: &Trace) -> Result<(), String> {
        let subjects = &self.options.subjects;
        for (turn, subject) in subjects.iter().enumerate() {
            if self.is_interrupted() {
                break;
            }
            self.bar.set_prefix(format!("replay {} of {}:", turn + 1, subjects.len()));
            self.bar.set_message(subject.to_string());
            let keys = self.open_trace(trace)?;
            let description = keys.description();
            let mut replay = [Replay::new(keys)?];
            if turn == 0 {
                self.bar.suspend(|| eprintln!("Reading keys: {description}."));
            }
            let dataset = self.new_dataset();
            let Some(mut entrant) = self.enter(subject, &dataset) else { continue };
            let plan = self.plan(&entrant, &dataset);
            let Some(mut measured) = self.drive(&mut entrant, &plan, &mut replay) else { continue };
            let fault = replay[0].fault();
            measured.ending = fault.clone().map_or(measured.ending, Ending::Failed);
            self.results.add(subject, &plan, &measured);
            self.warn_of(trace, &replay[0], &measured);
            fault.map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    fn warn_of(&mut self, trace: &Trace, replay: &Replay, measured: &Measurement) {
        let gets = &measured.tally.operations[Operation::Get as usize];
        let no_hits = "no GET hit. Either no key comes again while it is cached, or more than the key was read";
        let no_hits = (gets.successes == 0 && gets.misses > 1).then(|| no_hits.to_owned());
        for warning in replay.warnings().into_iter().chain(no_hits) {
            let warning = format!("trace {}: {warning}", trace.file.display());
            // Every replay of the trace finds the same.
            if !self.results.warnings.contains(&warning) {
                self.results.warnings.push(warning);
            }
        }
    }

    fn open_trace(&self, trace: &Trace) -> Result<Keys, String> {
        let is_stdin = files::is_standard_stream(&trace.file);
        let file = files::open_input(&trace.file).map_err(|error| error.to_string())?;
        let about = file.metadata().map_err(|error| error.to_string())?;
        if (is_stdin || !about.is_file() && !about.is_dir()) && self.options.subjects.len() > 1 {
            return Err("a pipe can be replayed only once. Save it to a file, which may be gzipped".to_owned());
        }
        self.bar.set_length(about.len());
        self.bar.set_position(0);
        Keys::new(self.bar.wrap_read(file), &trace.format)
    }

    fn is_interrupted(&self) -> bool {
        self.driver.interrupted.load(Relaxed)
    }

    fn new_dataset(&self) -> Dataset {
        Dataset::new(self.options.new_prefix(), self.options.value_sizes.clone())
    }

    /// One client, for as long as its source lasts.
    fn plan<'d>(&self, entrant: &Entrant, dataset: &'d Dataset) -> Plan<'d> {
        let (protocol, pipeline) = (entrant.server.target.protocol, self.options.pipeline);
        Plan { protocol, dataset, clients: 1, pipeline, length: Length::Whole, rate: None }
    }

    fn enter(&mut self, subject: &'a Subject, dataset: &Dataset) -> Option<Entrant<'a>> {
        let timeout = self.options.timeout;
        let server = subject.start(timeout).and_then(|server| {
            connect::probe(&server.target, dataset, timeout)?;
            Ok(server)
        });
        let server = server.map_err(|cause| self.fail(subject, &cause)).ok()?;
        Some(Entrant { subject, server, failed: false })
    }

    fn drive(&mut self, entrant: &mut Entrant, plan: &Plan, sources: &mut [impl Source]) -> Option<Measurement> {
        if entrant.failed || self.is_interrupted() {
            return None;
        }
        let measured = self.driver.run(&entrant.server.target, plan, sources, |done| {
            self.bar.set_position((done.min(1.0) * BAR_STEPS as f64) as u64);
        });
        if let Ending::Failed(cause) = &measured.ending {
            entrant.failed = true;
            self.fail(entrant.subject, cause);
        }
        Some(measured)
    }

    fn fail(&mut self, subject: &Subject, cause: &str) {
        self.results.failures.push(format!("{subject}: {cause}"));
    }
}
