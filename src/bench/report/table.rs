//! The table of results, for the terminal and the page.

use std::fmt;

use crate::bench::results::{Run, Summary};
use crate::bench::units::{count, rounded};
use crate::bench::workload::Operation;

/// The first column is text and the others are figures.
pub struct Table {
    pub header: Vec<&'static str>,
    pub rows: Vec<Vec<String>>,
}

const TIMES: [&str; 4] = ["mean µs", "median µs", "p99 µs", "max µs"];

impl Table {
    /// Makes a row for each run, followed by a row for each operation if the run had several.
    pub fn of_load(runs: &[Run]) -> Self {
        let mut rows = Vec::new();
        for run in runs {
            let figures = |summary: &Summary| {
                let counts = [summary.successes, summary.misses, summary.errors].map(count);
                [rounded(summary.answered() as f64 / run.seconds)].into_iter().chain(counts).chain(times(summary))
            };
            rows.push([name(run), run.clients.to_string()].into_iter().chain(figures(&run.all)).collect());
            for (operation, summary) in Operation::ALL.iter().zip(&run.operations) {
                if (1..run.all.answered() + run.all.errors).contains(&(summary.answered() + summary.errors)) {
                    let label = format!("  {}", operation.name());
                    rows.push([label, String::new()].into_iter().chain(figures(summary)).collect());
                }
            }
        }
        let header = [&["target", "clients", "requests/s", "successes", "misses", "errors"][..], &TIMES].concat();
        Self { header, rows }
    }

    pub fn of_replays(runs: &[Run]) -> Self {
        let row = |run: &Run| {
            let gets = run.of(Operation::Get);
            let ratio = run.miss_ratio().map_or("-".to_owned(), |ratio| format!("{ratio:.4}"));
            let counts = [gets.successes, gets.misses, run.all.errors].map(count);
            [name(run), ratio].into_iter().chain(counts).chain(times(gets)).collect()
        };
        let header = [&["target", "miss ratio", "hits", "misses", "errors"][..], &TIMES].concat();
        Self { header, rows: runs.iter().map(row).collect() }
    }
}

fn name(run: &Run) -> String {
    format!("{}{}", run.spec, if run.complete { "" } else { " (cut short)" })
}

fn times(summary: &Summary) -> [String; 4] {
    match summary.latency {
        Some(latency) => [latency.mean, latency.median, latency.p99, latency.max].map(rounded),
        None => ["-"; 4].map(str::to_owned),
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let header: Vec<_> = self.header.iter().map(|&name| name.to_owned()).collect();
        let rows = || [&header].into_iter().chain(&self.rows);
        let width = |column: usize| rows().map(|row| row[column].chars().count()).max().unwrap_or(0);
        let widths: Vec<_> = (0..header.len()).map(width).collect();
        for row in rows() {
            write!(out, "{:<1$}", row[0], widths[0])?;
            row.iter().zip(&widths).skip(1).try_for_each(|(cell, width)| write!(out, "  {cell:>width$}"))?;
            writeln!(out)?;
        }
        Ok(())
    }
}
