//! The results for people and programs: a table, plots, a web page and JSON.

mod axis;
mod chart;
mod facts;
mod html;
mod json;
mod lettering;
mod plots;
mod table;

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::Access;

use super::client::Length;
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

/// Finds out before the runs, not after them, that the report has nowhere to go.
pub fn check_directory(directory: &Path) -> io::Result<()> {
    let existing = directory.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
    if !existing.is_dir() {
        return Err(io::ErrorKind::NotADirectory.into());
    }
    Ok(rustix::fs::access(existing, Access::WRITE_OK)?)
}

impl<'a> Report<'a> {
    pub fn new(options: &'a Options, results: &'a Results) -> Self {
        let one_of_several = matches!(&options.job, Job::Load(load) if load.lengths.len() > 1);
        let lengths = results.runs.chunk_by(|one, other| one.length == other.length);
        let sections = lengths.map(|runs| Section::new(runs, one_of_several));
        Self { options, results, sections: sections.collect() }
    }

    pub fn text(&self) -> String {
        self.sections.iter().map(|section| format!("{}\n{}\n", section.heading, section.table)).collect()
    }

    /// Returns the page's path.
    pub fn write(&self, directory: &Path) -> io::Result<PathBuf> {
        fs::create_dir_all(directory)?;
        let (settings, machine) = (facts::settings(self.options), facts::machine());
        fs::write(directory.join("results.json"), json::document(self.results, &settings, &machine))?;
        let mut page = html::Page::new(self.results);
        for section in &self.sections {
            page.heading(&section.heading);
            for chart in &section.charts {
                let svg = chart.svg()?;
                fs::write(directory.join(format!("{}.svg", chart.name)), &svg)?;
                page.figure(&chart.title, &svg);
            }
            page.table(&section.table);
        }
        page.facts("Settings", &settings);
        page.facts("The generator's machine", &machine);
        let path = directory.join("report.html");
        fs::write(&path, page.finish())?;
        Ok(path)
    }
}

impl Section {
    fn new(runs: &[Run], one_of_several: bool) -> Self {
        let of_load = |heading| Self { heading, table: Table::of_load(runs), charts: plots::of_load(runs) };
        match runs[0].length {
            Length::Time(time) => of_load(format!("Runs of {} s", time.as_secs_f64())),
            Length::Requests(count) => {
                let mut section = of_load(format!("{} requests a client", units::count(count)));
                for chart in section.charts.iter_mut().filter(|_| one_of_several) {
                    chart.name += &format!("-{count}");
                    chart.title += &format!(" ({})", section.heading);
                }
                section
            }
            Length::Whole => Self {
                heading: "Replays of the trace".to_owned(),
                table: Table::of_replays(runs),
                charts: plots::of_replays(runs),
            },
        }
    }
}
