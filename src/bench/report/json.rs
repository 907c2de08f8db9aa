//! Builds `results.json`, the results for programs to read.

use serde_json::{Value, json};

use super::metadata::Metadata;
use crate::bench::client::RunLength;
use crate::bench::results::{Results, Run, Summary};
use crate::bench::server::ServerSpec;
use crate::bench::workload::Operation;
use crate::config::Policy;

pub fn document(results: &Results, settings: &Metadata, machine: &Metadata) -> String {
    let document = json!({
        "settings": Value::from_iter(settings.iter().cloned()),
        "machine": Value::from_iter(machine.iter().cloned()),
        "runs": Value::from_iter(results.runs.iter().map(run)),
        "failures": results.failures,
        "warnings": results.warnings,
        "interrupted": results.interrupted,
    });
    format!("{document:#}\n")
}

fn run(run: &Run) -> Value {
    let mut value = json!({
        "target": run.spec.to_string(),
        "clients": run.clients,
        "complete": run.complete,
        "seconds": run.seconds,
        "requests_per_second": run.throughput(),
        "miss_ratio": run.miss_ratio(),
        "unsent": run.unsent,
        "generator_cpu_seconds": run.generator_cpu_seconds,
        "all": summary(&run.all),
        "get": summary(run.of(Operation::Get)),
        "put": summary(run.of(Operation::Put)),
        "del": summary(run.of(Operation::Del)),
        "distribution": run.distribution,
    });
    if let RunLength::Requests(count) = run.length {
        value["requests_per_client"] = json!(count);
    }
    if let ServerSpec::Spawned { maxmemory, policy } = &run.spec {
        value["maxmemory"] = json!(maxmemory.map(|size| size.0));
        value["policy"] = json!(policy.map(Policy::name));
    }
    value
}

fn summary(summary: &Summary) -> Value {
    let latency = summary.latency.map(|latency| {
        json!({"mean": latency.mean, "median": latency.median, "p99": latency.p99, "p999": latency.p999, "max": latency.max})
    });
    json!({"successes": summary.successes, "misses": summary.misses, "errors": summary.errors, "latency_us": latency})
}
