//! Chooses the report's plots and the figures that go into each.

use super::axis::Axis;
use super::chart::{Chart, FitAxis, Series, Stroke};
use crate::bench::results::{Latency, Run};
use crate::bench::server::ServerSpec;
use crate::bench::workload::Operation;
use crate::config::value::distinct;

type Statistic = (&'static str, Stroke, fn(Latency) -> f64);

const STATISTICS: [Statistic; 3] = [
    ("mean", Stroke::Dashed, |latency| latency.mean),
    ("median", Stroke::Solid, |latency| latency.median),
    ("99th percentile", Stroke::Dotted, |latency| latency.p99),
];
const CLIENTS: FitAxis = |values| Axis::at_values("clients (log scale)", values);
const THROUGHPUT: FitAxis = |values| Axis::from_zero("requests per second", values);
const RESPONSE_TIME: FitAxis = |values| Axis::logarithmic("response time (µs, log scale)", values);
const MEMORY: FitAxis = |values| Axis::at_values("memory limit (MB, log scale)", values);
const MISSES: FitAxis = |values| Axis::from_zero("misses (% of GETs)", values);

pub fn of_load(runs: &[Run]) -> Vec<Chart> {
    let targets = grouped(runs, |run| run.spec.to_string());
    let throughput = lines(&targets, |run| Some((run.clients as f64, run.throughput())));
    let mut charts = vec![Chart::new("throughput", "Throughput", CLIENTS, THROUGHPUT, throughput)];
    charts.extend(Operation::ALL.map(|operation| response_time(&targets, operation)));
    charts.push(match &targets[..] {
        [(target, runs)] => distribution(target, runs.iter().map(|&run| (run.clients_label(), run))),
        _ => {
            let most = runs.iter().max_by_key(|run| run.clients).unwrap_or(&runs[0]);
            let busiest = runs.iter().filter(|run| run.clients == most.clients);
            distribution(&most.clients_label(), busiest.map(|run| (run.spec.to_string(), run)))
        }
    });
    charts.retain(Chart::has_points);
    charts
}

pub fn of_replays(runs: &[Run]) -> Vec<Chart> {
    let distribution = distribution("GET and PUT", runs.iter().map(|run| (run.spec.to_string(), run)));
    [miss_ratio(runs), distribution].into_iter().filter(Chart::has_points).collect()
}

type Groups<'a> = Vec<(String, Vec<&'a Run>)>;

/// Groups runs by `name` in order of first appearance, so that a target has the same colour in every plot.
fn grouped(runs: &[Run], name: impl Fn(&Run) -> String) -> Groups<'_> {
    let members = |group: &str| runs.iter().filter(|run| name(run) == group).collect();
    distinct(runs.iter().map(&name)).iter().map(|group| (group.clone(), members(group))).collect()
}

fn lines(groups: &Groups, point: impl Fn(&Run) -> Option<(f64, f64)>) -> Vec<Series> {
    let line = |(colour, (name, runs)): (usize, &(String, Vec<&Run>))| {
        Series::new(name.clone(), colour, runs.iter().filter_map(|run| point(run)))
    };
    groups.iter().enumerate().map(line).collect()
}

fn response_time(targets: &Groups, operation: Operation) -> Chart {
    let mut series = Vec::new();
    for (index, (statistic, stroke, pick)) in STATISTICS.into_iter().enumerate() {
        for line in lines(targets, |run| Some((run.clients as f64, pick(run.of(operation).latency?)))) {
            // With only one target, the colours are free to tell the statistics apart.
            let colour = if targets.len() == 1 { index } else { line.colour };
            // A marker's shape shows the statistic, so its fill is what tells two targets apart in greyscale.
            let (name, is_hollow) = (format!("{}, {statistic}", line.name), line.colour % 2 == 1);
            series.push(Series { name, colour, stroke, marker: index, is_hollow, ..line });
        }
    }
    series.sort_by_key(|line| line.colour);
    let name = format!("response-time-{}", operation.name().to_lowercase());
    Chart::new(&name, &format!("{} response time", operation.name()), CLIENTS, RESPONSE_TIME, series)
}

fn distribution<'a>(of: &str, runs: impl Iterator<Item = (String, &'a Run)>) -> Chart {
    let line = |(colour, (name, run)): (usize, (String, &Run))| {
        let points = run.distribution.iter().map(|&(quantile, micros)| (1.0 / (1.0 - quantile), micros));
        Series { marker_every: 5, ..Series::new(name, colour, points) }
    };
    let title = format!("Latency distribution, {of}");
    Chart::new("latency-distribution", &title, Axis::percentiles, RESPONSE_TIME, runs.enumerate().map(line).collect())
}

fn miss_ratio(runs: &[Run]) -> Chart {
    let policies = grouped(runs, |run| match &run.spec {
        ServerSpec::Spawned { policy: Some(policy), .. } => policy.name().to_owned(),
        _ => "default policy".to_owned(),
    });
    // Leave out incomplete replays, since part of a trace has a different miss ratio from the whole.
    let series = lines(&policies, |run| match run.spec {
        ServerSpec::Spawned { maxmemory: Some(size), .. } if run.complete => {
            Some((size.0 as f64 / f64::from(1 << 20), 100.0 * run.miss_ratio()?))
        }
        _ => None,
    });
    Chart::new("miss-ratio", "Miss ratio against memory", MEMORY, MISSES, series)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn each_statistic_has_its_own_marker_for_each_of_two_targets() {
        let chart = response_time(&vec![("a".to_owned(), Vec::new()), ("b".to_owned(), Vec::new())], Operation::Get);
        let markers: HashSet<_> = chart.series.iter().map(|line| (line.marker, line.is_hollow)).collect();
        assert_eq!(markers.len(), 6);
        assert_eq!(chart.series.iter().map(|line| line.marker).collect::<Vec<_>>(), [0, 1, 2, 0, 1, 2]);
    }
}
