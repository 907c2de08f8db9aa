//! The keyspace over a simulated disk that fills up, fails or is slow. Crashes are in `tests/crashes`.

use std::time::Duration;

use super::tests::{Contents, Model, Name, names, read};
use super::{Attributes, Database, Db, Event};
use crate::background::{close, do_chores};
use crate::disk::simulated::{Outage, Simulated};
use crate::error::{Error, Obstacle, Result};
use crate::instance::Instance;
use crate::tests::crashes;
use crate::time::Clock;
use crate::values::Hash;

const SIZES: &[usize] = &[10, 100, 2000, 20_000, 50_000];

fn open(disk: &Simulated, clock: &Clock, flags: &str, seed: u64) -> Result<Instance, String> {
    crashes::open(disk.clone(), clock, flags, seed)
}

fn everything(db: &mut Db) -> Result<Contents> {
    names(db)?
        .into_iter()
        .map(|name| Ok((name.clone(), read(db, &name)?.expect("a scanned key can be read"))))
        .collect()
}

fn set(db: &mut Db, key: &str, len: usize) -> Result<()> {
    db.request(|db| db.set(key.as_bytes(), &vec![key.as_bytes()[0]; len], Attributes::default(), Event::SET))
}

fn name(key: &str) -> Name {
    (Database::default(), key.into())
}

fn settle(instance: &Instance, db: &mut Db) {
    while do_chores(instance, instance.keyspace.tier().unwrap(), db).unwrap() {}
}

#[test]
fn values_flags_and_tokens_follow_the_model_through_spilling_compaction_and_restarts() {
    let (disk, clock, mut model) = (Simulated::default(), Clock::manual(), Model::new(1, 40, SIZES));
    // A seed of 0 makes most digests collide.
    for (seed, flags) in [(0, "max-items 1"), (1, "durability lazy max-items 6"), (2, "max-items 6"), (0, "")] {
        let instance = open(&disk, &clock, flags, seed).unwrap();
        let mut db = instance.background_db(0);
        assert!(everything(&mut db).unwrap() == model.contents);
        model.forget_tokens();
        for _ in 0..400 {
            clock.advance(Duration::from_millis(50));
            db.read_clock();
            model.expire(&db);
            let name = model.name();
            assert_eq!(model.check(&mut db, &name), Ok(false), "a key was lost");
            model.change(&mut db, &name).unwrap();
            settle(&instance, &mut db);
        }
        close(&mut db, instance.keyspace.tier().unwrap()).unwrap();
    }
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
        assert_eq!(db.request(|db| db.remove(n.to_string().as_bytes(), Event::DEL)), Ok(true));
    }
    settle(&instance, &mut db);
    assert_eq!(set(&mut db, "new", 500_000), Ok(()));
    assert_eq!(read(&mut db, &name("0")).unwrap().as_ref(), before.get(&name("0")));
    db.request(|db| db.flush(None)).unwrap();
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
    assert_eq!(db.request(|db| db.remove(b"0", Event::DEL)), Ok(true));
    db.request(|db| db.flush(None)).unwrap();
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
fn a_file_that_could_not_be_begun_is_no_part_of_the_log() {
    for after in 0..4 {
        let (disk, clock) = (Simulated::default(), Clock::manual());
        let instance = open(&disk, &clock, "", 1).unwrap();
        let (log, mut db) = (&instance.keyspace.tier().unwrap().log, instance.background_db(0));
        for key in ["tried again at once", "tried again later", "last"] {
            set(&mut db, key, 10).unwrap();
            log.sync().unwrap();
            disk.0.lock().outage = (key != "last").then_some(Outage { after, length: 2 });
            (key != "last").then(|| log.roll());
            disk.0.lock().clear_faults();
            key.ends_with("once").then(|| log.roll().unwrap());
        }
        let recovered = open(&disk.after_kill(), &clock, "", 1).unwrap();
        assert_eq!(everything(&mut recovered.background_db(0)), everything(&mut db));
    }
}

#[test]
fn a_disk_that_fails_between_two_steps_does_not_split_their_request() {
    let (disk, clock) = (Simulated::default(), Clock::manual());
    let instance = open(&disk, &clock, "", 1).unwrap();
    let (log, mut db) = (&instance.keyspace.tier().unwrap().log, instance.background_db(0));
    set(&mut db, "earlier", 10).unwrap();
    db.lock_interpreter().unwrap();
    db.begin_undo();
    for key in ["first", "second"] {
        let outer = db.begin_step();
        assert_eq!(db.set(key.as_bytes(), b"v", Attributes::default(), Event::SET).is_ok(), key == "first");
        db.end_step(outer);
        disk.0.lock().writes_fail = true;
        assert!(log.flush().is_err());
    }
    db.abort();
    db.finish();
    assert_eq!(names(&mut db), Ok([name("earlier")].into_iter().collect()));
}

#[test]
fn what_a_failed_sync_left_in_the_page_cache_is_made_safe_by_the_next_start() {
    let (disk, clock) = (Simulated::default(), Clock::manual());
    let instance = open(&disk, &clock, "", 1).unwrap();
    set(&mut instance.background_db(0), "k", 5000).unwrap();
    disk.0.lock().syncs_fail = true;
    assert!(instance.keyspace.tier().unwrap().log.sync().is_err());
    let disk = disk.after_kill();
    drop(open(&disk, &clock, "", 1).unwrap());
    let recovered = open(&disk.after_power_cut(&mut fastrand::Rng::with_seed(0)), &clock, "", 1).unwrap();
    assert_eq!(everything(&mut recovered.background_db(0)), everything(&mut instance.background_db(0)));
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
        db.request(add_all).unwrap();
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

#[test]
fn a_random_key_that_is_cold_is_left_to_a_reader_and_then_picked_again() {
    let disk = Simulated::default();
    let instance = open(&disk, &Clock::manual(), "max-items 1", 1).unwrap();
    let (mut db, mut seed) = (instance.background_db(0), None);
    (0..100).for_each(|key| set(&mut db, &key.to_string(), 10).unwrap());
    instance.keyspace.tier().unwrap().secure().unwrap();
    disk.0.lock().is_slow = true;
    db.set_patient(false);
    let mut pick = |db: &mut Db| {
        let picked = db.request(|db| db.lock_all().and_then(|()| db.random_key(&mut seed)));
        assert_eq!(picked, Err(Obstacle::Disk.into()));
        db.take_wants()
    };
    assert!(pick(&mut db) == pick(&mut db));
}
