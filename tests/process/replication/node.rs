//! A server that can be restarted with the same flags and data directory, and checks on a primary and its replica.

use std::ops::Deref;

use super::contents::{assert_same, contents};
use super::{RespClient, encode};
use crate::directory::Directory;
use crate::support::{Connection, Server, eventually};

pub const MEMORY: usize = 56 << 20;
/// Stands in the flags for a new data directory.
pub const DISK: &str = "DISK";

/// A replica that has diverged is repaired by a full sync, so only the log would show it.
const NEVER_LOGGED: [&str; 2] = ["panicked", "fails here"];

pub struct Node {
    pub server: Server,
    pub flags: String,
    pub directory: Directory,
}

impl Deref for Node {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl Node {
    pub fn start(flags: &str) -> Node {
        let directory = Directory::new();
        let flags = flags.replace(DISK, &format!("--data-dir {}", directory.path.display()));
        let flags = format!("--maxmemory {MEMORY} --threads 2 {flags}");
        Node { server: Server::start(&flags), flags, directory }
    }

    pub fn replica_of(port: u16, flags: &str) -> Node {
        Node::start(&format!("--replicaof 127.0.0.1 {port} {flags}"))
    }

    /// A primary and a replica that has synced with it.
    pub fn pair(primary_flags: &str, replica_flags: &str) -> (Node, Node) {
        let primary = Node::start(primary_flags);
        let replica = Node::replica_of(primary.port, replica_flags);
        replica.await_sync(&primary);
        (primary, replica)
    }

    pub fn kill(&mut self) {
        let (_, log) = self.server.process.kill();
        assert!(!log.iter().any(|line| NEVER_LOGGED.iter().any(|text| line.contains(text))), "{log:#?}");
    }

    /// Starts the server again, on new ports. It is killed first if it is running.
    pub fn restart(&mut self) {
        self.kill();
        self.server = Server::start(&self.flags);
    }

    pub fn ask(&self, command: &str) -> String {
        self.resp().ask(command)
    }

    #[track_caller]
    pub fn ok(&self, command: &str) {
        assert_eq!(self.ask(command), "+OK");
    }

    pub fn follow(&self, port: u16) {
        self.ok(&format!("REPLICAOF 127.0.0.1 {port}"));
    }

    pub fn info(&self, field: &str) -> usize {
        self.resp().info(field)
    }

    /// Waits until the replication section of `INFO` contains `text`.
    #[track_caller]
    pub fn await_status(&self, text: &str) {
        let mut client = self.resp();
        eventually(|| Some(client.ask("INFO replication")).filter(|it| !it.contains(text)).map_or(Ok(()), Err));
    }

    /// Waits until this replica has all that `primary` has now.
    #[track_caller]
    pub fn await_sync(&self, primary: &Node) {
        let place = |client: &mut Connection| client.info_fields::<String, 2>(["master_replid", "master_repl_offset"]);
        let (mut replica, mut primary) = (self.resp(), primary.resp());
        eventually(|| {
            let (wanted, status) = (place(&mut primary), replica.ask("INFO replication"));
            let is_synced = status.contains("master_link_status:up") && place(&mut replica) == wanted;
            is_synced.then_some(()).ok_or(format!("it has not reached {wanted:?}: {status}"))
        });
    }

    /// Waits for the sync, and compares all keys. None may expire meanwhile.
    #[track_caller]
    pub fn assert_copy_of(&self, primary: &Node) {
        self.await_sync(primary);
        assert_same(&contents(&mut primary.resp()), &contents(&mut self.resp()), &self.flags);
    }

    /// Sets `count` keys whose names start with `prefix` to values of `len` bytes, in database 0.
    pub fn fill(&self, prefix: &str, count: usize, len: usize) {
        let (mut client, keys) = (self.resp(), Vec::from_iter(0..count));
        for keys in keys.chunks(100) {
            let set = |key| encode(&["SET", &format!("{prefix}{key}"), &format!("{key:08}").repeat(len / 8)]);
            let requests = Vec::from_iter(keys.iter().map(set)).concat();
            assert_eq!(client.exchange(&requests, keys.len()).unwrap().text(), "OK");
        }
    }

    /// The total size of the files in the data directory whose names start with `prefix`.
    pub fn file_bytes(&self, prefix: &str) -> u64 {
        let files = std::fs::read_dir(&self.directory.path).unwrap().flatten();
        let named = files.filter(|file| file.file_name().to_string_lossy().starts_with(prefix));
        named.filter_map(|file| file.metadata().ok()).map(|metadata| metadata.len()).sum()
    }
}

#[track_caller]
pub fn await_reply(client: &mut Connection, command: &str, start: &str) {
    eventually(|| Some(client.ask(command)).filter(|reply| !reply.starts_with(start)).map_or(Ok(()), Err));
}

/// The time in milliseconds, as deadlines count it.
pub fn now() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64
}

pub fn await_time(millis: u64) {
    eventually(|| (now() > millis).then_some(()).ok_or("the clock stands still".into()));
}
