//! Transactions and scripts that run short of memory after random writes, against a server that never saw them.
//!
//! `LARDER_ROLLBACKS=3000 cargo test --profile checked --bin larder crashes::rollback` is the long form.

use std::cell::Cell;
use std::time::Duration;

use fastrand::Rng;

use super::local::{Local, in_memory, open};
use super::oracle::{Reply, Wire};
use super::workload::{Form, Request, Workload};
use super::{DATABASES, seeds, size};
use crate::background::{close, do_chores};
use crate::disk::simulated::Simulated;
use crate::instance::Instance;
use crate::keyspace::interlude;
use crate::tests::harness::ManualClient;
use crate::time::Clock;

const ROUNDS_PER_SEED: usize = 12;

/// Its reply would take more than clients may borrow.
const TOO_MUCH: &str = "SRANDMEMBER wide -9000";

/// The commands of several requests as one that fails at its end. Some are long enough to save keys more than once.
fn doomed(workload: &mut Workload, random: &mut Rng, now: u64) -> Request {
    let requests = [1, 4, 40][random.usize(..3)];
    let mut commands: Vec<_> = (0..requests).flat_map(|_| workload.request(now).commands).collect();
    while commands.iter().map(String::len).sum::<usize>() > 300_000 {
        commands.pop();
    }
    commands.extend(["SELECT 1".into(), format!("SADD wide {}", "w".repeat(3000)), TOO_MUCH.into()]);
    let form = if random.bool() { Form::Transaction } else { Form::Script { declares_keys: random.bool() } };
    Request { database: DATABASES[0], form, commands }
}

/// All that could move or drop a suspended request's keys.
fn interfere(instance: &Instance) {
    let mut other = ManualClient::to(instance);
    ["SELECT 2", "MSET a 1 b 1 c 1 d 1 e 1 f 1 g 1"].into_iter().for_each(|request| drop(other.ask(request)));
    other.tidy();
    if let Some(tier) = instance.keyspace.tier() {
        let (mut db, polls) = (instance.background_db(0), Cell::new(0));
        // Or it would wait for ever at a locked key.
        db.compact_oldest(tier, &|| polls.replace(polls.get() + 1) > 20).unwrap();
        db.finish();
    }
}

fn take_turns(instance: &Instance, reference: &mut Local, workload: &mut Workload, random: &mut Rng) {
    let mut client = Local::to(instance);
    for _ in 0..ROUNDS_PER_SEED / 2 {
        instance.clock.advance(Duration::from_millis(random.u64(..60)));
        let now = instance.clock.now().millis();
        for _ in 0..12 {
            let request = workload.request(now);
            assert!(client.submit(&request) == reference.submit(&request), "{:.200}", request.commands.join("; "));
        }
        let doomed = doomed(workload, random, now);
        let refusal = interlude::offer(&mut || interfere(instance), || client.submit(&doomed)).unwrap();
        assert!(matches!(&refusal, Reply::Line(line) if line.contains("memory")), "{refusal:.200?}");
        if let Some(tier) = instance.keyspace.tier() {
            do_chores(instance, tier, &mut instance.background_db(0)).unwrap();
        }
        // Reading makes keys hot, so it is not done every time.
        if random.bool() {
            assert!(client.contents(DATABASES) == reference.contents(DATABASES), "a write stayed");
        }
    }
    client.run("SELECT 1");
    assert_eq!(client.run("DBSIZE"), Reply::Line(":0".into()));
}

fn perhaps_eager(mut instance: Instance, random: &mut Rng) -> Instance {
    if random.bool() {
        instance.keyspace.suspend_eagerly();
    }
    instance
}

fn roll_back(durability: Option<&str>) {
    for seed in seeds().take(size("LARDER_ROLLBACKS", 36).div_ceil(ROUNDS_PER_SEED)) {
        let (clock, disk, mut random) = (Clock::manual(), Simulated::default(), Rng::with_seed(seed.0));
        let (memory, mut workload) = (in_memory(&clock, "", 1), Workload::new(random.u64(..), DATABASES, true));
        let mut reference = Local::to(&memory);
        let Some(durability) = durability else {
            let instance = perhaps_eager(in_memory(&clock, "", seed.0), &mut random);
            (0..2).for_each(|_| take_turns(&instance, &mut reference, &mut workload, &mut random));
            continue;
        };
        for _ in 0..2 {
            let flags = format!("durability {durability} max-items {}", [1, 6, 0][random.usize(..3)]);
            let instance = open(disk.clone(), &clock, &flags, random.u64(..3)).unwrap();
            let instance = perhaps_eager(instance, &mut random);
            take_turns(&instance, &mut reference, &mut workload, &mut random);
            close(&mut instance.background_db(0), instance.keyspace.tier().unwrap()).unwrap();
        }
        let restarted = open(disk.clone(), &clock, "", 1).unwrap();
        assert!(Local::to(&restarted).contents(DATABASES) == reference.contents(DATABASES), "a write was logged");
    }
}

#[test]
fn nothing_stays_in_memory() {
    roll_back(None);
}

#[test]
fn nothing_reaches_the_log() {
    roll_back(Some("everysec"));
}

#[test]
fn nothing_reaches_a_lazy_log() {
    roll_back(Some("lazy"));
}
