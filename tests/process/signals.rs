//! Signals that arrive during start-up, and the readiness notification to a service manager.

use std::fs::{self, File};
use std::io::Write;
#[cfg(target_os = "linux")]
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Command;

use crate::config_files::WorkDir;
use crate::support::{Process, TIMEOUT, eventually};

const LISTEN: [&str; 4] = ["--port", "0", "--unixsocket", "socket"];

/// Starts a server whose config file is the FIFO `pipe`, and returns once the server is blocked reading it.
fn start_blocked(dir: &WorkDir, arguments: &[&str]) -> (Process, File) {
    assert!(Command::new("mkfifo").arg(dir.path("pipe")).status().unwrap().success());
    let process = Process::of(dir.larder(&[arguments, &LISTEN].concat()));
    (process, File::options().write(true).open(dir.path("pipe")).unwrap())
}

#[test]
fn a_hangup_during_start_up_does_no_harm() {
    let dir = WorkDir::with("f", "");
    let (mut process, mut pipe) = start_blocked(&dir, &["pipe", "--data-dir", "d"]);
    process.signal("HUP");
    pipe.write_all(b"maxclients 5\n").unwrap();
    drop(pipe);
    assert!(process.logs("listening on"));
    assert!(process.stop("TERM").0.success());
}

#[test]
fn a_signal_to_stop_ends_start_up_cleanly() {
    for signal in ["TERM", "INT"] {
        let dir = WorkDir::with("f", "");
        let (mut process, _pipe) = start_blocked(&dir, &["pipe"]);
        // Exit code 0 proves that there is a handler. A container's first process gets only signals that it handles.
        assert_eq!(process.stop(signal).0.code(), Some(0));
        assert!(!fs::exists(dir.path("socket")).unwrap());
    }
}

#[test]
fn a_service_manager_hears_of_readiness_at_any_kind_of_socket() {
    let dir = WorkDir::with("f", "");
    let path = dir.path("manager");
    let mut addresses = vec![(path.clone(), SocketAddr::from_pathname(&path))];
    #[cfg(target_os = "linux")]
    addresses.push((format!("@{path}"), SocketAddr::from_abstract_name(&path)));
    for (name, address) in addresses {
        let manager = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        manager.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut command = dir.larder(&LISTEN);
        command.env("NOTIFY_SOCKET", name);
        let (_process, mut message) = (Process::of(command), [0; 64]);
        let length = eventually(|| manager.recv(&mut message).map_err(|error| error.to_string()));
        assert_eq!(&message[..length], b"READY=1\n");
    }
}
