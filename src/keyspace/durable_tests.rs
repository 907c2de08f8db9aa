//! Tests of the keyspace on a simulated disk that fills up, fails or is slow. Crash tests are in `src/tests/crashes/`.

use std::time::Duration;

use super::tests::{Contents, Model, Name, names, read};
use super::{Attributes, Database, DiskWaits, Event, Executor, Transaction};
use crate::background::{close, compactor_round};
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

fn read_all(executor: &mut Executor) -> Result<Contents> {
    let names = names(executor)?.into_iter();
    names.map(|name| Ok((name.clone(), read(executor, &name)?.expect("a scanned key can be read")))).collect()
}

fn set(executor: &mut Executor, key: &str, len: usize) -> Result<()> {
    executor.run(|txn| txn.set(key.as_bytes(), &vec![key.as_bytes()[0]; len], Attributes::default(), Event::SET))
}

fn name(key: &str) -> Name {
    (Database::default(), key.into())
}

fn compact_fully(instance: &Instance, executor: &mut Executor) {
    while compactor_round(instance, instance.keyspace.tier().unwrap(), executor).unwrap() {}
}

#[test]
fn values_flags_and_tokens_follow_the_model_through_spilling_compaction_and_restarts() {
    let (disk, clock, mut model) = (Simulated::default(), Clock::manual(), Model::new(1, 40, SIZES));
    // A seed of 0 makes most digests collide.
    for (seed, flags) in [(0, "max-items 1"), (1, "durability lazy max-items 6"), (2, "max-items 6"), (0, "")] {
        let instance = open(&disk, &clock, flags, seed).unwrap();
        let mut executor = instance.background_executor(0);
        assert!(read_all(&mut executor).unwrap() == model.contents);
        model.forget_tokens();
        for _ in 0..400 {
            clock.advance(Duration::from_millis(50));
            executor.read_clock();
            model.expire(&executor);
            let name = model.name();
            assert_eq!(model.check(&mut executor, &name), Ok(false), "a key was lost");
            model.change(&mut executor, &name).unwrap();
            compact_fully(&instance, &mut executor);
        }
        close(&mut executor, instance.keyspace.tier().unwrap()).unwrap();
    }
}

#[test]
fn a_bad_checksum_on_a_cold_read_is_an_error() {
    for damaged in [&b"victim"[..], b"vvvvvv"] {
        let disk = Simulated::default();
        let instance = open(&disk, &Clock::manual(), "max-items 1", 1).unwrap();
        let mut executor = instance.background_executor(0);
        ["victim", "other"].into_iter().for_each(|key| set(&mut executor, key, 100).unwrap());
        instance.keyspace.tier().unwrap().make_durable().unwrap();
        let mut state = disk.0.lock();
        let file = state.files().pop().unwrap();
        let at = memchr::memmem::find(file, damaged).unwrap();
        file[at] ^= 1;
        drop(state);
        let expected = Error::Disk("cannot read from the data directory: the checksum is wrong".into());
        assert_eq!(read(&mut executor, &name("victim")), Err(expected));
    }
}

#[test]
fn a_full_disk_refuses_writes_and_deleting_makes_room() {
    let (disk, clock) = (Simulated::default(), Clock::manual());
    disk.0.lock().capacity = Some(5 << 20);
    let instance = open(&disk, &clock, "max-items 10", 1).unwrap();
    let mut executor = instance.background_executor(0);
    let stored = (0..).take_while(|n| set(&mut executor, &n.to_string(), 10_000).is_ok()).count();
    assert!(matches!(set(&mut executor, "0", 50_000), Err(Error::Disk(why)) if why.contains("No space left")));
    let before = read_all(&mut executor).unwrap();
    assert!(stored > 300 && before.len() == stored);
    for n in stored / 2..stored {
        assert_eq!(executor.run(|txn| txn.remove(n.to_string().as_bytes(), Event::DEL)), Ok(true));
    }
    compact_fully(&instance, &mut executor);
    assert_eq!(set(&mut executor, "new", 500_000), Ok(()));
    assert_eq!(read(&mut executor, &name("0")).unwrap().as_ref(), before.get(&name("0")));
    executor.run(|txn| txn.flush(None)).unwrap();
    compact_fully(&instance, &mut executor);
    assert!(instance.keyspace.tier().unwrap().log.size() < 1000);
}

#[test]
fn a_disk_that_filled_up_while_the_server_was_stopped_can_be_freed() {
    let (disk, clock) = (Simulated::default(), Clock::manual());
    let instance = open(&disk, &clock, "", 1).unwrap();
    (0..200).for_each(|n| set(&mut instance.background_executor(0), &n.to_string(), 10_000).unwrap());
    close(&mut instance.background_executor(0), instance.keyspace.tier().unwrap()).unwrap();
    let used = disk.0.lock().used();
    disk.0.lock().capacity = Some(used);
    let instance = open(&disk, &clock, "", 1).unwrap();
    let mut executor = instance.background_executor(0);
    assert_eq!(executor.run(|txn| txn.remove(b"0", Event::DEL)), Ok(true));
    executor.run(|txn| txn.flush(None)).unwrap();
    compact_fully(&instance, &mut executor);
    assert_eq!(set(&mut executor, "new", 500_000), Ok(()));
}

#[test]
fn a_failing_disk_acknowledges_nothing_and_writes_resume_after_it() {
    for fails_to_sync in [false, true] {
        let (disk, clock) = (Simulated::default(), Clock::manual());
        let instance = open(&disk, &clock, "durability always", 1).unwrap();
        let (tier, mut executor) = (instance.keyspace.tier().unwrap(), instance.background_executor(0));
        let fail = |fails: bool| {
            let mut state = disk.0.lock();
            (state.syncs_fail, state.writes_fail) = (fails && fails_to_sync, fails && !fails_to_sync);
        };
        fail(true);
        set(&mut executor, "unacknowledged", 5000).unwrap();
        assert!(tier.make_durable().is_err() && tier.make_durable().is_err());
        assert!(matches!(set(&mut executor, "refused", 10), Err(Error::Disk(_))));
        assert_eq!(read(&mut executor, &name("refused")), Ok(None));
        fail(false);
        tier.log.sync_and_mark().unwrap();
        set(&mut executor, "resumed", 10).unwrap();
        tier.make_durable().unwrap();
        let recovered = open(&disk.after_power_cut(&mut fastrand::Rng::with_seed(0)), &clock, "", 1).unwrap();
        assert_eq!(read_all(&mut recovered.background_executor(0)), read_all(&mut executor));
    }
}

#[test]
fn a_file_that_could_not_be_created_is_no_part_of_the_log() {
    for after in 0..4 {
        let (disk, clock) = (Simulated::default(), Clock::manual());
        let instance = open(&disk, &clock, "", 1).unwrap();
        let (log, mut executor) = (&instance.keyspace.tier().unwrap().log, instance.background_executor(0));
        for key in ["tried again at once", "tried again later", "last"] {
            set(&mut executor, key, 10).unwrap();
            log.sync().unwrap();
            disk.0.lock().outage = (key != "last").then_some(Outage { after, length: 2 });
            (key != "last").then(|| log.roll());
            disk.0.lock().clear_faults();
            key.ends_with("once").then(|| log.roll().unwrap());
        }
        let recovered = open(&disk.after_kill(), &clock, "", 1).unwrap();
        assert_eq!(read_all(&mut recovered.background_executor(0)), read_all(&mut executor));
    }
}

#[test]
fn a_disk_that_fails_between_two_commands_does_not_split_their_request() {
    let (disk, clock) = (Simulated::default(), Clock::manual());
    let instance = open(&disk, &clock, "", 1).unwrap();
    let (log, mut executor) = (&instance.keyspace.tier().unwrap().log, instance.background_executor(0));
    set(&mut executor, "earlier", 10).unwrap();
    let mut txn = executor.begin();
    txn.lock_interpreter().unwrap();
    txn.enable_undo();
    for key in ["first", "second"] {
        let enclosing = txn.begin_nested();
        assert_eq!(txn.set(key.as_bytes(), b"v", Attributes::default(), Event::SET).is_ok(), key == "first");
        txn.end_nested(enclosing);
        disk.0.lock().writes_fail = true;
        assert!(log.flush().is_err());
    }
    txn.abort();
    drop(txn);
    assert_eq!(names(&mut executor), Ok([name("earlier")].into_iter().collect()));
}

#[test]
fn what_a_failed_sync_left_in_the_page_cache_is_made_safe_by_the_next_start() {
    let (disk, clock) = (Simulated::default(), Clock::manual());
    let instance = open(&disk, &clock, "", 1).unwrap();
    set(&mut instance.background_executor(0), "k", 5000).unwrap();
    disk.0.lock().syncs_fail = true;
    assert!(instance.keyspace.tier().unwrap().log.sync().is_err());
    let disk = disk.after_kill();
    drop(open(&disk, &clock, "", 1).unwrap());
    let recovered = open(&disk.after_power_cut(&mut fastrand::Rng::with_seed(0)), &clock, "", 1).unwrap();
    assert_eq!(read_all(&mut recovered.background_executor(0)), read_all(&mut instance.background_executor(0)));
}

#[test]
fn the_reserve_on_the_disk_shrinks_with_the_data() {
    let disk = Simulated::default();
    let instance = open(&disk, &Clock::manual(), "max-items 100", 1).unwrap();
    let mut executor = instance.background_executor(0);
    (0..4000).for_each(|n| set(&mut executor, &n.to_string(), 10_000).unwrap());
    executor.run(|txn| txn.lock_all().and_then(|()| txn.flush(None))).unwrap();
    compact_fully(&instance, &mut executor);
    assert!(disk.0.lock().used() < 3_000_000);
}

#[test]
fn the_directory_stays_under_twice_the_live_data() {
    let disk = Simulated::default();
    let instance = open(&disk, &Clock::manual(), "max-items 100", 1).unwrap();
    let (mut executor, mut random) = (instance.background_executor(0), fastrand::Rng::with_seed(1));
    for n in 0..5000 {
        set(&mut executor, &(if n < 1000 { n } else { random.usize(..1000) }).to_string(), 10_000).unwrap();
        compact_fully(&instance, &mut executor);
        assert!(disk.0.lock().used() < 2 * 10_000_000);
    }
}

#[test]
fn at_max_disk_only_an_evicting_policy_drops_keys() {
    for (policy, evicts) in [("noeviction", false), ("volatile-lru", false), ("auto", true)] {
        let disk = Simulated::default();
        let instance = open(&disk, &Clock::manual(), &format!("max-disk 16mb maxmemory-policy {policy}"), 1).unwrap();
        let mut executor = instance.background_executor(0);
        let store = |n: &usize| {
            compact_fully(&instance, &mut executor);
            assert!(disk.0.lock().used() <= 16 << 20);
            set(&mut executor, &n.to_string(), 50_000).is_ok()
        };
        let stored = (0..500).take_while(store).count();
        assert_eq!((stored == 500, names(&mut executor).unwrap().len() < stored), (evicts, evicts), "{policy}");
    }
}

#[test]
fn one_field_of_a_large_hash_is_one_small_entry() {
    let instance = open(&Simulated::default(), &Clock::manual(), "", 1).unwrap();
    let (log, mut executor) = (&instance.keyspace.tier().unwrap().log, instance.background_executor(0));
    let mut add = |fields: std::ops::Range<u32>| {
        let add_all = |txn: &mut Transaction| {
            txn.edit::<Hash, _>(b"h", Event::SET, |hash| {
                Ok(fields.clone().filter(|n| hash.set(&n.to_be_bytes(), b"v")).count())
            })
        };
        executor.run(add_all).unwrap();
        log.size()
    };
    let before = add(0..10_000);
    assert!(add(10_000..10_001) - before < 64);
}

#[test]
fn a_cold_read_that_would_wait_is_left_to_a_reader_and_an_absent_key_reads_nothing() {
    let disk = Simulated::default();
    let instance = open(&disk, &Clock::manual(), "max-items 1", 1).unwrap();
    let mut executor = instance.background_executor(0);
    ["cold", "hot"].into_iter().for_each(|key| set(&mut executor, key, 100).unwrap());
    instance.keyspace.tier().unwrap().make_durable().unwrap();
    let reads = disk.0.lock().reads;
    disk.0.lock().is_slow = true;
    executor.set_disk_waits(DiskWaits::default());
    assert_eq!(read(&mut executor, &name("absent")), Ok(None));
    assert_eq!(read(&mut executor, &name("cold")), Err(Obstacle::Disk.into()));
    assert_eq!(disk.0.lock().reads, reads);
    instance.background_executor(1).fetch(&executor.take_deferred_reads(&mut DiskWaits::default()));
    assert!(read(&mut executor, &name("cold")).unwrap().is_some());
}

#[test]
fn a_random_key_that_is_cold_is_left_to_a_reader_and_then_picked_again() {
    let disk = Simulated::default();
    let instance = open(&disk, &Clock::manual(), "max-items 1", 1).unwrap();
    let (mut executor, mut seed) = (instance.background_executor(0), None);
    (0..100).for_each(|key| set(&mut executor, &key.to_string(), 10).unwrap());
    instance.keyspace.tier().unwrap().make_durable().unwrap();
    disk.0.lock().is_slow = true;
    executor.set_disk_waits(DiskWaits::default());
    let mut pick = |executor: &mut Executor| {
        let picked = executor.run(|txn| txn.lock_all().and_then(|()| txn.random_key(&mut seed)));
        assert_eq!(picked, Err(Obstacle::Disk.into()));
        executor.take_deferred_reads(&mut DiskWaits::default())
    };
    assert!(pick(&mut executor) == pick(&mut executor));
}
