//! Power cuts, kills and errors at random operations of a simulated disk, in every mode.
//!
//! `LARDER_FAULTS=100000 cargo test --profile checked --bin larder crashes::faults -- --nocapture` is the long form.

use std::time::Duration;

use fastrand::Rng;

use super::local::{Local, in_memory, open};
use super::oracle::{Oracle, Wire};
use super::workload::Workload;
use super::{DATABASES, seeds, size};
use crate::background::{close, do_chores};
use crate::config::Durability;
use crate::disk::simulated::{Outage, Simulated};
use crate::instance::Instance;
use crate::keyspace::Tier;
use crate::stats::Counter;
use crate::time::Clock;

const LIVES_PER_SEED: usize = 40;
const REQUESTS_PER_LIFE: usize = 40;

/// What really happened, as opposed to what was planned.
#[derive(Debug, Default)]
struct Tally {
    power_cuts: usize,
    /// Lives in which the disk gave such an error at least once, and the server went on.
    full_disks: usize,
    failed_writes_or_syncs: usize,
    failed_reads: usize,
    /// The rest do not count towards the size of the test.
    kills: usize,
    crashes_in_recovery: usize,
    crashes_in_compaction: usize,
    crashes_in_backup: usize,
    compactions: usize,
    backups: usize,
}

impl Tally {
    fn faults(&self) -> usize {
        self.power_cuts + self.full_disks + self.failed_writes_or_syncs + self.failed_reads
    }
}

/// The points in the history up to which requests must survive.
#[derive(Default)]
struct Promised {
    /// Even those of `lazy`.
    whole: usize,
    after_power_cut: usize,
    after_kill: usize,
}

/// One data directory, through the lives of many servers.
struct Run<'a> {
    durability: Durability,
    random: Rng,
    clock: Clock,
    disk: Simulated,
    workload: Workload,
    oracle: Oracle<Local<'a>>,
    promised: Promised,
    tally: &'a mut Tally,
}

impl Run<'_> {
    fn start(&mut self, disk: &Simulated) -> Result<Instance, String> {
        let (items, threads) = ([1, 6, 0][self.random.usize(..3)], self.random.usize(1..3));
        let flags = format!("durability {} max-items {items} threads {threads}", self.durability.name());
        open(disk.clone(), &self.clock, &flags, self.random.u64(..3))
    }

    fn live(&mut self) {
        while self.random.u8(..6) == 0 {
            self.crash_in_recovery();
        }
        let instance = self.start(&self.disk.clone()).unwrap();
        let (mut client, tier) = (Local::to(&instance), instance.keyspace.tier().unwrap());
        self.verify(&mut client);
        self.disk.0.lock().is_slow = self.random.bool();
        self.serve(&instance, tier, &mut client);
        if self.random.u8(..4) == 0 && close(&mut instance.background_db(0), tier).is_ok() {
            self.promise_everything();
        }
        self.crash();
    }

    fn crash_in_recovery(&mut self) {
        self.disk.0.lock().outage = Some(Outage::permanent(self.random.usize(..8)));
        drop(self.start(&self.disk.clone()));
        self.tally.crashes_in_recovery += usize::from(self.is_dead());
        self.crash();
    }

    fn crash(&mut self) {
        if self.random.u8(..5) == 0 {
            self.tally.kills += 1;
            self.disk = self.disk.after_kill();
        } else {
            self.tally.power_cuts += 1;
            self.disk = self.disk.after_power_cut(&mut self.random);
            self.promised.after_kill = self.promised.after_power_cut;
        }
        self.clock.advance(Duration::from_millis(self.random.u64(..200)));
    }

    fn verify(&mut self, client: &mut Local) {
        let (found, now) = (client.contents(DATABASES), self.clock.now().millis());
        if self.durability == Durability::Lazy && self.promised.whole < self.oracle.noted() {
            self.oracle.apply_until(self.promised.whole);
            self.oracle.expect_each_key_as_once_written(&found, self.promised.after_kill, now);
            self.oracle.copy(client, &found);
        } else {
            self.oracle.expect_one_moment(&found, self.promised.after_kill, now);
            self.oracle.forget_the_rest();
        }
        self.promise_everything();
    }

    fn promise_everything(&mut self) {
        let point = self.oracle.noted();
        self.promised = Promised { whole: point, after_power_cut: point, after_kill: point };
    }

    fn is_dead(&self) -> bool {
        self.disk.0.lock().outage.is_some_and(Outage::has_crashed)
    }

    /// Half of the lives meet an error first. Each may end in the middle of anything.
    fn serve(&mut self, instance: &Instance, tier: &Tier, client: &mut Local) {
        if self.random.bool() {
            self.weather_an_error(instance, tier, client);
        }
        self.disk.0.lock().outage = Some(Outage::permanent(self.random.usize(..REQUESTS_PER_LIFE * 3 / 2)));
        self.work(instance, tier, client, REQUESTS_PER_LIFE);
    }

    fn weather_an_error(&mut self, instance: &Instance, tier: &Tier, client: &mut Local) {
        let (choice, after, length) = (self.random.u8(..4), self.random.usize(..15), self.random.usize(1..6));
        match (choice, &mut *self.disk.0.lock()) {
            (0, disk) => disk.capacity = Some(disk.used().saturating_sub(self.random.usize(..1 << 19))),
            (1, disk) => disk.read_outage = Some(Outage { after, length }),
            (_, disk) => disk.outage = Some(Outage { after, length }),
        }
        let requests = self.random.usize(..REQUESTS_PER_LIFE);
        self.work(instance, tier, client, requests);
        let has_failed = usize::from(self.disk.0.lock().clear_faults() > 0);
        match choice {
            0 => self.tally.full_disks += has_failed,
            1 => self.tally.failed_reads += has_failed,
            _ => self.tally.failed_writes_or_syncs += has_failed,
        }
        if self.random.bool() {
            tier.log.sync_and_mark().expect("a sound disk");
            let reply = client.run("SET resumed 1");
            assert!(!reply.blames_disk(), "{reply:?} from a sound disk");
        }
    }

    fn work(&mut self, instance: &Instance, tier: &Tier, client: &mut Local, requests: usize) {
        for _ in 0..requests {
            if self.is_dead() {
                return;
            }
            self.clock.advance(Duration::from_millis(self.random.u64(..20)));
            self.request(instance, client);
            if !self.is_dead() {
                self.chore(instance, tier);
            }
        }
    }

    fn request(&mut self, instance: &Instance, client: &mut Local) {
        let (now, changes) = (self.clock.now().millis(), instance.stats.total(Counter::Changes));
        let request = self.workload.request(now);
        let reply = client.submit(&request);
        let is_acknowledged = reply.is_some() && instance.stats.total(Counter::Changes) > changes;
        self.oracle.note(request, now, reply);
        // `lazy` acknowledges what it has not logged, and so also while the log is failing.
        if is_acknowledged && (self.durability != Durability::Lazy || self.disk.0.lock().errors == 0) {
            self.promised.after_kill = self.oracle.noted();
            if self.durability == Durability::Always {
                self.promised.after_power_cut = self.promised.after_kill;
            }
        }
    }

    /// What the background threads do, and far more often. Any of it may fail.
    fn chore(&mut self, instance: &Instance, tier: &Tier) {
        let mut db = instance.background_db(0);
        match self.random.u8(..80) {
            0..6 if tier.log.sync_and_mark().is_ok() => {
                (self.promised.after_kill, self.promised.after_power_cut) = (self.oracle.noted(), self.oracle.noted());
            }
            6..10 => drop(do_chores(instance, tier, &mut db)),
            10..13 => drop(db.tidy()),
            13..15 => drop(tier.log.roll()),
            15..25 if tier.log.files.count() > 2 => {
                self.tally.compactions += usize::from(db.compact_oldest(tier, &|| false) == Ok(true));
                db.finish();
                self.tally.crashes_in_compaction += usize::from(self.is_dead());
            }
            25 if self.random.bool() => {
                let end = db.cut_log(tier).ok().filter(|_| tier.log.sync().is_ok());
                end.into_iter().for_each(|end| self.verify_backup(end));
                self.tally.crashes_in_backup += usize::from(self.is_dead());
            }
            _ => {}
        }
    }

    fn verify_backup(&mut self, end: u64) {
        let backup = self.disk.after_power_cut(&mut self.random);
        backup.0.lock().keep_files_before(end);
        let found = Local::to(&self.start(&backup).unwrap()).contents(DATABASES);
        self.oracle.expect_one_moment(&found, self.oracle.noted(), self.clock.now().millis());
        self.promise_everything();
        self.tally.backups += 1;
    }
}

fn survive(durability: Durability) {
    let (mut tally, wanted) = (Tally::default(), size("LARDER_FAULTS", 120).div_ceil(3));
    for seed in seeds() {
        let memory = in_memory(&Clock::manual(), "maxmemory 64mb", 1);
        let mut random = Rng::with_seed(seed.0 * 3 + durability as u64);
        let mut run = Run {
            durability,
            workload: Workload::new(random.u64(..), DATABASES, true),
            random,
            clock: Clock::manual(),
            disk: Simulated::default(),
            oracle: Oracle::new(Local::to(&memory), DATABASES),
            promised: Promised::default(),
            tally: &mut tally,
        };
        (0..LIVES_PER_SEED).for_each(|_| run.live());
        let last = run.start(&run.disk.clone()).unwrap();
        run.verify(&mut Local::to(&last));
        if run.tally.faults() >= wanted {
            break;
        }
    }
    println!("{}: {} faults: {tally:?}", durability.name(), tally.faults());
}

#[test]
fn always_loses_nothing_acknowledged() {
    survive(Durability::Always);
}

#[test]
fn everysec_loses_nothing_synced_and_to_a_kill_nothing_acknowledged() {
    survive(Durability::EverySecond);
}

#[test]
fn lazy_keeps_each_key_as_it_was_written_and_brings_back_none_that_was_removed() {
    survive(Durability::Lazy);
}
