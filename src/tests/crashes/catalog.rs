//! Libraries, which stand for the whole catalog, through crashes, compaction, backups and repairs.
//!
//! `LARDER_CATALOG=500 cargo test --profile checked --bin larder crashes::catalog` is the long form.

use std::fs;

use fastrand::Rng;

use super::local::{LocalClient, in_memory, open};
use super::oracle::{Reply, RespClient};
use super::workload::{Form, Request};
use super::{seeds, size};
use crate::background::close;
use crate::disk::simulated::{Outage, Simulated};
use crate::disk::{CheckReport, Directory};
use crate::time::Clock;

const BOOTS_PER_SEED: usize = 12;

/// The command that loads a library whose one function has the same name, and returns `result`.
fn load(name: &str, result: &str) -> String {
    format!("FUNCTION LOAD REPLACE #!lua\tname={name}\nredis.register_function('{name}',function()return'{result}'end)")
}

/// A transaction that changes libraries, and perhaps a key with them.
fn random_request(random: &mut Rng, has_keys: bool) -> Request {
    let command = |_| {
        let (name, repeats) = (random.u8(..4).to_string(), [1, 1, 100, 20_000][random.usize(..4)]);
        match random.u8(..if has_keys { 16 } else { 12 }) {
            0 => "FUNCTION FLUSH".into(),
            1 => "FLUSHALL".into(),
            2..5 => format!("FUNCTION DELETE {name}"),
            5..12 => load(&name, &format!("{:08x}", random.u32(..)).repeat(repeats)),
            _ => "INCR k".into(),
        }
    };
    Request { database: 0, form: Form::Transaction, commands: (0..3).map(command).collect() }
}

fn state(client: &mut LocalClient) -> [Reply; 2] {
    ["FUNCTION LIST WITHCODE", "GET k"].map(|command| client.run(command))
}

/// Under `lazy` a key may be lost although a library that changed with it is not, so only libraries are used there.
fn crash_repeatedly(durability: &str, has_power_cuts: bool) {
    for seed in seeds().take(size("LARDER_CATALOG", 2)) {
        let (clock, mut disk, mut random) = (Clock::manual(), Simulated::default(), Rng::with_seed(seed.0));
        let (memory, mut unanswered) = (in_memory(&clock, "", 1), None);
        let mut reference = LocalClient::to(&memory);
        for _ in 0..BOOTS_PER_SEED {
            let instance = open(disk.clone(), &clock, &format!("durability {durability}"), 1).unwrap();
            let (mut client, tier) = (LocalClient::to(&instance), instance.keyspace.tier().unwrap());
            if let Some(request) = unanswered.take().filter(|_| state(&mut client) != state(&mut reference)) {
                reference.submit(&request);
            }
            assert!(state(&mut client) == state(&mut reference), "a change was lost, or only partly made");
            disk.0.lock().outage = Some(Outage::permanent(random.usize(..80)));
            while disk.0.lock().outage.is_some_and(|outage| !outage.has_crashed()) {
                let request = random_request(&mut random, durability != "lazy");
                match client.submit(&request) {
                    None => unanswered = Some(request),
                    Some(reply) if reply.is_disk_error() => {}
                    reply => assert!(reply == reference.submit(&request)),
                }
                if random.bool() {
                    instance.background_executor(0).compact_oldest(tier, &|| false).ok();
                }
            }
            disk = if has_power_cuts { disk.after_power_cut(&mut random) } else { disk.after_kill() };
        }
    }
}

#[test]
fn an_acknowledged_change_survives_a_power_cut_whole() {
    crash_repeatedly("always", true);
}

#[test]
fn an_acknowledged_change_survives_a_kill_in_every_mode() {
    crash_repeatedly("everysec", false);
    crash_repeatedly("lazy", false);
}

#[test]
fn libraries_are_live_data_that_compaction_carries_and_a_backup_has() {
    let (clock, disk) = (Clock::manual(), Simulated::default());
    let instance = open(disk.clone(), &clock, "maxmemory 128mb", 1).unwrap();
    let (mut client, tier) = (LocalClient::to(&instance), instance.keyspace.tier().unwrap());
    client.run(&load("kept", &"x".repeat(1_500_000)));
    assert!(!tier.log.wants_compaction());
    let (mut executor, first_end) = (instance.background_executor(0), tier.log.end());
    while tier.log.files.start() < first_end {
        executor.compact_oldest(tier, &|| false).unwrap();
    }
    let backup_end = executor.roll_log(tier).unwrap();
    client.run("FUNCTION FLUSH");
    assert_eq!(tier.log.space.live(), 0);
    let backup = disk.after_kill();
    backup.0.lock().keep_files_before(backup_end);
    let restored = open(backup.clone(), &clock, "maxmemory 128mb", 1).unwrap();
    assert_eq!(LocalClient::to(&restored).run("FCALL kept 0").text().len(), 1_500_000);

    // With too little memory for the library, the server still starts, so that the library can be removed.
    let small = open(backup.after_kill(), &clock, "maxmemory 32mb", 1).unwrap();
    let mut client = LocalClient::to(&small);
    assert!(client.run("FCALL kept 0").text().starts_with("OOM"));
    assert_eq!([client.run("FUNCTION DELETE kept").text(), client.run("FUNCTION LIST").text()], ["OK", ""]);
}

#[test]
fn a_repair_names_a_damaged_library_and_keeps_the_others() {
    let (clock, disk, directory) = (Clock::manual(), Simulated::default(), tempfile::tempdir().unwrap());
    let instance = open(disk.clone(), &clock, "", 1).unwrap();
    let mut client = LocalClient::to(&instance);
    for command in [load("hit", "old"), load("gone", "1"), load("hit", "DAMAGE"), load("sound", "2")] {
        client.run(&command);
    }
    client.run("FUNCTION DELETE gone");
    close(&mut instance.background_executor(0), instance.keyspace.tier().unwrap()).unwrap();
    for (name, mut bytes) in disk.0.lock().named_files() {
        memchr::memmem::find(&bytes, b"DAMAGE").into_iter().for_each(|at| bytes[at] ^= 1);
        fs::write(directory.path().join(name), bytes).unwrap();
    }
    let (findings, mut report) = (CheckReport::of(directory.path(), clock.now()).unwrap(), Vec::new());
    findings.report(&mut report).unwrap();
    let report = String::from_utf8(report).unwrap();
    assert!(report.contains("lost: the library \"hit\"\n") && report.contains("sound libraries: 1,"), "{report}");
    findings.repair().unwrap();
    let repaired = open(Directory::open(directory.path()).unwrap(), &clock, "", 1).unwrap();
    let results =
        ["hit", "gone", "sound"].map(|name| LocalClient::to(&repaired).run(&format!("FCALL {name} 0")).text());
    assert_eq!(results, ["ERR Function not found", "ERR Function not found", "2"]);
}
