//! Command lines in the forms that Compose files and Helm charts use for Redis and memcached.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::process::Stdio;

use crate::config_files::WorkDir;
use crate::support::{Process, occupy_port};

#[track_caller]
fn gives(arguments: &[&str], lines: &[&str]) {
    WorkDir::with("f.conf", "maxclients 5\ntimeout 6").gives(arguments, lines);
}

#[test]
fn a_name_and_its_value_may_be_one_argument() {
    gives(&["--maxmemory 128mb", "--appendonly no", "--save \"\""], &["maxmemory 134217728", "data-dir \"\""]);
    gives(&["--appendonly yes", "--dir '/my data'"], &["data-dir \"/my data\""]);
    gives(&["--requirepass pw"], &["requirepass (redacted)"]);
    let flags = ["-m 32", "-I 2m", "-U 0", "-l 127.0.0.2", "--conn-limit 7"];
    gives(&flags, &["maxmemory 33554432", "max-item-size 2097152", "bind 127.0.0.2", "maxclients 7"]);
}

#[test]
fn a_name_may_be_in_any_letter_case() {
    gives(&["--MAXMEMORY", "100MB", "--MaxClients=7"], &["maxmemory 104857600", "maxclients 7"]);
}

#[test]
fn save_may_have_no_value() {
    for save in [&["--save"][..], &["--save", ""], &["--save", "\"\""], &["--save \"\""]] {
        gives(&[&["--dir", "/d"], save].concat(), &["data-dir \"\""]);
        gives(&[save, &["--dir", "/d", "--timeout", "3"]].concat(), &["data-dir \"\"", "timeout 3"]);
    }
}

#[test]
fn a_list_goes_on_to_the_next_flag_or_the_file() {
    gives(
        &["--bind", "127.0.0.1", "-127.0.0.2", "-fe80::1", "-t", "3"],
        &["bind \"127.0.0.1 127.0.0.2\"", "threads 3"],
    );
    gives(&["--client-output-buffer-limit", "pubsub", "32mb", "8mb", "60", "f.conf"], &["maxclients 5"]);
    gives(&["--save", "900", "1", "300", "10", "--timeout", "3"], &["data-dir .", "timeout 3"]);
}

#[test]
fn an_include_is_read_at_its_place_among_the_flags() {
    gives(&["--maxclients", "1", "--include", "f.conf", "--timeout", "2"], &["maxclients 5", "timeout 2"]);
}

#[test]
fn a_dash_reads_settings_from_standard_input() {
    let dir = WorkDir::with("f", "maxclients 5\ntimeout 6");
    let mut command = dir.larder(&["f", "-", "--print-config"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"timeout 7\n").unwrap();
    let printed = String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap();
    assert!(printed.contains("\nmaxclients 5\n") && printed.contains("\ntimeout 7\n"), "{printed}");
}

#[test]
fn the_first_word_may_name_the_server_that_the_command_was_for() {
    gives(&["redis-server", "--timeout", "3"], &["port 6379", "maxmemory-policy noeviction"]);
    gives(&["valkey-server", "f.conf"], &["maxclients 5", "maxmemory-policy noeviction"]);
    gives(&["/usr/bin/redis-server", "f.conf"], &["maxclients 5", "maxmemory-policy noeviction"]);
    gives(&["memcached"], &["port 0", "memcached-port 11211"]);
    gives(&["memcached", "--port", "1", "--memory-l=32"], &["port 0", "memcached-port 1", "maxmemory 33554432"]);
}

#[test]
fn words_after_a_value_are_refused_and_not_shown() {
    for arguments in [&["--requirepass", "open", "sesame"][..], &["--requirepass open sesame"]] {
        let error = WorkDir::with("f", "").print(arguments).unwrap_err();
        assert!(error.contains("is followed by more than its value") && !error.contains("sesame"));
    }
}

#[test]
fn memcacheds_addresses_may_repeat_and_have_ports_of_their_own() {
    let attempt = |_| {
        let [usual, first, second] = [(); 3].map(|()| occupy_port().1);
        let addresses = format!("-l 127.0.0.1 -l 127.0.0.1 -l 127.0.0.1:{first},127.0.0.1:{second}");
        let mut process = Process::spawn(&format!("-p {usual} {addresses}"));
        process.logs("listening on").then_some((process, [usual, first, second]))
    };
    let (mut process, ports) = (0..20).find_map(attempt).expect("larder starts");
    ports.iter().for_each(|&port| drop(TcpStream::connect(("127.0.0.1", port)).unwrap()));
    let (_, log) = process.stop("TERM");
    assert_eq!(log.iter().filter(|line| line.ends_with("for memcached clients")).count(), 3, "{log:#?}");
}

/// The arguments that the Docker image's `ENTRYPOINT` puts before the user's.
fn entry_point() -> Vec<&'static str> {
    let line = include_str!("../../Dockerfile").lines().find(|line| line.starts_with("ENTRYPOINT")).unwrap();
    line.split('"').skip(3).step_by(2).collect()
}

#[test]
fn the_image_listens_everywhere_unless_it_is_told_where() {
    let dir = WorkDir::with("f", "bind 127.0.0.2");
    for (arguments, lines) in [
        (&[][..], ["bind 0.0.0.0", "protected-mode yes"]),
        (&["-m", "64"], ["bind 0.0.0.0", "protected-mode yes"]),
        (&["-l", "127.0.0.1"], ["bind 127.0.0.1", "memcached-port 11211"]),
        (&["redis-server", "f"], ["bind 127.0.0.2", "protected-mode yes"]),
    ] {
        dir.gives(&[&entry_point(), arguments].concat(), &lines);
    }
}

#[test]
fn the_image_runs_the_tools() {
    let dir = WorkDir::with("in.rdb", b"REDIS0010\x00\x03key\x05value\xff\0\0\0\0\0\0\0\0");
    for tool in ["import in.rdb --data-dir d", "check d", "export out.rdb --data-dir d"] {
        let output = dir.larder(&entry_point()).args(tool.split(' ')).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
    assert!(String::from_utf8_lossy(&fs::read(dir.path("out.rdb")).unwrap()).contains("\x03key\x05value"));
    let piped = dir.larder(&["export", "-", "--data-dir", "d"]).output().unwrap();
    assert_eq!(piped.stdout, fs::read(dir.path("out.rdb")).unwrap());
}
