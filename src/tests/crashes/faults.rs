//! Injects power cuts, kills and I/O errors at random operations of a simulated disk, in every durability mode.
//!
//! `LARDER_FAULTS=100000 cargo test --profile checked --bin larder crashes::faults -- --nocapture` is the long form.

use std::time::Duration;

use fastrand::Rng;

use super::local::{LocalClient, in_memory, open};
use super::oracle::{Oracle, RespClient};
use super::workload::Workload;
use super::{DATABASES, seeds, size};
use crate::background::{close, compactor_round};
use crate::config::Durability;
use crate::disk::simulated::{Outage, Simulated};
use crate::instance::Instance;
use crate::keyspace::Tier;
use crate::stats::Counter;
use crate::time::Clock;

const BOOTS_PER_SEED: usize = 40;
const REQUESTS_PER_BOOT: usize = 40;

/// The faults that actually happened. A planned fault is missed if the server never reaches that disk operation.
#[derive(Debug, Default)]
struct Counts {
    power_cuts: usize,
    /// This and the next two count the boots in which the disk gave that error at least once.
    full_disks: usize,
    failed_writes_or_syncs: usize,
    failed_reads: usize,
    /// This and the following counts are only reported. They do not count towards `LARDER_FAULTS`.
    kills: usize,
    crashes_in_recovery: usize,
    crashes_in_compaction: usize,
    crashes_in_backup: usize,
    compactions: usize,
    backups: usize,
}

impl Counts {
    fn faults(&self) -> usize {
        self.power_cuts + self.full_disks + self.failed_writes_or_syncs + self.failed_reads
    }
}

/// How many of the recorded requests must survive each kind of crash.
#[derive(Default)]
struct Guaranteed {
    /// Up to here all writes are on disk, even under `lazy`, which otherwise guarantees only removals.
    complete: usize,
    after_power_cut: usize,
    after_kill: usize,
}

/// One data directory, on which a server boots and crashes many times.
struct Simulation<'a> {
    durability: Durability,
    random: Rng,
    clock: Clock,
    disk: Simulated,
    workload: Workload,
    oracle: Oracle<LocalClient<'a>>,
    guaranteed: Guaranteed,
    counts: &'a mut Counts,
}

impl Simulation<'_> {
    fn start(&mut self, disk: &Simulated) -> Result<Instance, String> {
        let (items, threads) = ([1, 6, 0][self.random.usize(..3)], self.random.usize(1..3));
        let flags = format!("durability {} max-items {items} threads {threads}", self.durability.name());
        open(disk.clone(), &self.clock, &flags, self.random.u64(..3))
    }

    fn boot_and_crash(&mut self) {
        while self.random.u8(..6) == 0 {
            self.crash_in_recovery();
        }
        let instance = self.start(&self.disk.clone()).unwrap();
        let (mut client, tier) = (LocalClient::to(&instance), instance.keyspace.tier().unwrap());
        self.verify(&mut client);
        self.disk.0.lock().is_slow = self.random.bool();
        self.serve(&instance, tier, &mut client);
        if self.random.u8(..4) == 0 && close(&mut instance.background_executor(0), tier).is_ok() {
            self.guarantee_everything();
        }
        self.crash();
    }

    fn crash_in_recovery(&mut self) {
        self.disk.0.lock().outage = Some(Outage::permanent(self.random.usize(..8)));
        drop(self.start(&self.disk.clone()));
        self.counts.crashes_in_recovery += usize::from(self.is_dead());
        self.crash();
    }

    fn crash(&mut self) {
        if self.random.u8(..5) == 0 {
            self.counts.kills += 1;
            self.disk = self.disk.after_kill();
        } else {
            self.counts.power_cuts += 1;
            self.disk = self.disk.after_power_cut(&mut self.random);
            self.guaranteed.after_kill = self.guaranteed.after_power_cut;
        }
        self.clock.advance(Duration::from_millis(self.random.u64(..200)));
    }

    fn verify(&mut self, client: &mut LocalClient) {
        let (found, now) = (client.contents(DATABASES), self.clock.now().millis());
        if self.durability == Durability::Lazy && self.guaranteed.complete < self.oracle.recorded() {
            self.oracle.apply_until(self.guaranteed.complete);
            self.oracle.expect_past_values(&found, self.guaranteed.after_kill, now);
            self.oracle.copy(client, &found);
        } else {
            self.oracle.expect_snapshot(&found, self.guaranteed.after_kill, now);
            self.oracle.discard_pending();
        }
        self.guarantee_everything();
    }

    fn guarantee_everything(&mut self) {
        let point = self.oracle.recorded();
        self.guaranteed = Guaranteed { complete: point, after_power_cut: point, after_kill: point };
    }

    fn is_dead(&self) -> bool {
        self.disk.0.lock().outage.is_some_and(Outage::has_crashed)
    }

    /// Serves requests until the disk dies at a random operation. Half of the time a temporary error comes first.
    fn serve(&mut self, instance: &Instance, tier: &Tier, client: &mut LocalClient) {
        if self.random.bool() {
            self.serve_through_error(instance, tier, client);
        }
        self.disk.0.lock().outage = Some(Outage::permanent(self.random.usize(..REQUESTS_PER_BOOT * 3 / 2)));
        self.run_requests(instance, tier, client, REQUESTS_PER_BOOT);
    }

    fn serve_through_error(&mut self, instance: &Instance, tier: &Tier, client: &mut LocalClient) {
        let (choice, after, length) = (self.random.u8(..4), self.random.usize(..15), self.random.usize(1..6));
        match (choice, &mut *self.disk.0.lock()) {
            (0, disk) => disk.capacity = Some(disk.used().saturating_sub(self.random.usize(..1 << 19))),
            (1, disk) => disk.read_outage = Some(Outage { after, length }),
            (_, disk) => disk.outage = Some(Outage { after, length }),
        }
        let requests = self.random.usize(..REQUESTS_PER_BOOT);
        self.run_requests(instance, tier, client, requests);
        let has_failed = usize::from(self.disk.0.lock().clear_faults() > 0);
        match choice {
            0 => self.counts.full_disks += has_failed,
            1 => self.counts.failed_reads += has_failed,
            _ => self.counts.failed_writes_or_syncs += has_failed,
        }
        if self.random.bool() {
            tier.log.sync_and_mark().expect("a healthy disk");
            let reply = client.run("SET resumed 1");
            assert!(!reply.is_disk_error(), "{reply:?} from a healthy disk");
        }
    }

    fn run_requests(&mut self, instance: &Instance, tier: &Tier, client: &mut LocalClient, requests: usize) {
        for _ in 0..requests {
            if self.is_dead() {
                return;
            }
            self.clock.advance(Duration::from_millis(self.random.u64(..20)));
            self.request(instance, client);
            if !self.is_dead() {
                self.background_step(instance, tier);
            }
        }
    }

    fn request(&mut self, instance: &Instance, client: &mut LocalClient) {
        let (now, changes) = (self.clock.now().millis(), instance.stats.total(Counter::Changes));
        let request = self.workload.request(now);
        let reply = client.submit(&request);
        let is_acknowledged = reply.is_some() && instance.stats.total(Counter::Changes) > changes;
        self.oracle.record(request, now, reply);
        // `lazy` acknowledges writes before logging them, so once the disk has failed its replies guarantee nothing.
        if is_acknowledged && (self.durability != Durability::Lazy || self.disk.0.lock().errors == 0) {
            self.guaranteed.after_kill = self.oracle.recorded();
            if self.durability == Durability::Always {
                self.guaranteed.after_power_cut = self.guaranteed.after_kill;
            }
        }
    }

    /// Does one of the background threads' jobs at random, far more often than they would. Any job may fail.
    fn background_step(&mut self, instance: &Instance, tier: &Tier) {
        let mut executor = instance.background_executor(0);
        if self.workload.padding > 0 && self.random.u8(..3) == 0 {
            executor.evict_blocks();
        }
        match self.random.u8(..80) {
            0..6 if tier.log.sync_and_mark().is_ok() => {
                self.guaranteed.after_kill = self.oracle.recorded();
                self.guaranteed.after_power_cut = self.oracle.recorded();
            }
            6..10 => drop(compactor_round(instance, tier, &mut executor)),
            10..13 => drop(executor.expire_keys(0)),
            13..15 => drop(tier.log.roll()),
            15..25 if tier.log.files.count() > 2 => {
                self.counts.compactions += usize::from(executor.compact_oldest(tier, &|| false) == Ok(true));
                self.counts.crashes_in_compaction += usize::from(self.is_dead());
            }
            25 if self.random.bool() => {
                let end = executor.roll_log(tier).ok().filter(|_| tier.log.sync().is_ok());
                end.into_iter().for_each(|end| self.verify_backup(end));
                self.counts.crashes_in_backup += usize::from(self.is_dead());
            }
            _ => {}
        }
    }

    fn verify_backup(&mut self, end: u64) {
        let backup = self.disk.after_power_cut(&mut self.random);
        backup.0.lock().keep_files_before(end);
        let found = LocalClient::to(&self.start(&backup).unwrap()).contents(DATABASES);
        self.oracle.expect_snapshot(&found, self.oracle.recorded(), self.clock.now().millis());
        self.guarantee_everything();
        self.counts.backups += 1;
    }
}

/// With `padding`, collections have many blocks, and mostly only some of those in memory.
fn inject_faults(durability: Durability, padding: usize) {
    let (mut counts, wanted) = (Counts::default(), size("LARDER_FAULTS", 120).div_ceil(3));
    for seed in seeds() {
        let memory = in_memory(&Clock::manual(), "maxmemory 64mb", 1);
        let mut random = Rng::with_seed(seed.0 * 3 + durability as u64);
        let mut run = Simulation {
            durability,
            workload: Workload::new(random.u64(..), DATABASES, true),
            random,
            clock: Clock::manual(),
            disk: Simulated::default(),
            oracle: Oracle::new(LocalClient::to(&memory), DATABASES),
            guaranteed: Guaranteed::default(),
            counts: &mut counts,
        };
        run.workload.padding = padding;
        (0..BOOTS_PER_SEED).for_each(|_| run.boot_and_crash());
        let last = run.start(&run.disk.clone()).unwrap();
        run.verify(&mut LocalClient::to(&last));
        if run.counts.faults() >= wanted {
            break;
        }
    }
    println!("{}: {} faults: {counts:?}", durability.name(), counts.faults());
}

#[test]
fn always_loses_nothing_acknowledged() {
    inject_faults(Durability::Always, 0);
}

#[test]
fn everysec_loses_nothing_synced_and_to_a_kill_nothing_acknowledged() {
    inject_faults(Durability::EverySecond, 0);
}

#[test]
fn lazy_keeps_each_key_as_it_was_written_and_brings_back_none_that_was_removed() {
    inject_faults(Durability::Lazy, 0);
}

#[test]
fn a_partial_collection_is_left_as_it_was_after_some_whole_request() {
    [Durability::EverySecond, Durability::Lazy].into_iter().for_each(|durability| inject_faults(durability, 200));
}
