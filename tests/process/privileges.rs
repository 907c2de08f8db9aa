//! The user and capabilities that the server keeps after binding its ports. The tests need `setpriv` from util-linux.
#![cfg(target_os = "linux")]

use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::{fs, io};

use crate::support::{Connection, Process, can_run, occupy_port};

const PLAIN_USER: &str = "setpriv --reuid 4321 --regid 4321 --clear-groups";

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

fn free_high_port() -> u16 {
    occupy_port().1
}

/// A free port below 1024. Each call returns a different one.
fn free_low_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let mut ports =
        std::iter::repeat_with(|| 600 + (std::process::id() as u16 % 400 + NEXT.fetch_add(1, Relaxed)) % 400);
    ports.find(|&port| !is_root() || TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()).unwrap()
}

/// Starts the binary through `env`. `wrapper` goes before the program: variables, and then a command such as `setpriv`.
fn spawn(wrapper: &str, port: u16, flags: &str) -> Process {
    let mut command = Command::new("env");
    // Use a relative path, since another user may lack the right to traverse the parent directories.
    command.current_dir(Path::new(env!("CARGO_BIN_EXE_larder")).parent().unwrap());
    command.args(format!("{wrapper} ./larder --port 0 --text-port {port} --threads 2 {flags}").split_whitespace());
    Process::of(command)
}

fn start(wrapper: &str, port: u16, flags: &str) -> Process {
    let mut process = spawn(wrapper, port, flags);
    assert!(process.logs("listening on"), "{:#?}", process.wait());
    let mut reply = [0; 3];
    io::Read::read_exact(&mut Connection::to(port).send("PUT k v\n").stream, &mut reply).unwrap();
    assert_eq!(&reply, b"OK\n");
    process
}

fn ids_of(user: &str) -> [String; 2] {
    let id = |flag| Command::new("id").args([flag, user]).output().unwrap().stdout;
    ["-u", "-g"].map(|flag| String::from_utf8(id(flag)).unwrap().trim().into())
}

#[track_caller]
fn assert_every_thread_has(process: &Process, field: &str, expected: &str) {
    let threads: Vec<_> = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap().collect();
    assert!(threads.len() > 1);
    for thread in threads {
        let status = fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
        let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        assert_eq!(value.unwrap().trim(), expected, "{field}");
    }
}

#[track_caller]
fn assert_is_only(process: &Process, [user, group]: [String; 2]) {
    assert_every_thread_has(process, "Uid", &[user.as_str(); 4].join("\t"));
    assert_every_thread_has(process, "Gid", &[group.as_str(); 4].join("\t"));
    assert_every_thread_has(process, "Groups", "");
    assert_every_thread_has(process, "NoNewPrivs", "1");
    for set in ["CapInh", "CapPrm", "CapEff", "CapAmb"] {
        assert_every_thread_has(process, set, "0000000000000000");
    }
}

#[test]
fn root_becomes_the_named_user_or_else_the_caller_of_sudo_or_else_nobody() {
    if !can_run(is_root(), "root") {
        return;
    }
    // With `no_setuid_fixup`, changing the user alone would keep every capability.
    let privileged = "setpriv --groups 0,4 --inh-caps +chown --ambient-caps +chown --securebits +no_setuid_fixup";
    let caller = ["4321", "8765"].map(String::from);
    for (sudo, port, flags, ids) in [
        ("SUDO_UID=4321 SUDO_GID=8765", free_low_port(), "--user daemon", ids_of("daemon")),
        ("SUDO_UID=4321 SUDO_GID=8765", free_high_port(), "", caller),
        ("SUDO_UID=0 SUDO_GID=0", free_low_port(), "", ids_of("nobody")),
        ("", free_low_port(), "", ids_of("nobody")),
    ] {
        let process = start(&format!("{sudo} {privileged}"), port, flags);
        assert_is_only(&process, ids);
        assert_every_thread_has(&process, "CapBnd", "0000000000000000");
    }
}

#[test]
fn root_that_stays_root_is_warned_once() {
    if !can_run(is_root(), "root") {
        return;
    }
    for (port, flags) in [(free_high_port(), ""), (free_low_port(), "--user root")] {
        let mut process = start("", port, flags);
        assert_every_thread_has(&process, "Uid", "0\t0\t0\t0");
        let (_, log) = process.stop("TERM");
        assert_eq!(log.iter().filter(|line| line.contains("WARN running as root")).count(), 1, "{log:#?}");
    }
}

#[test]
fn the_capability_to_bind_is_given_up_after_binding() {
    if can_run(is_root(), "root") {
        let wrapper = format!("{PLAIN_USER} --inh-caps +net_bind_service --ambient-caps +net_bind_service");
        assert_is_only(&start(&wrapper, free_low_port(), ""), ["4321", "4321"].map(String::from));
    }
}

#[test]
fn a_drop_that_fails_ends_the_start() {
    let wrapper = if is_root() { "setpriv --bounding-set -setuid" } else { "" };
    assert!(spawn(wrapper, free_high_port(), "--user daemon").start_error().contains("cannot become user daemon"));
    assert!(
        spawn("", free_high_port(), "--user no-such-user").start_error().contains("there is no user \"no-such-user\"")
    );
}

#[test]
fn a_system_that_forbids_leaving_groups_gets_a_warning() {
    if can_run(is_root(), "root") {
        // Without `CAP_SETGID` a process can keep its group, but cannot change its supplementary groups.
        let [user, group] = ids_of("daemon");
        let wrapper = format!("setpriv --regid {group} --groups 4 --bounding-set -setgid");
        let mut process = start(&wrapper, free_high_port(), "--user daemon");
        assert_every_thread_has(&process, "Uid", &[user.as_str(); 4].join("\t"));
        assert!(process.stop("TERM").1.concat().contains("so it stays in [4]"));
    }
}

#[test]
fn a_port_that_may_not_be_bound_gets_the_ways_out() {
    let first_open = fs::read_to_string("/proc/sys/net/ipv4/ip_unprivileged_port_start");
    if can_run(first_open.is_ok_and(|port| port.trim() == "1024"), "ports that only root may bind") {
        let line = spawn(if is_root() { PLAIN_USER } else { "" }, free_low_port(), "").start_error();
        assert!(["sudo", "cap_net_bind_service", "--text-port of 1024"].iter().all(|way| line.contains(way)), "{line}");
    }
}
