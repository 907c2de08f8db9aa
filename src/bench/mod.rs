//! `larder bench`: a load generator for servers of five protocols. `suite` orders the runs, `driver` makes one run on
//! `worker` threads that each carry many `client`s, and `report` writes the results.

mod client;
mod client_config;
mod connect;
mod dataset;
mod driver;
mod flags;
mod options;
mod report;
mod results;
mod scaling;
mod server;
mod stats;
mod suite;
mod target;
#[cfg(test)]
mod tests;
mod trace;
mod units;
mod wire;
mod worker;
mod workload;

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::ArgMatches;
use signal_hook::consts::{SIGINT, SIGTERM};

pub use flags::command;
use options::Options;
use report::Report;
use units::sentence;

/// The exit status that shells report for a command ended by Ctrl-C.
const INTERRUPTED: u8 = 130;
/// How many file descriptors to allow besides those of connections and event loops.
const OTHER_FILES: usize = 256;

pub fn run(flags: &ArgMatches) -> ExitCode {
    bench(flags).unwrap_or_else(|message| {
        eprintln!("larder: {}", sentence(&message));
        ExitCode::FAILURE
    })
}

fn bench(flags: &ArgMatches) -> Result<ExitCode, String> {
    let options = Options::new(flags)?;
    if let Some(workers) = options.workers {
        io::stdout().write_all(scaling::compare(&options, workers)?.as_bytes()).ok();
        return Ok(ExitCode::SUCCESS);
    }
    let cannot_write = |error| format!("cannot write to {}: {error}. Choose another --out", options.out.display());
    report::check_directory(&options.out).map_err(cannot_write)?;
    crate::sys::process::allow_open_files(options.max_clients() as usize + options.threads + OTHER_FILES);
    let interrupted = catch_interrupts().map_err(|error| format!("cannot catch Ctrl-C: {error}"))?;
    let results = suite::run(&options, &interrupted);

    let report = Report::new(&options, &results);
    // Ignore a closed pipe, so that the report files are still written.
    io::stdout().write_all(report.text().as_bytes()).ok();
    results.warnings.iter().for_each(|warning| eprintln!("larder: warning: {}", sentence(warning)));
    results.failures.iter().for_each(|failure| eprintln!("larder: {}", sentence(failure)));
    // If nothing was measured, keep any earlier report instead of overwriting it with an empty one.
    if !results.runs.is_empty() {
        let page = report.write(&options.out).map_err(cannot_write)?;
        let what = if results.interrupted { "Interrupted. The results so far are" } else { "The report is" };
        eprintln!("{what} in {}", page.display());
    }
    Ok(match (results.interrupted, results.failures.is_empty()) {
        (true, _) => INTERRUPTED.into(),
        (false, true) => ExitCode::SUCCESS,
        (false, false) => ExitCode::FAILURE,
    })
}

/// The first signal ends the run and keeps its results; a second ends the process.
fn catch_interrupts() -> io::Result<Arc<AtomicBool>> {
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_shutdown(signal, INTERRUPTED.into(), Arc::clone(&interrupted))?;
        signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
    }
    Ok(interrupted)
}
