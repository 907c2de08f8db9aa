//! Fuzzes both directions of a replication link. Whatever a primary sends, its replica applies the same commands
//! however the bytes are split, keeps exactly those in its backlog, and never waits for anything.

use std::cell::Cell;
use std::sync::Arc;

use super::commands;
use super::server::Server;
use crate::clients::{ConnectionInfo, Dialect};
use crate::command_buffer;
use crate::config::DumpTarget;
use crate::history::{History, Offset, ReplicationId};
use crate::keyspace::{BacklogReader, SnapshotUse, Transaction};
use crate::protocol::replication::{Ack, Applier, take_acks};

/// No other thread holds a lock here, so a command that is tried this often waits for something that never comes.
const MAX_TRIES: usize = 100;
const MAX_SEED: usize = 30_000;

/// The streams that the seeds of `commands` make, and commands that only other primaries send, or none should.
pub fn seeds() -> Vec<Vec<u8>> {
    let unusual = [
        "SELECT 3;MULTI;SET k v;PING;EXEC;REPLCONF GETACK *;SORT l STORE k;SPUBLISH c m;EVAL return(1) 0",
        "BLPOP l 0;BZPOPMIN z 0;BLMOVE l k LEFT LEFT 0",
        "XGROUP CREATE x g 0 MKSTREAM;XREADGROUP GROUP g c BLOCK 0 STREAMS x >",
    ];
    let encode = |lines: &str| {
        let mut out = Vec::new();
        for line in lines.split(';') {
            command_buffer::encode(&mut out, &Vec::from_iter(line.split(' ').map(str::as_bytes)));
        }
        out
    };
    let recorded = commands::seeds().into_iter().filter(|lines| !lines.starts_with(b"@disk")).map(|it| stream_of(&it));
    let others = unusual.map(encode).into_iter().chain([Ack { applied: 7, on_disk: Some(5) }.encode()]);
    recorded.filter(|stream| (1..MAX_SEED).contains(&stream.len())).chain(others).collect()
}

fn stream_of(lines: &[u8]) -> Vec<u8> {
    let (server, mut stream) = (Server::new(), Vec::new());
    let snapshot = server
        .instance
        .background_executor(0)
        .begin_snapshot(SnapshotUse::Replica(DumpTarget::Redis88), &|| false)
        .unwrap();
    let History { id, offset, .. } = { snapshot }.history().expect("the backlog has been started");
    let mut reader = BacklogReader::open(server.instance.keyspace.backlog(), (id, offset), Arc::default()).unwrap();
    commands::run_lines(&server, lines);
    // Some seeds change the server's role, which ends the stream.
    reader.read(MAX_SEED, &mut stream).ok();
    stream
}

pub fn run(input: &[u8]) {
    assert_eq!(apply(input, input.len().max(1)), apply(input, 1 + input.len() / 50));
    take_acks(&mut input.to_vec(), Server::new().instance.keyspace.budget().limits()).ok();
}

/// Gives `stream` to a new replica in pieces of `len` bytes, and returns how much of it was applied.
fn apply(stream: &[u8], len: usize) -> Offset {
    let (instance, history) = (&Server::new().instance, History::new(ReplicationId::NONE, 0));
    let mut executor = instance.background_executor(0);
    let epoch = executor.run(|txn| txn.lock_all().map(|()| txn.become_replica(&instance.settings()))).unwrap();
    executor.follow_primary(epoch);
    executor.run(|txn: &mut Transaction| txn.lock_all().and_then(|()| txn.end_full_sync(history))).unwrap();
    let info = ConnectionInfo { dialect: Dialect::Resp, ..ConnectionInfo::default() };
    let (mut applier, tries) =
        (Applier::new(instance, instance.add_client(info, Arc::default()), history), Cell::new(0));
    let count_try = || {
        assert!(tries.replace(tries.get() + 1) < MAX_TRIES, "a command waits for ever");
        false
    };
    stream.chunks(len).try_for_each(|piece| applier.apply(&mut executor, piece, &count_try)).ok();
    let (backlog, mut kept) = (instance.keyspace.backlog(), Vec::new());
    assert_eq!(backlog.lineage().history(), Some(applier.history()));
    let mut reader = BacklogReader::open(backlog, (history.id, backlog.start()), Arc::default()).unwrap();
    reader.read(stream.len(), &mut kept).unwrap();
    assert!(kept == stream[backlog.start() as usize..backlog.end() as usize], "the backlog differs from the stream");
    backlog.end()
}
