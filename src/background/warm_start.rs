//! Loads `dump-file` before a server without a data directory serves its first client.

use std::fs::{self, File};
use std::io::BufReader;
use std::path::Path;
use std::time::{Duration, Instant};

use super::dump_header::DumpHeader;
use crate::config::Settings;
use crate::history::Lineage;
use crate::instance::Instance;
use crate::keyspace::Executor;
use crate::load::{LoadError, Loaded, Observer, load_dump};
use crate::stats::{Counter, Counters};
use crate::sys::files::sync_name;
use crate::sys::signals;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// Whether a file that Redis would load needs no import, because Larder will load it or has written it.
pub fn is_dump_accounted_for(path: &Path, settings: &Settings) -> bool {
    let is_dump_file = || fs::canonicalize(path).is_ok_and(|it| fs::canonicalize(&settings.dump_file).ok() == Some(it));
    let is_larders = || DumpHeader::of(path).ok().flatten().is_some_and(|header| header.is_larders());
    settings.data_dir.is_none() && (settings.save_on_shutdown && is_dump_file() || is_larders())
}

/// Loads the dump if there is one that is meant for this server. The error is a line for the operator.
pub fn start_warm(instance: &Instance) -> Result<(), String> {
    let (settings, start) = (instance.settings().clone(), Instant::now());
    let (path, name) = (&settings.dump_file, settings.dump_file.display());
    let header = match DumpHeader::of(path) {
        Ok(Some(header)) if header.is_larders() || settings.save_on_shutdown => header,
        Err(error) if settings.save_on_shutdown => return Err(format!("cannot read {name}: {error}")),
        Err(error) if path.is_file() => {
            tracing::warn!("starting without {name}, which cannot be read: {error}");
            return Ok(());
        }
        _ => return Ok(()),
    };
    // The load has counters of its own, so that the statistics show only what clients have done.
    let counters = Box::<Counters>::default();
    let compile =
        |()| instance.compile_libraries(&mut instance.background_executor(0)).map_err(LoadError::in_libraries);
    load(instance, &counters, &settings, &header).and_then(compile).map_err(|error| {
        let remedy = match () {
            () if signals::is_stop_requested() => return format!("a signal stopped the loading of {name}"),
            () if error.is_too_large() => "Raise --maxmemory",
            () => "Put a sound copy in its place",
        };
        format!("cannot load {name}: {error}. {remedy}, or move the file away to start empty")
    })?;
    instance.saves.status().has_loaded_dump = true;
    let (keys, seconds) = (instance.background_executor(0).begin().total_keys(), start.elapsed().as_secs_f64());
    tracing::info!("loaded {name}: {keys} keys in {seconds:.1} s");
    if let evicted @ 1.. = counters.get(Counter::Evictions) {
        tracing::warn!("evicted {evicted} keys of {name}, which did not fit");
    }
    if header.is_loaded_once {
        // The first write outdates the file, and after a crash it would bring old values back.
        let removed = fs::canonicalize(path).and_then(|file| fs::remove_file(&file).and_then(|()| sync_name(&file)));
        removed.map_err(|error| format!("cannot remove {name} after loading it: {error}. Make its folder writable"))?;
    }
    Ok(())
}

fn load(instance: &Instance, counters: &Counters, settings: &Settings, header: &DumpHeader) -> Result<(), LoadError> {
    let executor = || Executor::for_background(&instance.keyspace, counters, 0);
    if let Some(history) = header.history {
        // A replica neither expires nor evicts keys, so it ends up with exactly what the stream had at that place.
        let mut replica = executor();
        let epoch = replica.run(|txn| txn.lock_all().map(|()| txn.become_replica(settings)))?;
        replica.follow_primary(epoch);
        let is_loaded = match read(&mut replica, &settings.dump_file) {
            // A key that expired or was evicted during the save is missing, although other copies may have it.
            Ok(loaded) if header.keys == Some(loaded.keys as u64) => {
                instance.keyspace.backlog().set_lineage(Lineage::Known(history));
                return Ok(());
            }
            Ok(_) => true,
            Err(error) if error.is_too_large() => false,
            Err(error) => return Err(error),
        };
        if !is_loaded {
            replica.run(|txn| txn.lock_all().and_then(|()| txn.flush(None)))?;
        }
        executor().run(|txn| txn.lock_all().and_then(|()| txn.become_primary(settings)))?;
        if is_loaded {
            return Ok(());
        }
    }
    read(&mut executor(), &settings.dump_file).map(drop)
}

fn read(executor: &mut Executor, path: &Path) -> Result<Loaded, LoadError> {
    let mut source = BufReader::with_capacity(64 << 10, File::open(path)?);
    load_dump(executor, &mut source, &mut Progress { reported_at: Instant::now() })
}

struct Progress {
    reported_at: Instant,
}

impl Observer<'_> for Progress {
    fn progress(&mut self, _: &mut Executor, keys: usize) -> Result<(), String> {
        if self.reported_at.elapsed() >= PROGRESS_INTERVAL {
            self.reported_at = Instant::now();
            tracing::info!("loading the dump: {keys} keys so far");
        }
        if signals::is_stop_requested() { Err("a signal stopped it".into()) } else { Ok(()) }
    }
}
