//! No mix of config files and flags exposes the server to more hosts than it says, or exposes it without a warning.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::config_files::WorkDir;
use crate::support::Process;

const OPEN: &str = "other hosts are served with no password on";

/// The warnings that `--print-config` gives for `arguments`, which may name `f`, a config file that sets a password.
fn warnings(arguments: &str) -> String {
    let dir = WorkDir::with("f", "requirepass secret");
    let output = dir.larder(&arguments.split(' ').collect::<Vec<_>>()).arg("--print-config").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn dash_l_trusts_no_address_that_it_does_not_name() {
    let dir = WorkDir::with("f", "-l 127.0.0.1");
    for arguments in ["--bind 0.0.0.0 -l 127.0.0.1", "-l 127.0.0.1 --bind 0.0.0.0", "f --bind 0.0.0.0"] {
        dir.gives(&arguments.split(' ').collect::<Vec<_>>(), &["bind 0.0.0.0", "protected-mode yes"]);
    }
    dir.gives(&["-l", "0.0.0.0", "--bind", "0.0.0.0 ::"], &["protected-mode yes"]);
    dir.gives(&["-l", "0.0.0.0", "--bind", "192.0.2.1"], &["protected-mode no"]);
    assert!(
        warnings("-l 127.0.0.1 --bind 0.0.0.0").contains("protected mode stays on, since larder listens on 0.0.0.0")
    );
}

#[test]
fn every_port_that_asks_other_hosts_for_nothing_is_named() {
    for (arguments, ports) in [
        ("-l 0.0.0.0", Some("0.0.0.0:11211.")),
        ("--bind 0.0.0.0 --protected-mode no --text-port 1", Some("0.0.0.0:1, 0.0.0.0:6379.")),
        ("--bind 0.0.0.0 --protected-mode no --port 0 --tls-port 1 --tls-auth-clients optional", Some("0.0.0.0:1.")),
        ("f --bind 0.0.0.0 --metrics-port 1", Some("0.0.0.0:1 (metrics only).")),
        ("--bind 0.0.0.0 --protected-mode no --port 0 --tls-port 1", None),
        ("f --bind 0.0.0.0 --protected-mode no", None),
        ("--bind 0.0.0.0", None),
        ("--protected-mode no", None),
    ] {
        let warnings = warnings(arguments);
        assert_eq!(warnings.split_once(OPEN).map(|(_, rest)| rest.trim()), ports, "{arguments}");
    }
}

#[test]
fn an_empty_password_does_not_replace_a_real_one_in_silence() {
    assert!(warnings("f --requirepass=").contains("there is no password"));
    let dir = WorkDir::with("f", "requirepass secret");
    let output = dir.larder(&["f", "--print-config"]).env("LARDER_REQUIREPASS", "").output().unwrap();
    assert!(String::from_utf8(output.stdout).unwrap().contains("requirepass (redacted)"));
}

#[test]
fn dash_a_opens_only_memcacheds_socket() {
    let dir = WorkDir::with("f", "");
    let arguments = ["-s", "memcached.socket", "-a", "666", "--unixsocket", "redis.socket"];
    let mut process = Process::of(dir.larder(&arguments));
    assert!(process.logs("listening on"));
    let mode = |name| fs::metadata(dir.path(name)).unwrap().mode() & 0o777;
    assert_eq!([mode("memcached.socket"), mode("redis.socket")], [0o666, 0o700]);
}
