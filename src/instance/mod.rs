//! The state that all threads of a running server share.

mod access;
mod cluster;
mod connection_events;
mod failover;
mod failures;
mod idle;
mod libraries;
mod library_host;
mod memory_usage;
pub mod migration;
mod monitors;

mod command_log;
pub mod replication;
mod role;
mod saves;
pub mod script_memory;
pub mod scripts;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use access::AccessControl;
pub use access::Affected;
pub use cluster::Member;
pub use connection_events::CloseReason;
use idle::IdleTracker;
pub use libraries::AddPolicy;
use memory_usage::MemoryMeter;
pub use memory_usage::MemoryUsage;
use migration::Transport;

use command_log::CommandLogs;
pub use command_log::{CommandLog, LoggedCommand};
use replication::Replication;
use saves::Saves;
use scripts::Scripts;

use crate::acl::Users;
use crate::clients::{Client, Clients, ConnectionInfo, Notifier};
use crate::config::{ConfigFile, Settings};
use crate::disk::Volume;
use crate::error::{Obstacle, Result};
use crate::keyspace::{Executor, Keyspace, Transaction};
use crate::logging;
use crate::memory::{Buffer, Limits};
use crate::stats::{Counter, Stats};
use crate::time::{Clock, Instant, Time};

/// How many threads read cold keys that are not in the page cache.
pub const READERS: usize = 4;
/// The number of the link to the primary among the background threads.
pub const LINK_THREAD: usize = READERS + 1;

pub struct Instance {
    pub keyspace: Keyspace,
    pub clients: Clients,
    pub access: AccessControl,
    /// One set of counters for each worker, followed by those of the main thread, the compactor, the readers and the
    /// link to the primary.
    pub stats: Stats,
    pub scripts: Scripts,
    pub command_logs: CommandLogs,
    pub saves: Saves,
    pub replication: Replication,

    pub idle_tracker: IdleTracker,
    memory_meter: Mutex<MemoryMeter>,
    /// Limits the log lines about refusals, since a full server may refuse a million writes a second.
    refusal_log: logging::LineLimiter,
    pub clock: Clock,
    pub started_at: Time,
    start: Instant,
    pub run_id: String,
    /// Wakes the main thread, which accepts connections and runs the ticks.
    pub acceptor_notifier: OnceLock<Notifier>,
    /// How `MIGRATE` reaches other servers. An instance that serves no sockets has none.
    pub migration_transport: OnceLock<Box<dyn Transport>>,
    pub config_file: Option<ConfigFile>,
    /// A copy of `cluster-enabled`, which a replica asks for at every command.
    is_cluster: bool,
    settings: RwLock<Settings>,
    reconfiguring: Mutex<()>,
    is_stopping: AtomicBool,
}

impl Instance {
    pub fn new(mut settings: Settings, clock: Clock, seed: [u64; 4]) -> Instance {
        settings.threads = settings.threads.min(Limits::of(&settings).max_workers());
        Instance {
            keyspace: Keyspace::new(&settings, clock.clone(), seed),
            clients: Clients::default(),
            access: AccessControl::new(&settings),
            stats: Stats::new(settings.threads + 3 + READERS),
            scripts: Scripts::default(),
            command_logs: CommandLogs::new(&settings),
            saves: Saves::default(),
            replication: Replication::new(&settings),

            idle_tracker: IdleTracker::default(),
            memory_meter: Mutex::default(),
            refusal_log: logging::LineLimiter::per_minute(1),
            started_at: clock.now(),
            start: clock.instant(),
            run_id: std::iter::repeat_with(|| fastrand::digit(16)).take(40).collect(),
            acceptor_notifier: OnceLock::new(),
            migration_transport: OnceLock::new(),
            clock,
            config_file: None,
            is_cluster: settings.cluster_enabled,
            settings: RwLock::new(settings),
            reconfiguring: Mutex::new(()),
            is_stopping: AtomicBool::new(false),
        }
    }

    /// Loads a data directory, and keeps the data there from now on. The error is a line for the operator.
    pub fn recover(&mut self, volume: Box<dyn Volume>, salt: u64) -> Result<(), String> {
        self.keyspace.recover(volume, self.settings.get_mut(), salt)?;
        self.keyspace.tier().inspect(|tier| self.background_executor(0).recount_after_recovery(tier));
        // The keys are worth serving even so, and only a running server lets its operator remove the library.
        if let Err(error) = self.compile_libraries(&mut self.background_executor(0)) {
            tracing::warn!("no function can be called until this is put right: {}", error.cause());
        }
        Ok(())
    }

    /// Access to the keyspace for a background thread. Number 0 is the compactor, and the readers follow.
    pub fn background_executor(&self, number: usize) -> Executor<'_> {
        let counters = self.stats.of_thread(self.settings().threads + 1 + number);
        Executor::for_background(&self.keyspace, counters, number as u64)
    }

    pub fn uptime(&self) -> Duration {
        self.clock.instant().since(self.start)
    }

    pub fn measure_memory(&self) -> MemoryUsage {
        self.memory_meter.lock().measure(&self.keyspace, self.clock.instant())
    }

    /// Do not lock a shard while holding this guard.
    pub fn settings(&self) -> RwLockReadGuard<'_, Settings> {
        self.settings.read()
    }

    /// Changes the running server's settings. Either all of `change` takes effect, or none of it.
    pub fn reconfigure(&self, txn: &mut Transaction, change: impl FnOnce(&mut Settings) -> Result<()>) -> Result<()> {
        // Retry instead of blocking, since the caller may hold a shard that another reconfiguration is waiting for.
        let retry_at = self.clock.instant() + Duration::from_millis(1);
        let _one_at_a_time = self.reconfiguring.try_lock().ok_or(Obstacle::Wait(retry_at))?;
        let old = self.settings().clone();
        let mut new = old.clone();
        change(&mut new)?;
        if new.maxmemory.0 < old.maxmemory.0 {
            self.check_libraries_fit(txn, Limits::of(&new).max_catalog())?;
        }
        // With all keys locked, no write falls between the start of the backlog and the new setting.
        let needs_backlog = old.sync_replicas == 0 && new.sync_replicas > 0;
        if needs_backlog {
            txn.lock_all()?;
        }
        // The peak so far has to be measured against the old limits.
        self.measure_memory();
        txn.reconfigure(&old, &new)?;
        if needs_backlog {
            txn.start_backlog();
        }
        self.replication.sync_policy.configure(&new);
        self.command_logs.configure(&new);
        logging::set_level(new.loglevel);
        self.access.log().configure(&new);
        let exposure = self.exposure();
        if old.requirepass.bytes() != new.requirepass.bytes() {
            self.change_users(|users| users.set_default_password(new.requirepass.bytes()));
        }
        *self.settings.write() = new;
        self.warn_if_exposed_since(exposure);
        self.refresh_conditions();
        self.replication.wake_supervisor();
        Ok(())
    }

    /// A client that connects while no password is set will not need one that is set later.
    pub fn add_client(&self, connection: ConnectionInfo, notifier: Arc<Notifier>) -> Arc<Client> {
        let client = self.clients.add(connection, notifier, self.clock.instant());
        self.access.log_out(&client);
        self.report_connection(&client, "conn_new", "");
        client
    }

    pub fn change_users<T>(&self, change: impl FnOnce(&mut Users) -> T) -> (T, Affected) {
        let outcome = self.access.change_users(&self.clients, change);
        self.keyspace.note_new_rules();
        outcome
    }

    /// A warning that lists the ports on which other hosts are served without authentication, if there are any.
    pub fn exposure(&self) -> Option<String> {
        let login = self.access.users().default_user().as_default_login();
        self.settings().exposure(login)
    }

    pub fn warn_if_exposed_since(&self, earlier: Option<String>) {
        if let Some(warning) = self.exposure().filter(|warning| earlier.as_ref() != Some(warning)) {
            tracing::warn!("{warning}");
        }
    }

    /// The most connections that the settings and the memory limit allow.
    pub fn max_clients(&self) -> usize {
        self.settings().maxclients.min(self.keyspace.budget().limits().max_clients())
    }

    /// The periodic upkeep that the main thread runs.
    pub fn tick(&self) {
        let now = self.clock.instant();
        self.idle_tracker.tick();
        // Keep ticking while pages remain to be freed, and during a pause, when the next expiry is not known.
        if self.keyspace.budget().refresh() || self.keyspace.pause.is_active(now) {
            self.idle_tracker.reset();
        }
        self.save_if_scheduled();
        self.stats.measure_rate(now);
        self.migration_transport.get().inspect(|transport| transport.close_idle());
        self.measure_memory();
    }

    /// Follows Redis's setting `save`. A data directory has every write already, so only a cache needs it.
    fn save_if_scheduled(&self) {
        /// How long to wait after a failure, as Redis does.
        const BACKOFF: u64 = 5;
        if self.keyspace.tier().is_some() || self.settings().redis.save_schedule().is_empty() {
            return;
        }
        let (status, now) = (self.saves.status().clone(), self.clock.now());
        let (saved_at, changes_before) = status.last.unwrap_or((self.started_at, 0));
        let changes = self.stats.since_start(Counter::Changes) - changes_before;
        let Some(due) = self.settings().redis.save_schedule().seconds_for(changes) else { return };
        // An idle server sleeps, and would miss the time.
        self.idle_tracker.reset();
        let has_waited = |since: Time, seconds| now.seconds().saturating_sub(since.seconds()) >= seconds;
        let may_retry = status.failure.is_none() || has_waited(status.scheduled_at, BACKOFF);
        if has_waited(saved_at, due) && may_retry && !status.is_in_progress() {
            self.saves.status().scheduled_at = now;
            self.saves.request();
        }
    }

    /// Asks every thread to end.
    pub fn stop(&self) {
        self.is_stopping.store(true, Relaxed);
        self.acceptor_notifier.get().inspect(|notifier| notifier.notify());
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }
}

/// Everything that a protocol needs to run one request.
pub struct Context<'a, 'k> {
    pub instance: &'k Instance,
    pub txn: &'a mut Transaction<'k>,
    pub client: &'a Arc<Client>,
    /// Where the reply goes.
    pub out: &'a mut Buffer,
}
