//! The periodic work of replication: pings, trimming the backlog, and moving a failover along.

use std::time::Duration;

use super::progress::ProgressLog;
use crate::history::{Lineage, Offset};
use crate::instance::Instance;
use crate::keyspace::{Executor, Transaction};
use crate::stats::Counters;
use crate::time::Instant;

const INTERVAL: Duration = Duration::from_millis(100);
/// Writes are paused during a failover, so it is looked at more often.
const FAILOVER_INTERVAL: Duration = Duration::from_millis(2);

pub struct Upkeep<'k> {
    instance: &'k Instance,
    pinged_at: Instant,
    /// When the backlog was last of any use.
    needed_at: Instant,
    progress: ProgressLog,
}

impl<'k> Upkeep<'k> {
    pub fn new(instance: &'k Instance) -> Upkeep<'k> {
        let now = instance.clock.instant();
        Upkeep { instance, pinged_at: now, needed_at: now, progress: ProgressLog::default() }
    }

    /// Returns when this is due again. On a server that stands alone, it never is.
    pub fn run(&mut self) -> Option<Duration> {
        let (instance, backlog, now) = (self.instance, self.instance.keyspace.backlog(), self.instance.clock.instant());
        let (replicas, is_replica) = (&instance.replication.replicas, instance.replication.link().is_some());
        let (ping_period, ttl, is_synchronous) = {
            let settings = instance.settings();
            let ttl = Some(settings.repl_backlog_ttl as u64)
                .filter(|&ttl| ttl > 0)
                .map_or(Duration::MAX, Duration::from_secs);
            (Duration::from_secs(settings.repl_ping_replica_period as u64), ttl, settings.sync_replicas > 0)
        };
        instance.refresh_conditions();
        self.progress.write_if_due(instance);
        // A waiter whose client has gone would otherwise stay in the list until a replica answers.
        replicas.wake_waiters();
        let (has_replicas, has_backlog) = (!replicas.all().is_empty(), backlog.lineage() != Lineage::Unknown);
        if has_replicas || is_replica || is_synchronous || !has_backlog {
            self.needed_at = now;
        } else if now.since(self.needed_at) >= ttl {
            tracing::info!("dropped the replication backlog: no replica has connected for repl-backlog-ttl");
            self.with_all_locked(|txn| {
                if replicas.all().is_empty() && instance.replication.sync_policy.replicas() == 0 {
                    txn.drop_backlog();
                }
                Ok(())
            });
        }
        // The offset must stand still during a pause, so that replicas can reach it.
        if !has_replicas || instance.keyspace.pause.is_active(now) {
            self.pinged_at = now;
        } else if now.since(self.pinged_at) >= ping_period {
            self.pinged_at = now;
            backlog.ping();
        }
        let is_disk_full = instance.keyspace.tier().is_some_and(|tier| tier.log.space.is_disk_full());
        backlog.trim(if is_disk_full { Offset::MAX } else { replicas.first_wanted(ttl, now) });
        if self.advance_failover() {
            Some(FAILOVER_INTERVAL)
        } else {
            (has_backlog || is_replica || has_replicas).then_some(INTERVAL)
        }
    }

    /// Tells whether a failover is waiting for a replica.
    fn advance_failover(&self) -> bool {
        let instance = self.instance;
        let Some(failover) = instance.replication.failover.lock().clone().filter(|it| !it.has_switched) else {
            return false;
        };
        instance.keyspace.backlog().request_acks();
        if instance.failover_successor().is_some() || instance.clock.instant() >= failover.deadline {
            self.with_all_locked(|txn| instance.advance_failover(txn));
        }
        true
    }

    /// After a failure the work is still due, so it is tried again at the next run.
    fn with_all_locked(&self, act: impl Fn(&mut Transaction) -> crate::error::Result<()>) {
        let counters = Box::<Counters>::default();
        let mut executor = Executor::for_background(&self.instance.keyspace, &counters, 0);
        executor.run_waiting(&|| self.instance.is_stopping(), |txn| txn.lock_all().and_then(|()| act(txn))).ok();
    }
}
