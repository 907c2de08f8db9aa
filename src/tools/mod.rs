//! The subcommands that work on a data directory while no server has it open.

mod check;
mod export;
mod import;

use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};

use clap::{Arg, ArgMatches, Command, value_parser};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::config::{Policy, Setting, Settings};
use crate::disk::Volume;
use crate::error::Error;
use crate::instance::Instance;
use crate::keyspace::Db;
use crate::rdb;
use crate::time::Clock;
pub use {check::check, export::export, import::import};

pub fn commands() -> [Command; 3] {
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
        check::command(),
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

fn path<'a>(matches: &'a ArgMatches, name: &str) -> &'a Path {
    matches.get_one::<PathBuf>(name).expect("it is required")
}

/// A server without ports or threads.
fn open(volume: impl Volume + 'static, matches: &ArgMatches) -> Result<Instance, String> {
    let mut settings = Settings::default();
    (settings.threads, settings.maxmemory_policy) = (1, Policy::NoEviction);
    for name in ["maxmemory", "dump-target"] {
        // Not every subcommand has every flag.
        if let Ok(Some(value)) = matches.try_get_one::<String>(name) {
            Setting::named(name).expect("a setting").set(&mut settings, value).map_err(|why| format!("--{why}"))?;
        }
    }
    let random = |n: usize| RandomState::new().hash_one(n);
    let mut instance = Instance::new(settings, Clock::System, std::array::from_fn(random));
    instance.keyspace.budget().refresh();
    instance.recover(Box::new(volume), random(0))?;
    // Nothing compacts here, so nothing must wait for that.
    instance.keyspace.tier().inspect(|tier| tier.log.space.set_compaction_fault(Some("no janitor runs".into())));
    Ok(instance)
}

/// [`Db::request`], for work that can also fail on the dump.
fn request<T>(db: &mut Db, mut run: impl FnMut(&mut Db) -> rdb::Result<T>) -> rdb::Result<T> {
    db.request(|db| match run(db) {
        Err(rdb::Error::Refused(error)) => Err(error),
        outcome => Ok(outcome),
    })?
}

/// The budget must learn how much of the program itself is resident. That grows with the first keys, and seldom later.
fn review_budget(db: &Db, keys_done: usize) {
    if keys_done < 64 || keys_done.is_multiple_of(64) {
        db.budget().refresh();
    }
}

/// Why a key could not be moved, in words for the operator.
fn failure_at(key: &[u8], error: rdb::Error) -> String {
    const SHOWN: usize = 100;
    let cause = match error {
        rdb::Error::Refused(error @ Error::Disk(_)) => error.cause(),
        rdb::Error::Refused(_) => "it needs more memory than --maxmemory allows".into(),
        other => other.to_string(),
    };
    format!("at the key \"{}\", {cause}", key[..key.len().min(SHOWN)].escape_ascii())
}

/// It shows only on a terminal.
fn progress_bar(len: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {percent}%, {eta} left").expect("a valid template");
    ProgressBar::new(len).with_style(style).with_finish(ProgressFinish::AndClear)
}
