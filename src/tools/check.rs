//! `larder check`: verifying a data directory, and repairing it.

use std::io;

use clap::{Arg, ArgAction, ArgMatches, Command};

use super::{path, path_argument};
use crate::disk::CheckReport;
use crate::time::Clock;

pub fn command() -> Command {
    let repair = "Salvage what can be read. The damaged files are kept, in a folder inside the directory";
    Command::new("check")
        .about("Verify every byte of a data directory, and name any damage")
        .arg(path_argument("DIR", "The data directory"))
        .arg(Arg::new("repair").long("repair").action(ArgAction::SetTrue).help(repair))
}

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
