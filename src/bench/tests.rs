//! Runs whole benchmarks over loopback, against a small text-protocol server that misbehaves on demand.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, thread};

use parking_lot::Mutex;

use super::results::Results;
use super::workload::Operation;
use super::{Options, Report, command, suite};

/// Takes a request's number and its correct reply. Returns what to send, or `None` to close the connection.
type Fault = dyn Fn(usize, String) -> Option<String> + Sync;

#[derive(Default)]
struct Store {
    values: HashMap<String, String>,
    requests: usize,
}

fn serve(fault: impl Fn(usize, String) -> Option<String> + Sync + 'static) -> (String, &'static Mutex<Store>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("text://{}", listener.local_addr().unwrap());
    let (store, fault) = &*Box::leak(Box::new((Mutex::default(), fault)));
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            thread::spawn(move || serve_connection(&stream, store, fault));
        }
    });
    (url, store)
}

fn serve_connection(mut stream: &TcpStream, store: &Mutex<Store>, fault: &Fault) -> Option<()> {
    stream.set_nodelay(true).unwrap();
    for line in BufReader::new(stream).lines().map_while(Result::ok) {
        let mut store = store.lock();
        let reply = match line.split(' ').collect::<Vec<_>>()[..] {
            ["PUT", key, value] => {
                store.values.insert(key.into(), value.into());
                Some("OK".into())
            }
            ["GET", key] => store.values.get(key).map(|value| format!("OK {value}")),
            ["DEL", key] => store.values.remove(key).map(|_| "OK".into()),
            _ => Some("EINVAL".into()),
        };
        store.requests += 1;
        stream.write_all(fault(store.requests, reply.unwrap_or("ENOTFOUND".into()) + "\n")?.as_bytes()).ok()?;
    }
    None
}

fn healthy() -> String {
    serve(|_, reply| Some(reply)).0
}

fn options(line: &str) -> Options {
    Options::new(&command().get_matches_from(format!("bench {line}").split(' '))).unwrap()
}

fn bench(line: &str) -> Results {
    suite::run(&options(line), &AtomicBool::new(false))
}

#[test]
fn every_client_sends_its_requests_under_the_prefix() {
    let (url, store) = serve(|_, reply| Some(reply));
    let results =
        bench(&format!("{url} --clients 3 --threads 2 --requests 100 --keys 20 --pipeline 7 --value-size 1-900"));
    assert_eq!(results.failures, [""; 0]);
    assert_eq!(results.runs[0].operations.each_ref().map(|summary| summary.answered()), [240, 45, 15]);
    assert_eq!(store.lock().requests, 1 + 20 + 300);
    assert!(store.lock().values.keys().all(|key| key.starts_with("larder-bench:1-900:")));
}

#[test]
fn a_fixed_rate_sends_what_is_due_and_no_more() {
    let results = bench(&format!("{} --clients 3 --keys 5 --rate 5000 --seconds 0.02", healthy()));
    assert_eq!(results.runs[0].all.answered() + results.runs[0].unsent, 100);
}

#[test]
fn a_wrong_value_is_an_error_and_not_a_success() {
    let (url, _) = serve(|number, reply| Some(if number == 5 { reply.replace(' ', " x") } else { reply }));
    let results = bench(&format!("{url} --clients 1 --requests 10 --keys 1 --mix get=1"));
    assert_eq!((results.runs[0].all.successes, results.runs[0].all.errors), (9, 1));
    assert!(results.failures[0].ends_with("GET larder-bench:64:0000000000 got a wrong value"));
}

#[test]
fn a_server_that_dies_drops_out_and_its_results_stay() {
    let (dying, _) = serve(|number, reply| (number <= 16).then_some(reply));
    let results = bench(&format!("{dying} {} --clients 1 --requests 10,20,30 --preload 0", healthy()));
    let runs: Vec<_> = results.runs.iter().map(|run| (run.all.answered(), run.complete)).collect();
    assert_eq!(runs, [(10, true), (10, true), (5, false), (20, true), (30, true)]);
    assert_eq!(results.failures, [format!("{dying}: closed the connection")]);
}

#[test]
fn a_server_that_stops_answering_times_out() {
    let (url, _) = serve(|number, reply| Some(if number <= 4 { reply } else { String::new() }));
    let results = bench(&format!("{url} --clients 1 --requests 10 --preload 0 --timeout 0.5"));
    assert_eq!(results.failures, [format!("{url}: did not answer for 500ms (see --timeout)")]);
}

#[test]
fn a_wrong_protocol_or_password_is_named_and_nothing_is_written() {
    let (url, store) = serve(|_, reply| Some(reply));
    let url = url.replace("text", "redis");
    assert!(bench(&url).failures[0].ends_with("Does that port speak redis://?"));
    assert!(store.lock().values.is_empty());

    let refusing = |reply: &'static str| serve(move |_, _| Some(reply.into())).0;
    let open = refusing("-NOAUTH Authentication required.\r\n").replace("text", "redis");
    assert!(bench(&open).failures[0].starts_with(&format!("{open}: needs a password")));
    let failure = &bench(&refusing("-WRONGPASS no\r\n").replace("text://", "redis://:secret@")).failures[0];
    assert!(failure.contains("refused the password") && !failure.contains("secret"));
}

#[test]
fn an_interrupt_keeps_the_results_so_far() {
    static INTERRUPTED: AtomicBool = AtomicBool::new(false);
    let (url, _) = serve(|number, reply| {
        INTERRUPTED.store(number > 50, Relaxed);
        Some(reply)
    });
    let results = suite::run(&options(&format!("{url} --seconds 3600 --preload 0")), &INTERRUPTED);
    assert!(results.interrupted && results.failures.is_empty());
    assert!(matches!(&results.runs[..], [run] if !run.complete && run.all.answered() >= 49));
}

#[test]
fn a_trace_misses_each_key_once_at_any_pipeline() {
    let (url, file) = (healthy(), tempfile::NamedTempFile::new().unwrap());
    fs::write(&file, "a\nb\na\na\nc\nb\nd\nd\n").unwrap();
    for pipeline in [1, 3, 32] {
        let results = bench(&format!("{url} --trace {} --pipeline {pipeline}", file.path().display()));
        assert_eq!((results.runs[0].miss_ratio(), results.runs[0].of(Operation::Put).successes), (Some(0.5), 4));
    }
}

#[test]
fn the_report_has_a_set_of_plots_for_each_length_and_keeps_text_as_text() {
    let options = options(&format!("{} --clients 1,2 --requests 1,9 --keys 3 --mix get=1 --prefix <i>", healthy()));
    let (results, directory) = (suite::run(&options, &AtomicBool::new(false)), tempfile::tempdir().unwrap());
    let out = directory.path();
    let page = fs::read_to_string(Report::new(&options, &results).write(out).unwrap()).unwrap();
    assert!(page.contains("&lt;i&gt;") && !page.contains("<i>"));
    assert_eq!(page.matches("<svg").count(), 6);
    assert!(out.join("throughput-1.svg").exists() && out.join("response-time-get-9.svg").exists());
    let json: serde_json::Value = serde_json::from_slice(&fs::read(out.join("results.json")).unwrap()).unwrap();
    assert_eq!(json["runs"][3]["get"]["successes"], 18);
}
