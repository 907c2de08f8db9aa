//! The subcommands that work on a data directory while no server has it open.

use std::io;
use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use crate::disk::Findings;
use crate::time::Clock;

pub fn check_command() -> Command {
    let repair = "Salvage what can be read. The damaged files are kept, in a folder inside the directory";
    Command::new("check")
        .about("Verify every byte of a data directory, and name any damage")
        .arg(Arg::new("DIR").required(true).value_parser(value_parser!(PathBuf)).help("The data directory"))
        .arg(Arg::new("repair").long("repair").action(ArgAction::SetTrue).help(repair))
}

pub fn check(matches: &ArgMatches) -> Result<(), String> {
    let path = matches.get_one::<PathBuf>("DIR").expect("it is required");
    let (findings, shown) = (Findings::of(path, Clock::System.now())?, path.display());
    findings.report(&mut io::stdout().lock()).map_err(|error| format!("cannot print the report: {error}"))?;
    if findings.is_sound() {
        eprintln!("{shown} is sound.");
    } else if matches.get_flag("repair") {
        let aside = findings.repair().map_err(|error| format!("cannot repair {shown}: {error}"))?;
        eprintln!("{shown} is repaired. The old files are in {}.", aside.display());
    } else {
        return Err(format!("{shown} is damaged. To salvage the rest, run: larder check --repair {shown}"));
    }
    Ok(())
}
