//! The metrics port, the server's log, and shell completions.

use std::process::Command;
use std::time::Duration;

use crate::load_test::{MB, QUICK_LIMIT, first_refusal, sets, store};
use crate::support::{Connection, Process, Server, encode, occupy_port, retry_if_stalled};

const LARDER: &str = env!("CARGO_BIN_EXE_larder");

const HTTP_TIMEOUT: Duration = Duration::from_secs(10);

fn start(flags: &str) -> (Server, u16) {
    let (server, [port]) = Server::start_with(["--metrics-port"], flags);
    (server, port)
}

fn get(port: u16, path: &str) -> String {
    exchange(port, &format!("GET {path} HTTP/1.1\r\nHost: larder\r\n\r\n"))
}

fn exchange(port: u16, request: &str) -> String {
    retry_if_stalled(HTTP_TIMEOUT, || {
        let response = Connection::to(port).send(request).rest();
        assert!(response.starts_with("HTTP/"), "{response}");
        response
    })
}

#[track_caller]
fn assert_metrics(port: u16, samples: &[&str]) {
    let text = get(port, "/metrics");
    for sample in samples {
        assert!(text.contains(&format!("\nlarder_{sample}\n")), "no {sample} in {text}");
    }
}

#[test]
fn metrics_count_every_protocol_and_show_no_data() {
    let (server, port) = start("--maxmemory 40mb");
    let (mut redis, mut memcached) = (server.resp(), server.memcached());
    assert_eq!(redis.call(&["SET", "secret-key", "secret-value", "EX", "1000"]), "+OK");
    assert_eq!(redis.call(&["GET", "secret-key"]), "secret-value");
    assert!(redis.call(&["INCR", "secret-key"]).starts_with("-ERR"));
    assert_eq!(memcached.send("get absent\r\n").line(), "END");
    assert_metrics(
        port,
        &[
            "ready 1",
            "requests_total 4",
            "hits_total 1",
            "misses_total 1",
            "memory_limit_bytes 41943040",
            r#"keys{db="0"} 1"#,
            r#"expiring_keys{db="0"} 1"#,
            r#"connections{protocol="redis"} 1"#,
            r#"connections{protocol="memcached"} 1"#,
            r#"connections{protocol="frame"} 0"#,
            r#"command_calls_total{command="memcached_get"} 1"#,
            r#"errors_total{code="ERR"} 1"#,
            r#"memory_refusals_total{protocol="redis"} 0"#,
            r#"command_failures_total{command="incr"} 1"#,
            r#"command_duration_seconds_count{kind="read"} 2"#,
            r#"command_duration_seconds_count{kind="write"} 2"#,
        ],
    );
    assert!(!get(port, "/metrics").contains("secret"));
}

/// The sum of the samples of a metric.
fn sum(metrics: &str, name: &str) -> usize {
    let samples = metrics.lines().filter_map(|line| line.strip_prefix("larder_")?.strip_prefix(name)?.rsplit_once(' '));
    samples.map(|(_, value)| value.parse::<usize>().unwrap()).sum()
}

/// Asserts the memory usage, in percent of the limit, that both `INFO` and the metrics report.
#[track_caller]
fn assert_percent_full(client: &mut Connection, port: u16, expected: std::ops::RangeInclusive<f64>) {
    let metrics = get(port, "/metrics");
    let of_metrics = ["memory_used_bytes", "memory_used_peak_bytes", "memory_limit_bytes"].map(|it| sum(&metrics, it));
    for [used, peak, limit] in [of_metrics, client.info_fields(["used_memory", "used_memory_peak", "maxmemory"])] {
        assert!(expected.contains(&(100.0 * used as f64 / limit as f64)) && used <= peak, "{used} of {limit}");
    }
}

#[test]
fn a_server_that_refuses_writes_reads_as_over_nine_tenths_full() {
    let (server, port) = start("--maxmemory 64mb --threads 2 --maxmemory-policy noeviction");
    let mut client = server.no_evict_client();
    for size in [2000, 300_000, 5 * MB] {
        assert_percent_full(&mut client, port, 0.0..=70.0);
        assert!(first_refusal(&mut client, sets("k", size, 64 * MB)).unwrap().starts_with("-OOM"));
        assert_percent_full(&mut client, port, 90.0..=100.0);
        assert_eq!(client.ask("FLUSHALL"), "+OK");
    }
}

#[test]
fn a_server_that_evicts_or_moves_keys_to_disk_reads_as_over_nine_tenths_full() {
    let directory = tempfile::tempdir().unwrap();
    for (flags, sign) in
        [(String::new(), "evicted_keys"), (format!("--data-dir {}", directory.path().display()), "cold_keys")]
    {
        let (server, port) = start(&format!("--maxmemory {QUICK_LIMIT} --threads 2 {flags}"));
        let mut client = server.no_evict_client();
        store(&mut client, sets("k", 10_000, QUICK_LIMIT));
        assert!(client.info(sign) > 0);
        assert_percent_full(&mut client, port, 90.0..=100.0);
    }
}

#[test]
fn refusals_are_counted_by_protocol_and_logged_once_a_minute() {
    retry_if_stalled(Duration::from_secs(60), || {
        let (mut server, port) = start(&format!("--maxmemory {QUICK_LIMIT} --threads 1 --maxmemory-policy noeviction"));
        let (mut redis, mut memcached) = (server.resp(), server.memcached());
        assert!(first_refusal(&mut redis, sets("k", 10_000, QUICK_LIMIT)).is_some());
        assert_eq!(redis.ask("CONFIG RESETSTAT"), "+OK");
        let value = "v".repeat(MB);
        assert!(redis.call(&["SET", "k", &value]).starts_with("-OOM"));
        redis.send([encode(&["MULTI"]), encode(&["SET", "k", &value]), encode(&["EXEC"])].concat());
        assert!([(); 3].map(|()| redis.reply())[2].starts_with("-EXECABORT"));
        assert!(memcached.send(format!("set k 0 0 {MB}\r\n{value}\r\n")).line().starts_with("SERVER_ERROR out of"));
        assert_metrics(
            port,
            &[
                r#"memory_refusals_total{protocol="redis"} 2"#,
                r#"memory_refusals_total{protocol="memcached"} 1"#,
                r#"command_rejections_total{command="set"} 2"#,
                r#"errors_total{code="OOM"} 3"#,
            ],
        );
        let (_, log) = server.process.stop("TERM");
        let lines: Vec<_> = log.iter().filter(|line| line.contains("out of memory")).collect();
        assert!(
            matches!(lines[..], [line] if line.contains("WARN") && line.contains("Raise maxmemory (56mb)")),
            "{log:?}"
        );
    });
}

#[test]
fn the_percentiles_of_one_call_are_its_duration() {
    let server = Server::start("");
    let mut client = server.resp();
    client.call(&["EVAL", "for n = 1, 100000 do end", "0"]);
    let report = client.ask("INFO commandstats latencystats");
    let micros = report.split_once("cmdstat_eval:calls=1,usec=").unwrap().1.split(',').next().unwrap();
    assert!(report.contains(&format!("_eval:p50={micros}.000,p99={micros}.000,p99.9={micros}.000\r\n")), "{report}");
}

#[test]
fn the_disk_has_metrics_only_with_a_data_directory() {
    let (_cache, port) = start("");
    assert!(!get(port, "/metrics").contains("disk"));
    let directory = tempfile::tempdir().unwrap();
    let (store, port) = start(&format!("--data-dir {}", directory.path().display()));
    let mut client = store.resp();
    assert_eq!(client.call(&["SET", "k", "v"]), "+OK");
    let sizes = ["disk_used_bytes", "disk_live_bytes"].map(|name| format!("{name} {}", client.info(name)));
    assert_metrics(port, &[&sizes[0], &sizes[1], "disk_reads_total 0", "disk_failing 0", "cold_keys 0"]);
}

#[test]
fn a_bad_http_request_is_told_what_is_wrong() {
    let (_server, port) = start("");
    let too_long = format!("GET /{} HTTP/1.1\r\n\r\n", "x".repeat(9000));
    for (request, status) in [
        ("GET /../Cargo.toml HTTP/1.1\r\n\r\n", "404"),
        ("POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", "405"),
        ("*1\r\n$4\r\nPING\r\n", "400"),
        (&too_long, "431"),
    ] {
        assert_eq!(&exchange(port, request)[9..12], status);
    }
    assert!(exchange(port, "HEAD /healthz?probe HTTP/1.0\r\n\r\n").ends_with("nosniff\r\n\r\n"));
}

#[test]
fn idle_http_clients_cannot_keep_a_health_check_out() {
    let (_server, port) = start("");
    retry_if_stalled(HTTP_TIMEOUT, || {
        let mut idle: Vec<_> = (0..40).map(|_| Connection::to(port)).collect();
        idle[39].send("GET /hea");
        assert!(get(port, "/healthz").ends_with("\r\n\r\nready\n"));
        assert_eq!(idle[0].rest(), "");
        assert!(idle[39].send("lthz HTTP/1.1\r\n\r\n").rest().starts_with("HTTP/1.1 200 OK\r\n"));
    });
}

#[test]
fn the_log_level_changes_while_the_server_runs() {
    let mut server = Server::start("");
    let mut client = server.resp();
    for level in ["debug", "verbose", "notice", "warning", "nothing"] {
        assert_eq!(client.call(&["CONFIG", "SET", "loglevel", level]), "+OK");
        client.call(&["EVAL", "for level = 0, 3 do redis.log(level, ARGV[1]) end", "0", level]);
    }
    let (_, log) = server.process.stop("TERM");
    let count = |level| log.iter().filter(|line| line.contains(&format!("script: \"{level}\""))).count();
    assert_eq!(["debug", "verbose", "notice", "warning", "nothing"].map(count), [4, 3, 2, 1, 0]);
}

#[test]
fn a_failure_to_start_is_logged_in_the_chosen_form_at_any_level() {
    let (_listener, port) = occupy_port();
    let (status, log) = Process::spawn(&format!("--port {port} --log-format json --loglevel nothing")).wait();
    assert!(!status.success() && log.len() == 1, "{log:?}");
    assert!(log[0].starts_with("{\"timestamp\":") && log[0].contains(r#""level":"ERROR","message":"cannot listen"#));
}

#[test]
fn completions_know_the_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let output = Command::new(LARDER).args(["completions", shell]).output().unwrap();
        assert!(output.status.success() && String::from_utf8(output.stdout).unwrap().contains("maxmemory-policy"));
    }
    let (status, log) = Process::spawn("completions csh").wait();
    assert!(!status.success() && log[0].contains("possible values: bash"), "{log:?}");
}
