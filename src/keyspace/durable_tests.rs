//! The keyspace over a simulated disk against a plain map: through spilling, compaction, crashes and a failing disk.

use std::time::Duration;

use super::tests::{Contents, Model, Name, names, read, request};
use super::{Attributes, Database, Db, Event};
use crate::background::{close, do_chores};
use crate::disk::simulated::Simulated;
use crate::error::{Error, Obstacle, Result};
use crate::instance::Instance;
use crate::tests::harness::settings;
use crate::time::Clock;
use crate::values::Hash;

const SIZES: &[usize] = &[10, 100, 2000, 20_000, 50_000];

fn open(disk: &Simulated, clock: &Clock, flags: &str, seed: u64) -> Result<Instance, String> {
    let mut instance =
        Instance::new(settings(&format!("maxmemory-policy noeviction {flags}")), clock.clone(), [seed; 4]);
    instance.recover(Box::new(disk.clone()), 7).map(|()| instance)
}

fn everything(db: &mut Db) -> Result<Contents> {
    names(db)?
        .into_iter()
        .map(|name| Ok((name.clone(), read(db, &name)?.expect("a scanned key can be read"))))
        .collect()
}

fn set(db: &mut Db, key: &str, len: usize) -> Result<()> {
    request(db, |db| db.set(key.as_bytes(), &vec![key.as_bytes()[0]; len], Attributes::default(), Event::SET))
}

fn name(key: &str) -> Name {
    (Database::default(), key.into())
}

fn settle(instance: &Instance, db: &mut Db) {
    while do_chores(instance, instance.keyspace.tier().unwrap(), db).unwrap() {}
}

/// Runs until the power fails at a random operation. Returns every state that the disk may rightly be found in: the last
/// that was synced, and each one since.
fn run_until_failure(instance: &Instance, disk: &Simulated, model: &mut Model, is_clean: bool) -> Vec<Contents> {
    let (tier, mut db) = (instance.keyspace.tier().unwrap(), instance.background_db(0));
    disk.0.lock().operations_left = (!is_clean).then(|| model.random.usize(..500));
    let mut states = vec![model.contents.clone()];
    for step in 0..300 {
        instance.clock.advance(Duration::from_millis(50));
        db.set_now(instance.clock.now());
        model.expire(&db);
        let name = model.name();
        assert_eq!(model.check(&mut db, &name), Ok(false), "a key was lost");
        let changed = if model.random.u16(..400) == 0 {
            request(&mut db, |db| db.flush(Some(name.0))).map(|()| model.flush(name.0))
        } else {
            model.change(&mut db, &name)
        };
        states.push(model.contents.clone());
        if changed.is_err() || tier.secure().is_err() || step % 8 == 0 && do_chores(instance, tier, &mut db).is_err() {
            assert_eq!(disk.0.lock().operations_left, Some(0), "{changed:?} on a sound disk");
            return states;
        }
        let is_synced = tier.durability.name() == "always" || step % 20 == 0 && tier.log.sync_and_mark().is_ok();
        if is_synced {
            states.drain(..states.len() - 1);
        }
    }
    if is_clean {
        close(&mut db, tier).unwrap();
        states.drain(..states.len() - 1);
    }
    states
}

fn survive_crashes(seed: u64, durability: &str) {
    let (mut disk, clock, mut model) = (Simulated::default(), Clock::manual(), Model::new(seed, 40, SIZES));
    let mut states = vec![Contents::new()];
    for life in 0..5 {
        // A seed of 0 makes most digests collide.
        let flags = format!("durability {durability} max-items {}", [1, 6, 0][model.random.usize(..3)]);
        let instance =
            open(&disk, &clock, &flags, (seed + life) % 3).unwrap_or_else(|why| panic!("seed {seed}: {why}"));
        let mut db = instance.background_db(0);
        let found = everything(&mut db).unwrap();
        let is_found = |state: Contents| {
            model.contents = state;
            model.expire(&db);
            model.contents == found
        };
        assert!(
            states.into_iter().any(is_found),
            "seed {seed}, life {life}: the disk holds a state that never was, or too old a one"
        );
        model.forget_tokens();
        let is_clean = durability == "lazy" || model.random.u8(..5) == 0;
        states = run_until_failure(&instance, &disk, &mut model, is_clean);
        disk = if model.random.bool() {
            disk.after_power_cut(&mut model.random)
        } else {
            // Only the write that was never acknowledged may be missing.
            states.drain(..states.len().saturating_sub(2));
            disk.after_kill()
        };
    }
}

/// `LARDER_SEEDS=20000 cargo test --release crashes` is the long form.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("LARDER_SEEDS").map_or(4, |count| count.parse().unwrap())
}

#[test]
fn crashes_lose_nothing_acknowledged_under_always() {
    seeds().for_each(|seed| survive_crashes(seed, "always"));
}

#[test]
fn crashes_lose_nothing_synced_and_kills_nothing_acknowledged_under_everysec() {
    seeds().for_each(|seed| survive_crashes(seed + (1 << 32), "everysec"));
}

#[test]
fn crashes_after_a_clean_stop_lose_nothing_under_lazy() {
    seeds().for_each(|seed| survive_crashes(seed + (2 << 32), "lazy"));
}

#[test]
fn a_flipped_or_missing_byte_gives_the_right_data_or_a_named_error() {
    let (disk, clock, mut model) = (Simulated::default(), Clock::manual(), Model::new(1, 20, &[10, 300]));
    run_until_failure(&open(&disk, &clock, "", 1).unwrap(), &disk, &mut model, true);
    let mut refusals = 0;
    for _ in 0..60 {
        let damaged = disk.after_kill();
        let mut state = damaged.0.lock();
        let file = state.files().pop().unwrap();
        let at = model.random.usize(..file.len());
        if model.random.bool() {
            file[at] ^= 1 << model.random.u8(..8)
        } else {
            _ = file.remove(at / 2)
        }
        drop(state);
        match open(&damaged, &clock, "", 1) {
            Ok(instance) => assert!(everything(&mut instance.background_db(0)).unwrap() == model.contents),
            Err(why) => {
                refusals += usize::from(why.contains("simulated/log-") && why.contains("larder check --repair"))
            }
        }
    }
    assert!(refusals >= 58, "only damage to the last mark is harmless");
}

#[test]
fn a_bad_checksum_on_a_cold_read_is_an_error() {
    for damaged in [&b"victim"[..], b"vvvvvv"] {
        let disk = Simulated::default();
        let instance = open(&disk, &Clock::manual(), "max-items 1", 1).unwrap();
        let mut db = instance.background_db(0);
        ["victim", "other"].into_iter().for_each(|key| set(&mut db, key, 100).unwrap());
        instance.keyspace.tier().unwrap().secure().unwrap();
        let mut state = disk.0.lock();
        let file = state.files().pop().unwrap();
        let at = memchr::memmem::find(file, damaged).unwrap();
        file[at] ^= 1;
        drop(state);
        let expected = Error::Disk("cannot read from the data directory: the checksum is wrong".into());
        assert_eq!(read(&mut db, &name("victim")), Err(expected));
    }
}

#[test]
fn a_full_disk_refuses_writes_and_deleting_makes_room() {
    let (disk, clock) = (Simulated::default(), Clock::manual());
    disk.0.lock().capacity = Some(5 << 20);
    let instance = open(&disk, &clock, "max-items 10", 1).unwrap();
    let mut db = instance.background_db(0);
    let stored = (0..).take_while(|n| set(&mut db, &n.to_string(), 10_000).is_ok()).count();
    assert!(matches!(set(&mut db, "0", 50_000), Err(Error::Disk(why)) if why.contains("No space left")));
    let before = everything(&mut db).unwrap();
    assert!(stored > 300 && before.len() == stored);
    for n in stored / 2..stored {
        assert_eq!(request(&mut db, |db| db.remove(n.to_string().as_bytes(), Event::DEL)), Ok(true));
    }
    settle(&instance, &mut db);
    assert_eq!(set(&mut db, "new", 500_000), Ok(()));
    assert_eq!(read(&mut db, &name("0")).unwrap().as_ref(), before.get(&name("0")));
    request(&mut db, |db| db.flush(None)).unwrap();
    settle(&instance, &mut db);
    assert!(instance.keyspace.tier().unwrap().log.size() < 1000);
}

#[test]
fn a_disk_that_filled_up_while_the_server_was_stopped_can_be_freed() {
    let (disk, clock) = (Simulated::default(), Clock::manual());
    let instance = open(&disk, &clock, "", 1).unwrap();
    (0..200).for_each(|n| set(&mut instance.background_db(0), &n.to_string(), 10_000).unwrap());
    close(&mut instance.background_db(0), instance.keyspace.tier().unwrap()).unwrap();
    let used = disk.0.lock().used();
    disk.0.lock().capacity = Some(used);
    let instance = open(&disk, &clock, "", 1).unwrap();
    let mut db = instance.background_db(0);
    assert_eq!(request(&mut db, |db| db.remove(b"0", Event::DEL)), Ok(true));
    request(&mut db, |db| db.flush(None)).unwrap();
    settle(&instance, &mut db);
    assert_eq!(set(&mut db, "new", 500_000), Ok(()));
}

#[test]
fn a_failing_disk_acknowledges_nothing_and_writes_resume_after_it() {
    for fails_to_sync in [false, true] {
        let (disk, clock) = (Simulated::default(), Clock::manual());
        let instance = open(&disk, &clock, "durability always", 1).unwrap();
        let (tier, mut db) = (instance.keyspace.tier().unwrap(), instance.background_db(0));
        let fail = |fails: bool| {
            let mut state = disk.0.lock();
            (state.syncs_fail, state.writes_fail) = (fails && fails_to_sync, fails && !fails_to_sync);
        };
        fail(true);
        set(&mut db, "unacknowledged", 5000).unwrap();
        assert!(tier.secure().is_err() && tier.secure().is_err());
        assert!(matches!(set(&mut db, "refused", 10), Err(Error::Disk(_))));
        assert_eq!(read(&mut db, &name("refused")), Ok(None));
        fail(false);
        tier.log.sync_and_mark().unwrap();
        set(&mut db, "resumed", 10).unwrap();
        tier.secure().unwrap();
        let recovered = open(&disk.after_power_cut(&mut fastrand::Rng::with_seed(0)), &clock, "", 1).unwrap();
        assert_eq!(everything(&mut recovered.background_db(0)), everything(&mut db));
    }
}

#[test]
fn the_directory_stays_under_twice_the_live_data() {
    let disk = Simulated::default();
    let instance = open(&disk, &Clock::manual(), "max-items 100", 1).unwrap();
    let (mut db, mut random) = (instance.background_db(0), fastrand::Rng::with_seed(1));
    for n in 0..5000 {
        set(&mut db, &(if n < 1000 { n } else { random.usize(..1000) }).to_string(), 10_000).unwrap();
        settle(&instance, &mut db);
        assert!(disk.0.lock().used() < 2 * 10_000_000);
    }
}

#[test]
fn at_max_disk_only_an_evicting_policy_drops_keys() {
    for (policy, evicts) in [("noeviction", false), ("volatile-lru", false), ("auto", true)] {
        let disk = Simulated::default();
        let instance = open(&disk, &Clock::manual(), &format!("max-disk 16mb maxmemory-policy {policy}"), 1).unwrap();
        let mut db = instance.background_db(0);
        let store = |n: &usize| {
            settle(&instance, &mut db);
            assert!(disk.0.lock().used() <= 16 << 20);
            set(&mut db, &n.to_string(), 50_000).is_ok()
        };
        let stored = (0..500).take_while(store).count();
        assert_eq!((stored == 500, names(&mut db).unwrap().len() < stored), (evicts, evicts), "{policy}");
    }
}

#[test]
fn one_field_of_a_large_hash_is_one_small_entry() {
    let instance = open(&Simulated::default(), &Clock::manual(), "", 1).unwrap();
    let (log, mut db) = (&instance.keyspace.tier().unwrap().log, instance.background_db(0));
    let mut add = |fields: std::ops::Range<u32>| {
        let add_all = |db: &mut Db| {
            db.edit::<Hash, _>(b"h", Event::SET, |hash| {
                Ok(fields.clone().filter(|n| hash.set(&n.to_be_bytes(), b"v")).count())
            })
        };
        request(&mut db, add_all).unwrap();
        log.size()
    };
    let before = add(0..10_000);
    assert!(add(10_000..10_001) - before < 64);
}

#[test]
fn a_cold_read_that_would_wait_is_left_to_a_reader_and_an_absent_key_reads_nothing() {
    let disk = Simulated::default();
    let instance = open(&disk, &Clock::manual(), "max-items 1", 1).unwrap();
    let mut db = instance.background_db(0);
    ["cold", "hot"].into_iter().for_each(|key| set(&mut db, key, 100).unwrap());
    instance.keyspace.tier().unwrap().secure().unwrap();
    let reads = disk.0.lock().reads;
    disk.0.lock().is_slow = true;
    db.set_patient(false);
    assert_eq!(read(&mut db, &name("absent")), Ok(None));
    assert_eq!(read(&mut db, &name("cold")), Err(Obstacle::Disk.into()));
    assert_eq!(disk.0.lock().reads, reads);
    instance.background_db(1).fetch(&db.take_wants());
    assert!(read(&mut db, &name("cold")).unwrap().is_some());
}
