//! The subcommands that check or move data. All but `copy` work on a data directory while no server has it open.

mod copy;
mod export;
mod import;
mod offline;

use std::io;
use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use crate::disk::CheckReport;
use crate::time::Clock;
pub use {copy::copy_memcached, export::export, import::import};

pub fn commands() -> [Command; 4] {
    let repair = "Salvage what can be read. The damaged files are kept, in a folder inside the directory";
    let memory = "The most memory to take. The index of all keys has to fit in it, as in a server [default: 1gb]";
    let target = "The server that will load it: redis-7.0, redis-8.8 or valkey-9.1 [default: redis-8.8]";
    let transfer = |name, file| {
        Command::new(name)
            .arg(path_argument("FILE", file))
            .arg(path_argument("data-dir", "The data directory").long("data-dir").value_name("DIR"))
            .arg(Arg::new("maxmemory").long("maxmemory").value_name("SIZE").help(memory))
    };
    let check = Command::new("check")
        .about("Verify every byte of a data directory, and name any damage")
        .arg(path_argument("DIR", "The data directory"))
        .arg(Arg::new("repair").long("repair").action(ArgAction::SetTrue).help(repair));
    let import = transfer("import", "The dump, such as dump.rdb, or - for standard input")
        .about("Fill a new data directory from a dump of Redis or Valkey");
    let export = transfer("export", "The dump to write, such as dump.rdb, or - for standard output")
        .about("Write a data directory as a dump that Redis loads")
        .arg(Arg::new("dump-target").long("dump-target").value_name("SERVER").help(target));
    [check, import, export, copy::command()]
}

fn path_argument(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).required(true).value_parser(value_parser!(PathBuf)).help(help)
}

/// `larder check`: verifies a data directory, and repairs it on request.
pub fn check(matches: &ArgMatches) -> Result<(), String> {
    let path = offline::path(matches, "DIR");
    let (findings, shown) = (CheckReport::of(path, Clock::System.now())?, path.display());
    findings.report(&mut io::stdout().lock()).map_err(|error| format!("cannot print the report: {error}"))?;
    if findings.is_partial_copy() {
        // A repaired log has no mark that its data is a part, and so would pass for the whole.
        let is_damaged = !findings.is_intact();
        let damaged = || format!("{shown} is damaged, and has only a part of a full sync. Empty it, and sync again");
        return Err(if is_damaged { damaged() } else { offline::partial_copy(path) });
    } else if findings.is_intact() {
        eprintln!("{shown} is sound.");
    } else if matches.get_flag("repair") {
        let aside = findings.repair().map_err(|error| format!("cannot repair {shown}: {error}"))?;
        eprintln!("{shown} is repaired. The old files are in {}.", aside.display());
    } else {
        return Err(format!("{shown} is damaged. To salvage the rest, run: larder check --repair {shown}"));
    }
    Ok(())
}
