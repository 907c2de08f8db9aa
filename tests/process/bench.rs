//! `larder bench` as a user runs it, against real Larders.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};
use std::time::Duration;

use serde_json::Value;

use crate::support::{Server, TIMEOUT, retry_if_stalled};

/// How long `larder bench` waits for a first reply before it decides that a port speaks another protocol.
const FIRST_REPLY: Duration = Duration::from_secs(3);

fn bench(directory: &Path, flags: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_larder"));
    command.current_dir(directory).arg("bench").args(flags.split(' ')).output().unwrap()
}

fn runs(directory: &Path, flags: &str) -> Vec<Value> {
    retry_if_stalled(FIRST_REPLY, || {
        let output = bench(directory, &format!("{flags} --timeout {}", TIMEOUT.as_secs()));
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    });
    let results: Value =
        serde_json::from_slice(&fs::read(directory.join("bench-report/results.json")).unwrap()).unwrap();
    results["runs"].as_array().unwrap().clone()
}

#[test]
fn with_no_target_it_measures_a_larder_of_its_own() {
    let directory = tempfile::tempdir().unwrap();
    let runs = runs(directory.path(), "--clients 1,3 --requests 100 --keys 50 --mix get=9,put=1");
    assert_eq!(runs.iter().map(|run| &run["all"]["successes"]).collect::<Vec<_>>(), [100, 300]);
    assert!(directory.path().join("bench-report/report.html").exists());
}

#[test]
fn every_protocol_finds_the_same_hits_and_misses() {
    let (server, [text, binary, frame]) = Server::start_with(["--text-port", "--binary-port", "--frame-port"], "");
    let ports = [
        ("redis", server.port),
        ("memcached", server.memcached_port),
        ("text", text),
        ("binary", binary),
        ("frame", frame),
    ];
    let targets = ports.map(|(scheme, port)| format!("{scheme}://127.0.0.1:{port}")).join(" ");
    let flags = format!("{targets} --clients 1 --requests 400 --keys 20 --pipeline 9 --value-size 1-256");
    let runs = runs(tempfile::tempdir().unwrap().path(), &flags);
    let misses: Vec<_> = runs.iter().map(|run| run["all"]["misses"].as_u64().unwrap()).collect();
    assert!(misses[0] > 0);
    assert_eq!(misses, [misses[0]; 5]);
}

#[test]
fn a_trace_misses_less_with_more_memory() {
    let directory = tempfile::tempdir().unwrap();
    let trace: String = (0..1200).map(|request| format!("{}\n", request % 600)).collect();
    fs::write(directory.path().join("keys"), trace).unwrap();
    let runs = runs(directory.path(), "--trace keys --value-size 50kb --maxmemory 40mb,128mb --policy allkeys-lru");
    assert!(runs[0]["miss_ratio"].as_f64().unwrap() > 0.5);
    assert_eq!(runs[1]["miss_ratio"], 0.5);
    assert!(directory.path().join("bench-report/miss-ratio.svg").exists());
}

#[test]
fn a_table_is_replayed_whole_or_refused() {
    let directory = tempfile::tempdir().unwrap();
    let trace: String = (0..40).map(|request| format!("{request},{}\n", 20 - request % 20)).collect();
    fs::write(directory.path().join("rows.csv"), trace).unwrap();
    let gets = &runs(directory.path(), "--trace rows.csv --column 2")[0]["get"];
    assert_eq!([&gets["misses"], &gets["successes"]], [20, 20]);

    let output = bench(directory.path(), "--trace rows.csv");
    assert!(String::from_utf8_lossy(&output.stderr).contains("Give --column"));
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn a_larder_that_will_not_start_says_why() {
    let output = bench(tempfile::tempdir().unwrap().path(), "--maxmemory 1mb --timeout 600");
    assert_eq!(output.status.code(), Some(1));
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(message.contains("Larder 1mb: did not start: --maxmemory"), "{message}");
}

#[test]
fn workers_are_measured_in_three_layouts() {
    let output = bench(Path::new("."), "--workers 2 --keys 101 --value-size 4kb --pipeline 7 --seconds 0.001");
    let table = String::from_utf8(output.stdout).unwrap();
    let rates = table.lines().skip(1).map(|row| row.rsplit(' ').next().unwrap().replace(',', ""));
    assert_eq!(rates.filter(|rate| rate.parse::<u64>().unwrap() > 0).count(), 3, "{table}");
}

#[test]
fn workers_are_not_measured_on_keys_that_do_not_fit() {
    let output = bench(Path::new("."), "--workers 2 --keys 1000 --value-size 50kb --maxmemory 64mb");
    assert!(String::from_utf8_lossy(&output.stderr).contains("do not fit"));
    assert_eq!(output.status.code(), Some(1));
}
