//! The threads that work on the data directory, so that no worker has to wait for the disk: the compactor, the readers
//! that fetch cold keys, and the syncer.

use std::io;
use std::thread::{self, Scope};
use std::time::Duration;

use crate::disk;
use crate::error::{Error, Result};
use crate::instance::{Instance, READERS};
use crate::keyspace::{Executor, Tier};
use crate::stats::Counter;

/// The time between syncs, which is how much a power cut may lose under `everysec`.
const SYNC_INTERVAL: Duration = Duration::from_secs(1);

const COMPACTOR_INTERVAL: Duration = Duration::from_millis(100);
/// The compactor can sleep longer on an idle server. Its only new work there is cold keys, which expire by the second.
const COMPACTOR_IDLE_INTERVAL: Duration = Duration::from_secs(1);
/// How long the compactor waits after an error.
const COMPACTOR_BACKOFF: Duration = Duration::from_secs(1);

const STACK_SIZE: usize = 256 << 10;

/// Runs `serve` together with the data directory's threads, and then saves all data to it.
pub fn with_threads(
    instance: &'static Instance,
    tier: &'static Tier,
    serve: impl FnOnce() -> Result<(), String>,
) -> Result<(), String> {
    instance.saves.on_request(|| tier.wake_compactor());
    let served = thread::scope(|scope| {
        let syncer = start(scope, instance, tier).map_err(|error| format!("cannot start a thread: {error}"));
        let served = syncer.as_ref().map_err(String::clone).and_then(|_| serve());
        instance.stop();
        tier.wake_all();
        syncer.inspect(thread::Thread::unpark).and(served)
    });
    let closed = close(&mut instance.background_executor(0), tier);
    served.and(closed.map_err(|error| format!("not all data could be saved: {}", error.cause())))
}

/// Starts all the threads, and returns the syncer.
fn start<'s>(scope: &'s Scope<'s, '_>, instance: &'s Instance, tier: &'s Tier) -> io::Result<thread::Thread> {
    let builder = |name: &str| thread::Builder::new().name(name.into()).stack_size(STACK_SIZE);
    builder("compactor").spawn_scoped(scope, || run_compactor(instance, tier))?;
    for number in 1..=READERS {
        builder("reader").spawn_scoped(scope, move || run_reader(instance, tier, number))?;
    }
    Ok(builder("syncer").spawn_scoped(scope, || run_syncer(instance, tier))?.thread().clone())
}

fn run_reader(instance: &Instance, tier: &Tier, number: usize) {
    let mut executor = instance.background_executor(number);
    while let Some(fetch) = tier.next_fetch(|| instance.is_stopping()) {
        executor.read_clock();
        executor.fetch(&fetch.reads);
        fetch.client.wake();
    }
}

fn run_syncer(instance: &Instance, tier: &Tier) {
    while !instance.is_stopping() {
        thread::park_timeout(SYNC_INTERVAL);
        tier.log.note_token_ceiling(instance.keyspace.budget().tokens.ceiling(instance.clock.now()));
        // The log reports a failure, and refuses writes until a later try succeeds.
        tier.log.sync_and_mark().ok();
    }
}

fn run_compactor(instance: &Instance, tier: &Tier) {
    let (mut executor, mut has_warned) = (instance.background_executor(0), false);
    while !instance.is_stopping() {
        let outcome = compactor_round(instance, tier, &mut executor);
        match &outcome {
            Ok(true) => {}
            Ok(false) if instance.idle_tracker.is_idle() => tier.wait_for_compactor_work(COMPACTOR_IDLE_INTERVAL),
            Ok(false) => tier.wait_for_compactor_work(COMPACTOR_INTERVAL),
            Err(error) => {
                if !has_warned {
                    tracing::warn!("cannot compact the log for now: {}", error.cause());
                }
                tier.wait_for_compactor_work(COMPACTOR_BACKOFF);
            }
        }
        has_warned = outcome.is_err();
    }
}

/// Does one round of the compactor's work, and tells whether there may be more to do.
pub fn compactor_round(instance: &Instance, tier: &Tier, executor: &mut Executor) -> Result<bool> {
    executor.read_clock();
    back_up_if_requested(instance, tier, executor);
    executor.maintain_log(tier, &|| instance.is_stopping())
}

fn back_up_if_requested(instance: &Instance, tier: &Tier, executor: &mut Executor) {
    let before = instance.saves.status().clone();
    if !before.is_in_progress() {
        return;
    }
    crate::sys::panics::inject("backup");
    let (target, changes) = (tier.log.files.volume.path().join("backup"), instance.stats.since_start(Counter::Changes));
    let result = executor.roll_log(tier).and_then(|end| Ok(disk::back_up(&tier.log, end, &target)?));
    match &result {
        Ok(()) => tracing::info!("saved a backup in {}", target.display()),
        Err(error) => tracing::error!("cannot save a backup in {}: {}", target.display(), error.cause()),
    }
    let outcome = result.as_ref().map(|()| (executor.now(), changes)).map_err(Error::cause);
    if instance.saves.finish(before.requested, outcome) {
        tier.wake_compactor();
    }
}

pub fn close(executor: &mut Executor, tier: &Tier) -> Result<()> {
    let written = executor.write_dirty();
    tier.log.note_token_ceiling(executor.budget().tokens.ceiling(executor.now()));
    tier.log.close(written.is_ok())?;
    written
}
