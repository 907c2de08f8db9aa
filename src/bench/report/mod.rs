//! Presents the results as a table, plots, a web page and JSON.

mod axis;
mod chart;
mod html;
mod json;
mod metadata;
mod plots;
mod table;

use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::fs::Access;

use super::client::RunLength;
use super::options::{Job, Options};
use super::results::{Results, Run};
use super::units;
use chart::Chart;
use table::Table;

pub struct Report<'a> {
    options: &'a Options,
    results: &'a Results,
    sections: Vec<Section>,
}

/// The runs of one length, which share a table and plots.
struct Section {
    heading: String,
    table: Table,
    charts: Vec<Chart>,
}

/// Checks that the report can be written, so that a bad `--out` is found before the runs and not after them.
pub fn check_directory(directory: &Path) -> io::Result<()> {
    let existing = directory.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
    if !existing.is_dir() {
        return Err(io::ErrorKind::NotADirectory.into());
    }
    Ok(rustix::fs::access(existing, Access::WRITE_OK)?)
}

impl<'a> Report<'a> {
    pub fn new(options: &'a Options, results: &'a Results) -> Self {
        let has_other_lengths = matches!(&options.job, Job::Load(load) if load.lengths.len() > 1);
        let lengths = results.runs.chunk_by(|one, other| one.length == other.length);
        let sections = lengths.map(|runs| Section::new(runs, has_other_lengths));
        Self { options, results, sections: sections.collect() }
    }

    pub fn text(&self) -> String {
        self.sections.iter().map(|section| format!("{}\n{}\n", section.heading, section.table)).collect()
    }

    /// Writes all of the report's files, and returns the path of the web page.
    pub fn write(&self, directory: &Path) -> io::Result<PathBuf> {
        fs::create_dir_all(directory)?;
        let (settings, machine) = (metadata::settings(self.options), metadata::machine());
        fs::write(directory.join("results.json"), json::document(self.results, &settings, &machine))?;
        let mut body = String::new();
        for section in &self.sections {
            body += &html::element("h2", &section.heading);
            for chart in &section.charts {
                let svg = chart.svg()?;
                fs::write(directory.join(format!("{}.svg", chart.name)), &svg)?;
                body += &html::figure(&chart.title, &svg);
            }
            body += &html::table(&section.table);
        }
        body += &html::metadata("Settings", &settings);
        body += &html::metadata("The generator's machine", &machine);
        let path = directory.join("report.html");
        fs::write(&path, html::page(self.results, &body))?;
        Ok(path)
    }
}

impl Section {
    fn new(runs: &[Run], has_other_lengths: bool) -> Self {
        let of_load = |heading| Self { heading, table: Table::of_load(runs), charts: plots::of_load(runs) };
        match runs[0].length {
            RunLength::Time(time) => of_load(format!("Runs of {} s", time.as_secs_f64())),
            RunLength::Requests(count) => {
                let mut section = of_load(format!("{} requests a client", units::count(count)));
                for chart in section.charts.iter_mut().filter(|_| has_other_lengths) {
                    chart.name += &format!("-{count}");
                    chart.title += &format!(" ({})", section.heading);
                }
                section
            }
            RunLength::WholeTrace => {
                let heading = "Replays of the trace".to_owned();
                Self { heading, table: Table::of_replays(runs), charts: plots::of_replays(runs) }
            }
        }
    }
}
