//! What the subcommands share: running a keyspace on a data directory without a server, and reporting on it.

use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};

use clap::ArgMatches;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::config::{MAX_DATABASES, Policy, Setting, Settings};
use crate::disk::Volume;
use crate::instance::Instance;
use crate::time::Clock;

pub fn path<'a>(matches: &'a ArgMatches, name: &str) -> &'a Path {
    matches.get_one::<PathBuf>(name).expect("it is required")
}

/// Recovers `volume` into a server instance that has no ports and no threads.
pub fn open(volume: impl Volume + 'static, matches: &ArgMatches) -> Result<Instance, String> {
    let mut settings = Settings::default();
    (settings.threads, settings.maxmemory_policy, settings.databases) = (1, Policy::NoEviction, MAX_DATABASES);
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
    // No compactor runs here, so writes must not wait for one.
    instance.keyspace.tier().inspect(|tier| *tier.log.space.compaction_fault.lock() = Some("no compactor runs".into()));
    Ok(instance)
}

/// The bar is drawn only on a terminal.
pub fn progress_bar(len: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix}{wide_bar} {percent}%, {eta} left").expect("a valid template");
    ProgressBar::new(len).with_style(style).with_finish(ProgressFinish::AndClear)
}

/// What to tell the operator of a directory whose replica stopped in the middle of a full sync.
pub fn partial_copy(directory: &Path) -> String {
    let advice = "Start the replica on it again, and let it finish";
    format!("{} has only a part of its primary's data, since a full sync was cut short. {advice}", directory.display())
}
