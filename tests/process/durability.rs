//! Data survives a clean stop and a restore from backup, and the data directory is private to one server.

use std::os::unix::fs::PermissionsExt;

use crate::directory::{Directory, log_files};
use crate::support::{Connection, encode};

/// The steps cycle through this many slots. A slot is a pair of keys and one field of a hash.
const SLOTS: usize = 40;

/// The value that a step writes. Steps are numbered from 1, and their count alone determines the data.
fn value(step: usize) -> String {
    format!("{step:<0$}", [10, 500, 9000][step % 3])
}

fn pair(step: usize) -> [String; 2] {
    ["left", "right"].map(|side| format!("{side}:{}", step % SLOTS))
}

fn command(step: usize) -> String {
    let ([left, right], value) = (pair(step), value(step));
    match step % 7 {
        0 => encode(&["DEL", &left, &right]),
        1 | 2 => encode(&["HSET", "hash", &(step % SLOTS).to_string(), &value]),
        _ => encode(&["MSET", &left, &value, &right, &value]),
    }
}

/// The expected values of each slot's two keys and hash field after `steps` steps.
fn expected(steps: usize) -> Vec<[String; 3]> {
    let mut slots = vec![["$-1"; 3].map(String::from); SLOTS];
    for step in 1..=steps {
        match step % 7 {
            0 => slots[step % SLOTS][..2].fill("$-1".into()),
            1 | 2 => slots[step % SLOTS][2] = value(step),
            _ => slots[step % SLOTS][..2].fill(value(step)),
        }
    }
    slots
}

fn found(client: &mut Connection) -> Vec<[String; 3]> {
    let read = |slot| {
        let [left, right] = pair(slot).map(|key| client.call(&["GET", &key]));
        [left, right, client.ask(&format!("HGET hash {slot}"))]
    };
    (0..SLOTS).map(read).collect()
}

#[test]
fn lazy_keeps_everything_across_a_clean_stop() {
    let directory = Directory::new();
    let mut server = directory.start("--durability lazy --max-items 20");
    let mut client = server.resp();
    (1..=300).for_each(|step| drop(client.send(command(step)).reply()));
    assert!(server.process.stop("TERM").0.success());
    assert!(found(&mut directory.start("--durability lazy").resp()) == expected(300));
}

#[test]
fn a_copy_of_the_backup_is_the_data_as_it_was_when_saved() {
    for durability in ["everysec", "lazy"] {
        let directory = Directory::new();
        let server = directory.start(&format!("--durability {durability} --max-items 20"));
        let (mut client, backup) = (server.resp(), directory.path.join("backup"));
        let started = client.info("rdb_last_save_time");
        (1..=100).for_each(|step| drop(client.send(command(step)).reply()));
        assert_eq!(client.ask("SAVE"), "+OK");
        assert_eq!(client.info("rdb_changes_since_last_save"), 0);
        (101..=200).for_each(|step| drop(client.send(command(step)).reply()));
        let first = Directory::copy_of(&backup);
        assert_eq!(client.ask("BGSAVE"), "+Background saving started");
        client.await_info("rdb_bgsave_in_progress", 0);
        let saved = client.info("rdb_last_save_time");
        assert!(saved >= started && client.ask("LASTSAVE") == format!(":{saved}"));
        assert_eq!(client.ask("FLUSHALL"), "+OK");
        for (copy, steps) in [(first, 100), (Directory::copy_of(&backup), 200)] {
            assert!(found(&mut copy.start("").resp()) == expected(steps), "{durability} at step {steps}");
        }
    }
}

#[test]
fn the_directory_and_its_files_are_private() {
    let directory = Directory::new();
    assert_eq!(directory.run(&["SET k v", "SAVE"]), ["+OK"; 2]);
    let mode = |path: &std::path::Path| path.metadata().unwrap().permissions().mode() & 0o777;
    for folder in [directory.path.clone(), directory.path.join("backup")] {
        assert_eq!(mode(&folder), 0o700);
        assert_eq!(log_files(&folder).iter().map(|file| mode(file)).max(), Some(0o600));
    }
}

#[test]
fn a_directory_in_use_is_refused_to_a_second_server_and_to_check() {
    let directory = Directory::new();
    let server = directory.start("");
    assert!(directory.refusal().contains("is in use by another larder"));
    assert!(matches!(directory.check(&["--repair"]), (false, why) if why.contains("is in use by another larder")));
    assert_eq!(server.resp().ask("SET k v"), "+OK");
}
