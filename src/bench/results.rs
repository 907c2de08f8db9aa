//! The summary of each run, and the warnings about runs whose figures may mislead.

use std::time::Duration;

use super::client::{Plan, RunLength};
use super::driver::{Measurement, RunStatus};
use super::server::ServerSpec;
use super::stats::Counts;
use super::units;
use super::workload::Operation;

/// A load generator thread that is busier than this is the bottleneck, instead of the server.
const MAX_CPU_SHARE: f64 = 0.9;
/// In a shorter run the CPU time is too noisy to tell what the bottleneck was.
const MIN_CPU_SAMPLE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Results {
    pub runs: Vec<Run>,
    /// The errors that make the exit status non-zero. Each names its server or trace.
    pub failures: Vec<String>,
    pub warnings: Vec<String>,
    pub interrupted: bool,
}

pub struct Run {
    pub spec: ServerSpec,
    pub clients: usize,
    pub length: RunLength,
    pub complete: bool,
    pub seconds: f64,
    pub generator_cpu_seconds: f64,
    pub unsent: u64,
    pub all: Summary,
    pub operations: [Summary; 3],
    /// Pairs of a quantile and its latency in microseconds, closer together towards the tail.
    pub distribution: Vec<(f64, f64)>,
}

pub struct Summary {
    pub successes: u64,
    pub misses: u64,
    pub errors: u64,
    pub latency: Option<Latency>,
}

/// In microseconds.
#[derive(Clone, Copy)]
pub struct Latency {
    pub mean: f64,
    pub median: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Results {
    pub fn add(&mut self, spec: &ServerSpec, plan: &Plan, measured: &Measurement) {
        let run = Run::new(spec, plan, measured);
        let name = format!("{spec} with {}", run.clients_label());
        if let Some(first) = &measured.stats.first_error {
            self.failures.push(format!("{name}: {} errors; the first: {first}", units::count(run.all.errors)));
        }
        let warnings = warnings(&run, plan, measured);
        self.warnings.extend(warnings.into_iter().map(|warning| format!("{name}: {warning}")));
        if run.all.answered() + run.all.errors > 0 {
            self.runs.push(run);
        }
    }
}

fn warnings(run: &Run, plan: &Plan, measured: &Measurement) -> Vec<String> {
    let mut warnings = Vec::new();
    let busy = measured.busiest_cpu.div_duration_f64(measured.elapsed);
    if measured.elapsed >= MIN_CPU_SAMPLE && busy > MAX_CPU_SHARE {
        let cause = format!("a thread of it was {:.0}% busy", 100.0 * busy.min(1.0));
        let advice = "Give it more --threads, or a machine of its own";
        warnings.push(format!("the generator was the limit, not the server: {cause}. {advice}"));
    } else if measured.stats.late * 100 > run.all.answered() {
        let late = units::count(measured.stats.late);
        let cause = format!("the generator was over 1 ms late with {late} requests");
        warnings.push(format!("{cause}, and their response times include that"));
    }
    if let Some(rate) = plan.rate.filter(|&rate| run.complete && run.throughput() < 0.95 * rate as f64) {
        let (served, offered) = (units::rounded(run.throughput()), units::count(rate));
        warnings.push(format!("only {served} of the {offered} requests offered each second were served"));
    }
    if run.unsent > 0 {
        let unsent = units::count(run.unsent);
        warnings.push(format!("{unsent} overdue requests were never sent, so the true response times are longer"));
    }
    warnings
}

impl Run {
    fn new(spec: &ServerSpec, plan: &Plan, measured: &Measurement) -> Self {
        let all = measured.stats.all_operations();
        // Take ten quantiles for each added nine (0.9, 0.99, ...), as long as there are samples beyond them.
        let tails = (0..).map(|step| 10f64.powf(f64::from(step) / -10.0));
        let quantiles = tails.take_while(|tail| tail * all.latency.len() as f64 >= 1.0).map(|tail| 1.0 - tail);
        Self {
            spec: spec.clone(),
            clients: plan.clients,
            length: plan.length,
            complete: measured.status == RunStatus::Complete,
            seconds: measured.elapsed.as_secs_f64(),
            generator_cpu_seconds: measured.cpu.as_secs_f64(),
            unsent: measured.stats.unsent,
            distribution: quantiles.map(|quantile| (quantile, micros_at(&all, quantile))).collect(),
            all: Summary::new(&all),
            operations: measured.stats.operations.each_ref().map(Summary::new),
        }
    }

    /// Successes and misses a second.
    pub fn throughput(&self) -> f64 {
        self.all.answered() as f64 / self.seconds
    }

    pub fn of(&self, operation: Operation) -> &Summary {
        &self.operations[operation as usize]
    }

    pub fn miss_ratio(&self) -> Option<f64> {
        let gets = self.of(Operation::Get);
        (gets.answered() > 0).then(|| gets.misses as f64 / gets.answered() as f64)
    }

    pub fn clients_label(&self) -> String {
        format!("{} client{}", self.clients, if self.clients == 1 { "" } else { "s" })
    }
}

impl Summary {
    fn new(counts: &Counts) -> Self {
        let latency = (!counts.latency.is_empty()).then(|| {
            let [median, p99, p999, max] = [0.5, 0.99, 0.999, 1.0].map(|quantile| micros_at(counts, quantile));
            Latency { mean: counts.latency.mean() / 1000.0, median, p99, p999, max }
        });
        Self { successes: counts.successes, misses: counts.misses, errors: counts.errors, latency }
    }

    pub fn answered(&self) -> u64 {
        self.successes + self.misses
    }
}

fn micros_at(counts: &Counts, quantile: f64) -> f64 {
    counts.latency.value_at_quantile(quantile) as f64 / 1000.0
}
