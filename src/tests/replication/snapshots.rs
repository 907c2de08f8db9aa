//! A snapshot is one moment, and together with the stream it gives a replica exactly the primary's data.
//!
//! `LARDER_SNAPSHOTS=2000 cargo test --profile checked --bin larder replication::snapshots` is the long form.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use super::contents::{assert_same, contents};
use super::workload::Workload;
use super::{Reply, RespClient, encode};
use crate::clients::Dialect;
use crate::config::DumpTarget;
use crate::disk::simulated::Simulated;
use crate::history::History;
use crate::instance::Instance;
use crate::keyspace::{BacklogReader, Database, Executor, STREAM_PROPERTY, Snapshot, SnapshotUse};
use crate::load::{Observer, load_dump};
use crate::protocol::replication::Applier;
use crate::tests::crashes::{LocalClient, in_memory, open, seeds, size};
use crate::tests::harness::add_client;
use crate::time::Clock;

/// A snapshot that is being read, and the stream that follows it.
struct Sync<'k> {
    executor: Executor<'k>,
    snapshot: Snapshot<'k>,
    stream: BacklogReader<'k>,
    is_interleaved: bool,
    dump: Vec<u8>,
    /// `None` until the snapshot has ended.
    outcome: Option<Result<(), String>>,
}

impl<'k> Sync<'k> {
    fn begin(primary: &'k Instance, is_interleaved: bool) -> RefCell<Sync<'k>> {
        let mut executor = primary.background_executor(1);
        let snapshot = executor.begin_snapshot(SnapshotUse::Replica(DumpTarget::Redis88), &|| false).unwrap();
        let History { id, offset, .. } = snapshot.history().unwrap();
        let stream = BacklogReader::open(primary.keyspace.backlog(), (id, offset), Arc::default()).unwrap();
        RefCell::new(Sync { executor, snapshot, stream, is_interleaved, dump: Vec::new(), outcome: None })
    }

    /// Tells whether there is more.
    fn step(&mut self) -> bool {
        if self.outcome.is_none() {
            self.executor.read_clock();
            let stream = Some(&mut self.stream).filter(|_| self.is_interleaved);
            let has_more = self.executor.read_snapshot(&mut self.snapshot, stream, &mut self.dump);
            self.outcome = (has_more != Ok(true)).then(|| has_more.map(drop));
        }
        self.outcome.is_none()
    }

    fn finish(&mut self) -> Result<(), String> {
        while self.step() {}
        self.outcome.clone().unwrap()
    }

    /// Makes a replica from the dump, and with `follows_stream` brings it up to date.
    fn replica(&mut self, clock: &Clock, follows_stream: bool) -> Instance {
        // Every other replica applies the stream to partial collections, on a slow disk.
        let disk = Simulated::default();
        disk.0.lock().is_slow = true;
        let replica = match self.is_interleaved {
            true => open(disk, clock, "maxmemory 256mb", 5).unwrap(),
            false => in_memory(clock, "maxmemory 256mb", 5),
        };
        let mut executor = replica.background_executor(0);
        let epoch = executor.run(|txn| txn.lock_all().map(|()| txn.become_replica(&replica.settings()))).unwrap();
        executor.follow_primary(epoch);
        let client = add_client(&replica, Dialect::Resp).client;
        let mut loading = Loading(Applier::new(&replica, client, self.snapshot.history().unwrap()));
        let loaded = load_dump(&mut executor, &mut &self.dump[..], &mut loading).unwrap();
        assert!(self.is_interleaved || loaded.keys == executor.begin().total_keys(), "a key is in the dump twice");
        let mut bytes = Vec::new();
        while follows_stream && self.stream.read(5000, &mut bytes).unwrap() > 0 {
            replica.background_executor(1).evict_blocks();
            loading.0.apply(&mut executor, &std::mem::take(&mut bytes), &|| false).unwrap();
        }
        drop((loading, executor));
        replica
    }
}

struct Loading<'k>(Applier<'k>);

impl<'k> Observer<'k> for Loading<'k> {
    fn property(&mut self, executor: &mut Executor<'k>, name: &[u8], value: &[u8]) -> Result<(), String> {
        let stream = if name == STREAM_PROPERTY { value } else { &[] };
        self.0.apply(executor, stream, &|| false).map_err(|error| error.cause)
    }

    fn database(&self, in_dump: Database) -> Database {
        self.0.database_now(in_dump)
    }
}

/// A client whose writes move the snapshot along while they wait for it.
fn writer<'a>(primary: &'a Instance, sync: &'a RefCell<Sync>) -> LocalClient<'a> {
    let mut client = LocalClient::to(primary);
    client.while_locked = Box::new(|| _ = sync.borrow_mut().step());
    client
}

/// The seed decides between memory and disk, whether keys are evicted, and whether their hashes collide.
fn primary_for(seed: u64, clock: &Clock) -> Instance {
    let flags = "maxmemory 256mb repl-backlog-size 64mb";
    let hash_seed = u64::from(!seed.is_multiple_of(3)) * seed;
    match seed % 5 {
        0 => in_memory(clock, flags, hash_seed),
        1 => in_memory(clock, &format!("{flags} threads 1 maxmemory-policy allkeys-lru max-items 40"), hash_seed),
        2 => open(Simulated::default(), clock, &format!("{flags} max-items 6"), hash_seed).unwrap(),
        3 => open(Simulated::default(), clock, &format!("{flags} max-items 6 durability lazy"), hash_seed).unwrap(),
        _ => open(Simulated::default(), clock, &format!("{flags} threads 1"), hash_seed).unwrap(),
    }
}

/// Makes a write, and now and then lets time pass or does the work of the background threads. Tells if it may flush.
fn write(primary: &Instance, client: &mut LocalClient, workload: &mut Workload) -> bool {
    let (bytes, count) = workload.request(primary.clock.now().millis());
    client.exchange(&bytes, count);
    let mut executor = primary.background_executor(0);
    match (workload.random.u8(..60), primary.keyspace.tier()) {
        (0..4, _) => primary.clock.advance(Duration::from_millis(workload.pick(&[1, 10, 100]))),
        (4, _) => _ = executor.expire_keys(0),
        (5, Some(tier)) => _ = executor.maintain_log(tier, &|| false).unwrap(),
        (6, Some(tier)) => _ = executor.roll_log(tier).and_then(|_| executor.compact_oldest(tier, &|| false)).unwrap(),
        (7..20, Some(_)) => executor.evict_blocks(),
        _ => {}
    }
    memchr::memmem::find(&bytes, b"FLUSHDB").is_some()
}

#[test]
fn a_snapshot_is_one_moment_and_the_stream_has_all_that_follows() {
    for seed in seeds().take(size("LARDER_SNAPSHOTS", 10)) {
        let (clock, workload) = (Clock::manual(), &mut Workload::new(seed.0));
        let primary = &primary_for(seed.0, &clock);
        (0..200).fold(LocalClient::to(primary), |mut client, _| (write(primary, &mut client, workload), client).1);
        for is_interleaved in [false, true] {
            let mut before = contents(&mut LocalClient::to(primary));
            let sync = Sync::begin(primary, is_interleaved);
            let (client, mut has_flushed) = (&mut writer(primary, &sync), false);
            let steps = workload.pick(&[1, 2, 6]);
            for _ in 0..150 {
                has_flushed |= write(primary, client, workload);
                (0..workload.random.usize(..=steps)).for_each(|_| _ = sync.borrow_mut().step());
            }
            if let Err(cause) = sync.borrow_mut().finish() {
                assert!(has_flushed && cause.contains("flush"), "{cause}");
                continue;
            }
            if !is_interleaved && !has_flushed {
                let copy = contents(&mut LocalClient::to(&sync.borrow_mut().replica(&clock, false)));
                let is_due = |deadline: &Reply| deadline.text().parse().is_ok_and(|at: u64| at < clock.now().millis());
                let evicts = seed.0 % 5 == 1;
                before.retain(|name, [kind, deadline, value]| {
                    if let ("hash", Reply::Array(fields)) = (&*kind.text(), &mut *value) {
                        *fields = fields.chunks(3).filter(|field| !is_due(&field[2])).flatten().cloned().collect();
                    }
                    !is_due(deadline) && *value != Reply::Array(Vec::new()) && (!evicts || copy.contains_key(name))
                });
                assert_same(&before, &copy, "the snapshot");
            }
            let (after, replica) = (contents(client), sync.borrow_mut().replica(&clock, true));
            assert_same(&after, &contents(&mut LocalClient::to(&replica)), "the stream");
        }
    }
}

#[test]
fn a_snapshot_of_partial_collections_is_right_while_their_blocks_are_evicted_and_moved() {
    let (clock, disk, padding) = (Clock::manual(), Simulated::default(), "_".repeat(900));
    let primary = &open(disk.clone(), &clock, "maxmemory 64mb", 1).unwrap();
    let adds =
        ["HSET h #% v", "HPEXPIRE h 9999# FIELDS 1 #%", "SADD e #%", "ZADD z # #%", "RPUSH l #%", "XADD x # f %"];
    let add = |client: &mut LocalClient, number: usize, add: &str| {
        client.run(&add.replace('#', &number.to_string()).replace('%', &padding));
    };
    let mut client = LocalClient::to(primary);
    (1..300).for_each(|number| adds.iter().for_each(|it| add(&mut client, number, it)));
    disk.0.lock().is_slow = true;
    for is_interleaved in [false, true] {
        let (before, sync) = (contents(&mut client), Sync::begin(primary, is_interleaved));
        let (tier, mut executor) = (primary.keyspace.tier().unwrap(), primary.background_executor(0));
        for step in (0..).take_while(|_| sync.borrow_mut().step()) {
            executor.evict_blocks();
            if step % 4 == 1 {
                // It gives up on a key that the snapshot has locked.
                let polls = std::cell::Cell::new(0);
                tier.log.roll().unwrap();
                executor.compact_oldest(tier, &|| polls.replace(polls.get() + 1) > 300).unwrap();
            } else if step % 4 == 3 {
                add(
                    &mut writer(primary, &sync),
                    1000 * usize::from(is_interleaved) + 300 + step,
                    adds[step / 4 % adds.len()],
                );
            }
        }
        sync.borrow_mut().finish().unwrap();
        let (replica, expected) = (sync.borrow_mut().replica(&clock, is_interleaved), contents(&mut client));
        assert_same(
            if is_interleaved { &expected } else { &before },
            &contents(&mut LocalClient::to(&replica)),
            "the copy",
        );
    }
}

#[test]
fn a_large_value_that_is_flushed_and_made_again_is_not_taken_for_the_old_one() {
    let element = "x".repeat(50_000);
    for (flush, steps) in ["FLUSHALL", "FLUSHDB"].into_iter().cycle().zip(0..) {
        let clock = Clock::manual();
        let primary = &in_memory(&clock, "threads 1", 1);
        LocalClient::to(primary).run(&format!("RPUSH k {element} {element} {element} {element}"));
        let sync = Sync::begin(primary, true);
        if !(0..steps).all(|_| sync.borrow_mut().step()) {
            break;
        }
        let client = &mut writer(primary, &sync);
        for command in [flush, "SADD k a"] {
            client.run(command);
        }
        let outcome = sync.borrow_mut().finish();
        match outcome {
            Ok(()) => {
                let replica = sync.borrow_mut().replica(&clock, true);
                assert_same(&contents(client), &contents(&mut LocalClient::to(&replica)), flush);
            }
            Err(cause) => assert_eq!(cause, "a large value was flushed while it was being sent"),
        }
    }
}

#[test]
fn a_restored_stream_reaches_a_replica_whole_whatever_the_dump_target() {
    let clock = Clock::manual();
    let primary = in_memory(&clock, "", 1);
    let (sync, client) = (Sync::begin(&primary, false), &mut LocalClient::to(&primary));
    sync.borrow_mut().finish().unwrap();
    let id = client.run("XADD s IDMP p m * a 1");
    let Reply::Bulk(payload) = client.run("DUMP s") else { panic!("no payload") };
    client.run("CONFIG SET dump-target valkey-9.1");
    client.exchange(&encode(&[&b"RESTORE"[..], b"copy", b"0", &payload]), 1);
    assert_same(&contents(client), &contents(&mut LocalClient::to(&sync.borrow_mut().replica(&clock, true))), "stream");
    assert_eq!(client.run("XADD copy IDMP p m * a 1"), id);
}
