//! Signals that come before the server is ready, and how it tells a service manager that it is.

use std::fs::{self, File};
use std::io::Write;
#[cfg(target_os = "linux")]
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Command;

use crate::config_files::Folder;
use crate::support::{PATIENCE, Process, eventually};

const LISTEN: [&str; 4] = ["--port", "0", "--unixsocket", "socket"];

/// Starts a server that reads `pipe` in the folder, and returns once it is waiting for what the pipe brings.
fn held_up(folder: &Folder, arguments: &[&str]) -> (Process, File) {
    assert!(Command::new("mkfifo").arg(folder.path("pipe")).status().unwrap().success());
    let process = Process::of(folder.larder(&[arguments, &LISTEN].concat()));
    (process, File::options().write(true).open(folder.path("pipe")).unwrap())
}

#[test]
fn a_hangup_during_start_up_does_no_harm() {
    let folder = Folder::with("f", "");
    let (mut process, mut pipe) = held_up(&folder, &["pipe", "--data-dir", "d"]);
    process.signal("HUP");
    pipe.write_all(b"maxclients 5\n").unwrap();
    drop(pipe);
    assert!(process.logs("listening on"));
    assert!(process.stop("TERM").0.success());
}

#[test]
fn a_signal_to_stop_ends_start_up_cleanly() {
    for signal in ["TERM", "INT"] {
        let folder = Folder::with("f", "");
        let (mut process, _pipe) = held_up(&folder, &["pipe"]);
        // Only a handler gives an exit code, and the first process of a container gets no signal that it has none for.
        assert_eq!(process.stop(signal).0.code(), Some(0));
        assert!(!fs::exists(folder.path("socket")).unwrap());
    }
}

#[test]
fn a_service_manager_hears_of_readiness_at_any_kind_of_socket() {
    let folder = Folder::with("f", "");
    let path = folder.path("manager");
    let mut addresses = vec![(path.clone(), SocketAddr::from_pathname(&path))];
    #[cfg(target_os = "linux")]
    addresses.push((format!("@{path}"), SocketAddr::from_abstract_name(&path)));
    for (name, address) in addresses {
        let manager = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        manager.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut command = folder.larder(&LISTEN);
        command.env("NOTIFY_SOCKET", name);
        let (_process, mut message) = (Process::of(command), [0; 64]);
        let length = eventually(|| manager.recv(&mut message).map_err(|error| error.to_string()));
        assert_eq!(&message[..length], b"READY=1\n");
    }
}
