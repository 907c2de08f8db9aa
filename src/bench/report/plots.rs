//! Chooses the report's plots and the figures that go into each.

use super::axis::Axis;
use super::chart::{Chart, Series, Stroke};
use crate::bench::results::{Latency, Run};
use crate::bench::server::ServerSpec;
use crate::bench::workload::Operation;

type Statistic = (&'static str, Stroke, fn(Latency) -> f64);

const STATISTICS: [Statistic; 3] = [
    ("mean", Stroke::Dashed, |latency| latency.mean),
    ("median", Stroke::Solid, |latency| latency.median),
    ("99th percentile", Stroke::Dotted, |latency| latency.p99),
];
const RESPONSE_TIME: &str = "response time (µs, log scale)";

pub fn of_load(runs: &[Run]) -> Vec<Chart> {
    let targets = grouped(runs, |run| run.spec.to_string());
    let mut charts = vec![throughput(&targets)];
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
    let mut groups = Groups::new();
    for (name, run) in runs.iter().map(|run| (name(run), run)) {
        match groups.iter_mut().find(|(found, _)| *found == name) {
            Some((_, members)) => members.push(run),
            None => groups.push((name, vec![run])),
        }
    }
    groups
}

fn lines(groups: &Groups, point: impl Fn(&Run) -> Option<(f64, f64)>) -> Vec<Series> {
    let line = |(colour, (name, runs)): (usize, &(String, Vec<&Run>))| {
        Series::new(name.clone(), colour, runs.iter().filter_map(|run| point(run)))
    };
    groups.iter().enumerate().map(line).collect()
}

fn throughput(targets: &Groups) -> Chart {
    let series = lines(targets, |run| Some((run.clients as f64, run.throughput())));
    Chart {
        name: "throughput".to_owned(),
        title: "Throughput".to_owned(),
        x: Axis::at_values("clients (log scale)", xs(&series)),
        y: Axis::from_zero("requests per second", ys(&series)),
        series,
    }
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
    Chart {
        name: format!("response-time-{}", operation.name().to_lowercase()),
        title: format!("{} response time", operation.name()),
        x: Axis::at_values("clients (log scale)", xs(&series)),
        y: Axis::logarithmic(RESPONSE_TIME, ys(&series)),
        series,
    }
}

fn distribution<'a>(of: &str, runs: impl Iterator<Item = (String, &'a Run)>) -> Chart {
    let line = |(colour, (name, run)): (usize, (String, &Run))| {
        let points = run.distribution.iter().map(|&(quantile, micros)| (1.0 / (1.0 - quantile), micros));
        Series { marker_every: 5, ..Series::new(name, colour, points) }
    };
    let series: Vec<_> = runs.enumerate().map(line).collect();
    Chart {
        name: "latency-distribution".to_owned(),
        title: format!("Latency distribution, {of}"),
        x: Axis::percentiles(xs(&series)),
        y: Axis::logarithmic(RESPONSE_TIME, ys(&series)),
        series,
    }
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
    Chart {
        name: "miss-ratio".to_owned(),
        title: "Miss ratio against memory".to_owned(),
        x: Axis::at_values("memory limit (MB, log scale)", xs(&series)),
        y: Axis::from_zero("misses (% of GETs)", ys(&series)),
        series,
    }
}

fn xs(series: &[Series]) -> Vec<f64> {
    series.iter().flat_map(|line| &line.points).map(|point| point.0).collect()
}

fn ys(series: &[Series]) -> Vec<f64> {
    series.iter().flat_map(|line| &line.points).map(|point| point.1).collect()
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
