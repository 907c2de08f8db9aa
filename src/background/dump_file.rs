//! Writes `dump-file` for a server without a data directory: on a thread of its own for `SAVE`, and at shutdown.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::dump_header::{DumpHeader, LOAD_ONCE_PROPERTY};
use crate::config::{DumpTarget, Settings, Size};
use crate::history::Lineage;
use crate::instance::Instance;
use crate::keyspace::{Executor, SnapshotUse};
use crate::rdb;
use crate::stats::{Counter, Counters};
use crate::sys::replace::write_and_rename;

const STACK_SIZE: usize = 256 << 10;
/// How much is gathered for one write.
const PIECE: usize = 32 << 10;
/// A flush or a shortage of memory ends a snapshot, and seldom comes again at once.
const ATTEMPTS: usize = 5;
const RETRY_DELAY: Duration = Duration::from_millis(20);

/// Runs `serve`, during which clients may ask for saves, and then saves once more if that is wanted.
pub fn with_saving(instance: &'static Instance, serve: impl FnOnce() -> Result<(), String>) -> Result<(), String> {
    let thread = Arc::<Mutex<Option<JoinHandle<()>>>>::default();
    let latest = Arc::clone(&thread);
    instance.saves.on_request(move || start_thread(instance, &mut latest.lock()));
    let served = serve();
    instance.stop();
    thread.lock().take().map(JoinHandle::join);
    save_at_shutdown(instance).and(served)
}

/// An earlier thread has answered its last request by now, so its handle can be dropped.
fn start_thread(instance: &'static Instance, thread: &mut Option<JoinHandle<()>>) {
    let builder = thread::Builder::new().name("saver".into()).stack_size(STACK_SIZE);
    let run = || while answer_requests(instance, |path, must_stop| save(instance, path, false, must_stop)) {};
    match builder.spawn(move || instance.keyspace.budget().with_thread_counted(run)) {
        Ok(started) => *thread = Some(started),
        Err(error) => while answer_requests(instance, |_, _| Err(format!("cannot start a thread: {error}"))) {},
    }
}

/// Answers the requests so far with the outcome of `save`, and tells whether more have come meanwhile.
fn answer_requests(instance: &Instance, save: impl FnOnce(&Path, &dyn Fn() -> bool) -> Result<(), String>) -> bool {
    let (number, path) = (instance.saves.status().requested, instance.settings().dump_file.clone());
    let changes = instance.stats.since_start(Counter::Changes);
    let is_cancelled = || instance.saves.status().cancelled >= number;
    let outcome = save(&path, &|| instance.is_stopping() || is_cancelled());
    match &outcome {
        Err(_) if is_cancelled() => tracing::info!("cancelled the saving of {}", path.display()),
        Err(why) => tracing::error!("{why}"),
        Ok(()) => {}
    }
    instance.saves.finish(number, outcome.map(|()| (instance.clock.now(), changes)))
}

fn save_at_shutdown(instance: &Instance) -> Result<(), String> {
    let Settings { dump_file: path, save_on_shutdown, redis, .. } = instance.settings().clone();
    let has_schedule = !redis.save_schedule().is_empty();
    if !instance.saves.status().at_shutdown.unwrap_or(save_on_shutdown || has_schedule) {
        return Ok(());
    } else if instance.keyspace.backlog().lineage() == Lineage::PartialCopy {
        tracing::warn!("did not save {}: this replica has only a part of a full sync", path.display());
        return Ok(());
    }
    save(instance, &path, save_on_shutdown && !has_schedule, &|| false)
}

fn save(instance: &Instance, path: &Path, is_loaded_once: bool, must_stop: &dyn Fn() -> bool) -> Result<(), String> {
    let (start, target) = (Instant::now(), fs::canonicalize(path).unwrap_or_else(|_| path.into()));
    let write = |file: &File| write_dump(instance, file, is_loaded_once, must_stop);
    let len = check_replaceable(instance, &target).and_then(|()| write_and_rename(&target, write));
    let len = len.map_err(|error| format!("cannot save {}: {error}", path.display()))?;
    tracing::info!("saved {}: {} in {:.1} s", path.display(), Size(len as usize), start.elapsed().as_secs_f64());
    Ok(())
}

/// The default name is Redis's too, and a file that this server has not loaded may be the only copy of other data.
fn check_replaceable(instance: &Instance, path: &Path) -> io::Result<()> {
    if DumpHeader::of(path)?.is_none_or(|header| header.is_larders() || instance.saves.status().has_loaded_dump) {
        return Ok(());
    }
    Err(io::Error::other("another program wrote that file. Move it away, or choose another dump-file"))
}

/// Returns the length of the dump.
fn write_dump(
    instance: &Instance,
    mut file: &File,
    is_loaded_once: bool,
    must_stop: &dyn Fn() -> bool,
) -> io::Result<u64> {
    let counters = Box::<Counters>::default();
    let executor = &mut Executor::for_background(&instance.keyspace, &counters, 0);
    let (mut attempts, mut target) = (1, instance.settings().dump_target);
    while let Err(setback) = write_snapshot(executor, file, (target, is_loaded_once), must_stop)? {
        match setback {
            Setback::Failed(cause) if attempts == ATTEMPTS => return Err(io::Error::other(cause)),
            Setback::Failed(_) => {
                attempts += 1;
                thread::sleep(RETRY_DELAY);
            }
            // The server starts from this file, so keeping all data matters more than who else can load it.
            Setback::LostData => {
                let (name, lost) = (target.name(), rdb::what_is_lost(target));
                tracing::warn!(
                    "saving for redis-8.8, because the data has some of what {name} cannot hold: {lost}. For a dump \
                     that leaves it out, run redis-cli --rdb"
                );
                target = DumpTarget::Redis88;
            }
        }
        file.rewind().and_then(|()| file.set_len(0))?;
    }
    file.stream_position()
}

/// Why a snapshot was given up, although another attempt may succeed.
enum Setback {
    Failed(String),
    /// The target has no place for some of the data.
    LostData,
}

fn write_snapshot(
    executor: &mut Executor,
    mut file: &File,
    (target, is_loaded_once): (DumpTarget, bool),
    must_stop: &dyn Fn() -> bool,
) -> io::Result<Result<(), Setback>> {
    let mut snapshot = match executor.begin_snapshot(SnapshotUse::File(target), must_stop) {
        Ok(snapshot) => snapshot,
        Err(error) => return Ok(Err(Setback::Failed(error.cause()))),
    };
    if is_loaded_once {
        snapshot.add_property(LOAD_ONCE_PROPERTY, b"yes");
    }
    let mut out = Vec::new();
    while !must_stop() {
        match executor.read_snapshot(&mut snapshot, None, &mut out) {
            Ok(_) if snapshot.has_lost_data() => return Ok(Err(Setback::LostData)),
            Ok(true) if out.len() < PIECE => continue,
            Ok(true) => file.write_all(&out)?,
            Ok(false) => return file.write_all(&out).map(Ok),
            Err(cause) => return Ok(Err(Setback::Failed(cause))),
        }
        out.clear();
        out.shrink_to(4 * PIECE);
        executor.read_clock();
        executor.restore_margin();
    }
    Err(io::Error::other("the server is stopping"))
}
