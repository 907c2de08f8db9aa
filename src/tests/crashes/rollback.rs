//! Checks that transactions and scripts that run out of memory leave no trace, against a server that never got them.
//!
//! `LARDER_ROLLBACKS=3000 cargo test --profile checked --bin larder crashes::rollback` is the long form.

use std::cell::Cell;
use std::time::Duration;

use fastrand::Rng;

use super::local::{LocalClient, in_memory, open};
use super::oracle::{Reply, RespClient};
use super::workload::{Form, Request, Workload};
use super::{DATABASES, seeds, size};
use crate::background::{close, compactor_round};
use crate::disk::simulated::Simulated;
use crate::instance::Instance;
use crate::keyspace::with_yield_handler;
use crate::tests::harness::ManualClient;
use crate::time::Clock;

const ROUNDS_PER_SEED: usize = 12;

/// A command that fails because its reply exceeds the clients' share of memory.
const OVERSIZED_REPLY: &str = "SRANDMEMBER wide -9000";

/// Joins several random requests into one that fails at its end. Some are long enough to save a key for undo twice.
fn failing(workload: &mut Workload, random: &mut Rng, now: u64) -> Request {
    let requests = [1, 4, 40][random.usize(..3)];
    let mut commands: Vec<_> = (0..requests).flat_map(|_| workload.request(now).commands).collect();
    while commands.iter().map(String::len).sum::<usize>() > 300_000 {
        commands.pop();
    }
    commands.extend(["SELECT 1".into(), format!("SADD wide {}", "w".repeat(3000)), OVERSIZED_REPLY.into()]);
    let form = if random.bool() { Form::Transaction } else { Form::Script { declares_keys: random.bool() } };
    Request { database: DATABASES[0], form, commands }
}

/// Runs eviction, active expiry and compaction, which could all move or drop the keys of a suspended request.
fn interfere(instance: &Instance) {
    let mut other = ManualClient::to(instance);
    ["SELECT 2", "MSET a 1 b 1 c 1 d 1 e 1 f 1 g 1"].into_iter().for_each(|request| drop(other.ask(request)));
    other.run_active_expiry();
    if let Some(tier) = instance.keyspace.tier() {
        let (mut executor, polls) = (instance.background_executor(0), Cell::new(0));
        executor.evict_blocks();
        // Cancel compaction after 20 polls, or it would wait for ever at a key that the suspended request has locked.
        executor.compact_oldest(tier, &|| polls.replace(polls.get() + 1) > 20).unwrap();
    }
}

fn run_rounds(instance: &Instance, reference: &mut LocalClient, workload: &mut Workload, random: &mut Rng) {
    let mut client = LocalClient::to(instance);
    for _ in 0..ROUNDS_PER_SEED / 2 {
        instance.clock.advance(Duration::from_millis(random.u64(..60)));
        let now = instance.clock.now().millis();
        for _ in 0..12 {
            let request = workload.request(now);
            assert!(client.submit(&request) == reference.submit(&request), "{:.200}", request.commands.join("; "));
        }
        if random.bool() {
            instance.background_executor(0).evict_blocks();
        }
        let failing = failing(workload, random, now);
        let refusal = with_yield_handler(&mut |_| interfere(instance), || client.submit(&failing)).unwrap();
        assert!(matches!(&refusal, Reply::Line(line) if line.contains("memory")), "{refusal:.200?}");
        if let Some(tier) = instance.keyspace.tier() {
            compactor_round(instance, tier, &mut instance.background_executor(0)).unwrap();
        }
        // Reading makes keys hot, so skip it in half of the rounds to leave some cold.
        if random.bool() {
            assert!(client.contents(DATABASES) == reference.contents(DATABASES), "a write stayed");
        }
    }
    client.run("SELECT 1");
    assert_eq!(client.run("DBSIZE"), Reply::Line(":0".into()));
}

fn maybe_suspend_eagerly(mut instance: Instance, random: &mut Rng) -> Instance {
    if random.bool() {
        instance.keyspace.suspend_eagerly();
    }
    instance
}

fn roll_back(durability: Option<&str>) {
    for seed in seeds().take(size("LARDER_ROLLBACKS", 36).div_ceil(ROUNDS_PER_SEED)) {
        let (clock, disk, mut random) = (Clock::manual(), Simulated::default(), Rng::with_seed(seed.0));
        let (memory, mut workload) = (in_memory(&clock, "", 1), Workload::new(random.u64(..), DATABASES, true));
        let mut reference = LocalClient::to(&memory);
        let Some(durability) = durability else {
            let instance = maybe_suspend_eagerly(in_memory(&clock, "", seed.0), &mut random);
            (0..2).for_each(|_| run_rounds(&instance, &mut reference, &mut workload, &mut random));
            continue;
        };
        workload.padding = [0, 100][seed.0 as usize % 2];
        for _ in 0..2 {
            let flags = format!("durability {durability} max-items {}", [1, 6, 0][random.usize(..3)]);
            let instance = open(disk.clone(), &clock, &flags, random.u64(..3)).unwrap();
            let instance = maybe_suspend_eagerly(instance, &mut random);
            run_rounds(&instance, &mut reference, &mut workload, &mut random);
            close(&mut instance.background_executor(0), instance.keyspace.tier().unwrap()).unwrap();
        }
        let restarted = open(disk.clone(), &clock, "", 1).unwrap();
        assert!(LocalClient::to(&restarted).contents(DATABASES) == reference.contents(DATABASES), "a write was logged");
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
