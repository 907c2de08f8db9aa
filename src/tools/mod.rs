//! The subcommands that work on a data directory while no server has it open.

mod check;
mod export;
mod import;
mod offline;

use std::path::PathBuf;

use clap::{Arg, ArgAction, Command, value_parser};

pub use {check::check, export::export, import::import};

pub fn commands() -> [Command; 3] {
    let repair = "Salvage what can be read. The damaged files are kept, in a folder inside the directory";
    let memory = "The most memory to take. The largest collection has to fit in it, as in a server [default: 1gb]";
    let target =
        "The server that will load it: redis-8.8, which suits Valkey 9.1 too, or redis-7.0 [default: redis-8.8]";
    let transfer = |name, about, file| {
        Command::new(name)
            .about(about)
            .arg(path_argument("FILE", file))
            .arg(path_argument("data-dir", "The data directory").long("data-dir").value_name("DIR"))
            .arg(Arg::new("maxmemory").long("maxmemory").value_name("SIZE").help(memory))
    };
    [
        Command::new("check")
            .about("Verify every byte of a data directory, and name any damage")
            .arg(path_argument("DIR", "The data directory"))
            .arg(Arg::new("repair").long("repair").action(ArgAction::SetTrue).help(repair)),
        transfer(
            "import",
            "Fill a new data directory from a dump of Redis or Valkey",
            "The dump, such as dump.rdb, or - for standard input",
        ),
        transfer(
            "export",
            "Write a data directory as a dump that Redis loads",
            "The dump to write, such as dump.rdb, or - for standard output",
        )
        .arg(Arg::new("dump-target").long("dump-target").value_name("SERVER").help(target)),
    ]
}

fn path_argument(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).required(true).value_parser(value_parser!(PathBuf)).help(help)
}
