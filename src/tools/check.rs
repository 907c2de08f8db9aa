//! `larder check`: verifies a data directory, and repairs it on request.

use std::io;

use clap::ArgMatches;

use super::offline::path;
use crate::disk::CheckReport;
use crate::time::Clock;

pub fn check(matches: &ArgMatches) -> Result<(), String> {
    let path = path(matches, "DIR");
    let (findings, shown) = (CheckReport::of(path, Clock::System.now())?, path.display());
    findings.report(&mut io::stdout().lock()).map_err(|error| format!("cannot print the report: {error}"))?;
    if findings.is_intact() {
        eprintln!("{shown} is sound.");
    } else if matches.get_flag("repair") {
        let aside = findings.repair().map_err(|error| format!("cannot repair {shown}: {error}"))?;
        eprintln!("{shown} is repaired. The old files are in {}.", aside.display());
    } else {
        return Err(format!("{shown} is damaged. To salvage the rest, run: larder check --repair {shown}"));
    }
    Ok(())
}
