//! The thread of a replica that follows its primary: it connects, syncs, applies the stream, and tries again.

use std::convert::Infallible;
use std::io::BufRead;
use std::time::{Duration, Instant};

use super::failure::Failure;
use super::full_sync::FullSync;
use super::handshake::{self, Answer};
use super::receiver::{Heartbeat, Receiver};
use super::spool::Spool;
use crate::clients::ConnectionInfo;
use crate::config::{PrimaryAddress, Size};
use crate::history::{History, Lineage, Offset};
use crate::instance::replication::{Link, LinkState};
use crate::instance::{Instance, LINK_THREAD};
use crate::keyspace::{Executor, Transaction};
use crate::net::channel::Channel;
use crate::protocol::replication::{Applier, Fault};

/// An address that does not answer is given up after this long, or after `repl-timeout` if that is less.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The wait between attempts doubles from the first to the last of these.
const RECONNECT_DELAYS: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(1));
/// The same after the primary has sent what this replica cannot take. A new attempt may cost it a full sync.
const RETRY_DELAYS: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(30));
/// A link that has been up for this long starts again with the shortest wait.
const STABLE_AFTER: Duration = Duration::from_secs(5);
const CANCEL_CHECK_INTERVAL: Duration = Duration::from_millis(10);

struct Follower<'k> {
    instance: &'k Instance,
    link: &'k Link,
    executor: Executor<'k>,
    /// Where the stream could not be applied. The link counts as up again only once it has got past that place.
    stuck_at: Option<Offset>,
    /// Whether the stream has proved damaged twice at the same place, so that resuming there is no use.
    needs_full_sync: bool,
    /// Whether the primary has shown a new history that is no longer than this copy's. It may have grown since.
    has_primary_restarted: bool,
}

fn executor_for<'k>(instance: &'k Instance, link: &Link) -> Executor<'k> {
    let mut executor = instance.background_executor(LINK_THREAD);
    executor.follow_primary(link.epoch);
    executor
}

/// Runs until the link is cancelled.
pub fn follow(instance: &Instance, link: &Link) {
    let executor = executor_for(instance, link);
    let mut follower =
        Follower { instance, link, executor, stuck_at: None, needs_full_sync: false, has_primary_restarted: false };
    let (mut delay, mut reported) = (Duration::ZERO, String::new());
    tracing::info!("replicating from {}", link.address);
    while !link.is_cancelled() {
        let (start, offset) = (Instant::now(), instance.keyspace.backlog().end());
        let Err(failure) = follower.attempt();
        if link.is_cancelled() {
            return;
        }
        let was_up = follower.note_failure(&failure);
        let has_advanced = was_up && (start.elapsed() > STABLE_AFTER || instance.keyspace.backlog().end() != offset);
        let (first, last) = if failure.fault.is_some() { RETRY_DELAYS } else { RECONNECT_DELAYS };
        delay = if has_advanced { first } else { (2 * delay).clamp(first, last) };
        if has_advanced || reported != failure.cause {
            tracing::warn!("cannot replicate from {}: {}. Trying again", link.address, failure.cause);
            reported = failure.cause;
        }
        let retry_at = Instant::now() + delay;
        while Instant::now() < retry_at && !link.is_cancelled() {
            std::thread::sleep(CANCEL_CHECK_INTERVAL);
        }
    }
}

/// Loads the full sync that an earlier process was loading when it ended, if there is one. Call this at start-up.
pub fn finish_interrupted_sync(instance: &Instance) {
    let (Some(tier), backlog) = (instance.keyspace.tier(), instance.keyspace.backlog()) else { return };
    let directory = tier.log.files.volume.path();
    let Some((spool, history)) = (backlog.lineage() == Lineage::PartialCopy).then(|| Spool::open(directory)).flatten()
    else {
        return Spool::remove_leftover(directory);
    };
    tracing::info!("loading the full sync that was interrupted");
    let link = &Link::new(PrimaryAddress { host: String::new(), port: 0 }, backlog.epoch());
    let executor = &mut executor_for(instance, link);
    let channel = Err("the file ends too soon".into());
    let receiver = &mut Receiver::new((instance, link, executor.counters()), channel, ConnectionInfo::default());
    receiver.spool = Some(spool);
    if let Err(failure) = (FullSync { instance, link, executor, receiver }).load(history) {
        tracing::error!("cannot load the full sync that was interrupted: {}", failure.cause);
    }
}

impl<'k> Follower<'k> {
    fn attempt(&mut self) -> Result<Infallible, Failure> {
        let (instance, link, settings) = (self.instance, self.link, self.instance.settings().clone());
        link.status().state = LinkState::Connecting;
        let timeout = CONNECT_TIMEOUT.min(Duration::from_secs(settings.repl_timeout as u64));
        let tls = settings.tls_replication.then_some(&settings);
        let (channel, info) =
            Channel::connect(&link.address, (tls, timeout), instance.keyspace.budget(), &|| link.is_cancelled())?;
        let receiver = &mut Receiver::new((instance, link, self.executor.counters()), Ok(channel), info);
        link.status().state = LinkState::Handshake;
        handshake::introduce(receiver, &settings)?;
        if settings.cluster_enabled {
            let node = handshake::exchange_nodes(receiver, &settings)?;
            link.status().primary_node = node;
        }
        drop(settings);
        let mut applier = self.synchronize(receiver)?;
        self.has_primary_restarted = false;
        receiver.heartbeat = Heartbeat::Ack;
        if self.stuck_at.is_none() {
            self.set_up();
        }
        receiver.acknowledge()?;
        loop {
            let bytes = receiver.fill_buf().map_err(|error| error.to_string())?;
            let len = bytes.len();
            applier
                .apply(&mut self.executor, bytes, &|| link.is_cancelled())
                .inspect_err(|error| self.note_fault(error.fault, &applier))?;
            if self.stuck_at.take_if(|offset| *offset < applier.history().offset).is_some() {
                self.set_up();
            }
            receiver.consume(len);
            if applier.take_ack_request() {
                receiver.acknowledge()?;
            }
            self.executor.restore_margin();
        }
    }

    /// Brings the data to where the primary's stream goes on, and returns the applier for that.
    fn synchronize(&mut self, receiver: &mut Receiver<'k>) -> Result<Applier<'k>, Failure> {
        let (instance, link, backlog) = (self.instance, self.link, self.instance.keyspace.backlog());
        let (own, hands_over) =
            (backlog.lineage().history().filter(|_| !self.needs_full_sync), instance.is_handing_over());
        let answer = handshake::request_sync(receiver, own, hands_over)?;
        if hands_over && !matches!(answer, Answer::Refused(_)) {
            // After a forced failover the successor may have less than this server, and that was asked for.
            link.status().is_requested = true;
            instance.end_failover(Ok(()));
        }
        match answer {
            Answer::Continue(id) => {
                id.into_iter().for_each(|id| backlog.continue_as(link.epoch, id));
                let history = own.expect("only a replica with a copy is told to continue");
                tracing::info!("resumed replicating from {} at offset {}", link.address, history.offset);
                Ok(Applier::new(instance, receiver.client().clone(), history))
            }
            Answer::FullSync(history) => self.sync_fully(receiver, own, history),
            Answer::Refused(cause) => {
                if hands_over {
                    let abort =
                        |txn: &mut Transaction| txn.lock_all().and_then(|()| instance.abort_failover(txn, &cause));
                    self.executor.run_waiting(&|| link.is_cancelled(), abort).ok();
                }
                Err(cause.into())
            }
        }
    }

    fn sync_fully(
        &mut self,
        receiver: &mut Receiver<'k>,
        own: Option<History>,
        new: History,
    ) -> Result<Applier<'k>, Failure> {
        let (instance, link, start) = (self.instance, self.link, Instant::now());
        self.has_primary_restarted |= own.is_some_and(|own| own.id != new.id && own.offset >= new.offset);
        if self.has_primary_restarted && !instance.settings().replica_follow_restart && !link.status().is_requested {
            let cause =
                "it has restarted with no more than this replica has. Promote this one, or send REPLICAOF again";
            return Err(Failure { fault: Some(Fault::Unsupported), cause: cause.into() });
        }
        tracing::info!("receiving a full sync from {}", link.address);
        let mut status = link.status();
        (status.state, status.sync_bytes, status.sync_keys) = (LinkState::Syncing, 0, 0);
        (status.sync_total_bytes, status.sync_total_keys) = (None, None);
        drop(status);
        let applier = FullSync { instance, link, executor: &mut self.executor, receiver }.run(new)?;
        (self.stuck_at, self.needs_full_sync) = (None, false);
        let (status, seconds) = (link.status().clone(), start.elapsed().as_secs_f64());
        tracing::info!(
            "loaded the full sync: {} keys from {} in {seconds:.1} s",
            status.sync_keys,
            Size(status.sync_bytes as usize)
        );
        Ok(applier)
    }

    fn set_up(&self) {
        let mut status = self.link.status();
        (status.state, status.error, status.is_too_small, status.is_requested) =
            (LinkState::Connected, None, false, false);
        drop(status);
        self.instance.refresh_conditions();
    }

    fn note_fault(&mut self, fault: Fault, applier: &Applier) {
        let offset = applier.history().offset;
        self.needs_full_sync = self.stuck_at.replace(offset) == Some(offset) && fault == Fault::Damaged;
        self.link.status().is_too_small = fault == Fault::TooLarge;
    }

    /// Tells whether the link was up.
    fn note_failure(&mut self, failure: &Failure) -> bool {
        let mut status = self.link.status();
        let was_up = std::mem::replace(&mut status.state, LinkState::Waiting) == LinkState::Connected;
        status.error = Some(failure.cause.clone());
        if was_up {
            status.down_since = Some(self.instance.clock.instant());
        }
        drop(status);
        self.instance.refresh_conditions();

        was_up
    }
}
