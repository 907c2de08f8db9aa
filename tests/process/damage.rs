//! How start-up and `larder check` handle a torn last record and damaged log files.

use std::fs;
use std::path::Path;

use crate::directory::{Directory, log_files};

fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}

/// Flips a bit in the first occurrence of `text` in the log.
fn corrupt(directory: &Directory, text: &str) {
    let find = |bytes: &[u8]| memchr::memmem::find(bytes, text.as_bytes());
    let file = directory.files().into_iter().find(|file| find(&fs::read(file).unwrap()).is_some()).unwrap();
    edit(&file, |bytes| find(bytes).into_iter().for_each(|at| bytes[at] ^= 1));
}

/// Asserts that both the server and `check` refuse the directory, then repairs it and returns the repair's report.
#[track_caller]
fn repair(directory: &Directory) -> String {
    let contents = |folder: &Path| log_files(folder).iter().map(|file| fs::read(file).unwrap()).collect::<Vec<_>>();
    let (before, advice) = (contents(&directory.path), format!("larder check --repair {}", directory.path.display()));
    assert!(directory.refusal().contains(&advice));
    assert!(matches!(directory.check(&[]), (false, report) if report.contains(&advice)));
    let (is_repaired, report) = directory.check(&["--repair"]);
    assert!(is_repaired && directory.check(&[]).0 && directory.files().len() == 1, "{report}");
    let aside = report.split_once("The old files are in ").unwrap().1.trim_end_matches(".\n");
    assert!(contents(Path::new(aside)) == before);
    report
}

fn lost(report: &str) -> Vec<&str> {
    report.lines().filter_map(|line| line.strip_prefix("lost: ")).collect()
}

#[test]
fn a_torn_last_record_is_dropped_whole_with_a_line_in_the_log() {
    let directory = Directory::new();
    directory.run(&["SET a old", "MSET a new b the-last-value"]);
    let cut = |bytes: &mut Vec<u8>| bytes.truncate(memchr::memmem::find(bytes, b"last-value").unwrap());
    edit(directory.files().last().unwrap(), cut);
    assert!(matches!(directory.check(&[]), (true, report) if report.contains("torn: ")));
    let mut server = directory.start("");
    assert_eq!(server.resp().ask("MGET a b"), "old $-1");
    assert!(server.process.stop("TERM").1.concat().contains("dropped a torn record at the end of the log"));
    assert_eq!(directory.run(&["MGET a b"]), ["old $-1"]);
}

#[test]
fn damage_is_named_by_file_and_offset() {
    let directory = Directory::new();
    directory.run(&["SET a spoiled", "SET b v"]);
    corrupt(&directory, "spoiled");
    // Offset 321 is just after the file's header and the two marks that start-up writes.
    let place = format!("{} at offset 321: the checksum is wrong", directory.files()[0].display());
    assert!(directory.refusal().contains(&place));
    assert!(repair(&directory).contains(&place));
    assert_eq!(directory.run(&["MGET a b"]), ["$-1 v"]);
}

#[test]
fn repair_drops_a_damaged_record_whole_and_brings_back_no_older_value() {
    let directory = Directory::new();
    directory.run(&["MSET a 1 b 1 c 1 d 1", "SELECT 3", "SET flushed 1", "FLUSHDB", "SET kept 1"]);
    directory.run(&["MSET a 2 b spoiled c 2", "SET c 3"]);
    corrupt(&directory, "spoiled");
    assert_eq!(lost(&repair(&directory)), ["\"a\" in database 0", "\"b\" in database 0"]);
    assert_eq!(directory.run(&["MGET a b c d", "SELECT 3", "KEYS *"]), ["$-1 $-1 3 1", "+OK", "kept"]);
}

#[test]
fn repair_leaves_one_entry_for_a_key_whose_middle_entry_is_unreadable() {
    let directory = Directory::new();
    directory.run(&["SET k 1", "SET gone 1"]);
    directory.run(&["SET k 2", "SET gone 2"]);
    directory.run(&["SET k 3", "DEL gone"]);
    fs::remove_file(&directory.files()[1]).unwrap();
    assert!(repair(&directory).contains("missing"));
    assert_eq!(directory.run(&["KEYS *", "GET k", "DEL k", "GET k"]), ["k", "3", ":1", "$-1"]);
}

#[test]
fn repair_keeps_a_large_hash_only_with_all_its_amendments() {
    let (directory, large) = (Directory::new(), "v".repeat(40_000));
    let [whole, broken] = ["whole", "broken"].map(|key| format!("HSET {key} f {large} g {large}"));
    directory.run(&[&whole, &broken, "HSET broken h spoiled", "HSET whole h 1", "HSET broken i 1", "HDEL whole f"]);
    corrupt(&directory, "spoiled");
    assert_eq!(lost(&repair(&directory)), ["\"broken\" in database 0"]);
    assert!(directory.run(&["KEYS *", "HMGET whole f g h"]) == ["whole", &format!("$-1 {large} 1")]);
}

#[test]
fn repair_reads_on_after_an_unreadable_head_or_header() {
    for text in ["first-key", "LARDERLG", "\x01\0\0\0\0\0\0\0"] {
        let directory = Directory::new();
        directory.run(&["SET first-key 1", "SET second 2"]);
        corrupt(&directory, text);
        repair(&directory);
        assert_eq!(directory.run(&["MGET first-key second"]), [if text == "first-key" { "$-1 2" } else { "1 2" }]);
    }
}

#[test]
fn a_newer_format_is_refused_and_not_repaired() {
    let directory = Directory::new();
    directory.run(&["SET k v"]);
    edit(&directory.files()[0], |header| (header[8], header[48]) = (3, !header[48]));
    let reason = "has format 3, which is newer than this larder's format 2";
    assert!(directory.refusal().contains(reason));
    assert!(matches!(directory.check(&["--repair"]), (false, why) if why.contains(reason)));
}

#[test]
fn check_creates_no_directory_and_changes_no_intact_one() {
    let directory = Directory::new();
    assert!(!directory.check(&["--repair"]).0 && !directory.path.exists());
    directory.run(&["SET k v"]);
    let files = directory.files();
    assert!(matches!(directory.check(&["--repair"]), (true, report) if report.contains("sound keys: 1, lost keys: 0")));
    assert_eq!(directory.files(), files);
}
