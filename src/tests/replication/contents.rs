//! Reads all of a server's keys, to compare them with another's. `tests/process/replication/` shares this file.

use std::collections::BTreeMap;

use super::{Reply, RespClient, encode};

/// These fields of `XINFO STREAM` depend on how a stream is stored, or on reads that change nothing else.
const LOCAL_FIELDS: [&str; 5] = ["radix-tree-keys", "radix-tree-nodes", "seen-time", "active-time", "iids-duplicates"];

/// The type, the deadline and the value of each key, by its database and name.
pub type Contents = BTreeMap<(u8, String), [Reply; 3]>;

pub fn elements(reply: Reply) -> Vec<Reply> {
    let Reply::Array(elements) = reply else { panic!("{reply:?} is no array") };
    elements
}

fn transact(client: &mut impl RespClient, commands: impl Iterator<Item = String>) -> Vec<Reply> {
    let lines = Vec::from_iter(["MULTI".into()].into_iter().chain(commands).chain(["EXEC".into()]));
    let bytes = Vec::from_iter(lines.iter().flat_map(|line| encode(&Vec::from_iter(line.split(' ')))));
    elements(client.exchange(&bytes, lines.len()).expect("a reply"))
}

/// The keys of databases 0 to 2, and any libraries as if they were a key. It leaves database 0 selected.
pub fn contents(client: &mut impl RespClient) -> Contents {
    let (mut contents, libraries) = (Contents::new(), client.run("FUNCTION LIST WITHCODE"));
    if libraries != Reply::Array(Vec::new()) {
        contents
            .insert((u8::MAX, "libraries".into()), [Reply::Line("+code".into()), Reply::Line(":-1".into()), libraries]);
    }
    for database in [2, 1, 0] {
        client.run(&format!("SELECT {database}"));
        let keys = Vec::from_iter(elements(client.run("KEYS *")).iter().map(Reply::text));
        for keys in keys.chunks(16) {
            let kinds = transact(client, keys.iter().map(|key| format!("TYPE {key}")));
            let deadlines = transact(client, keys.iter().map(|key| format!("PEXPIRETIME {key}")));
            let values = transact(client, keys.iter().zip(&kinds).map(|(key, kind)| query(key, &kind.text())));
            for (((key, kind), deadline), mut value) in keys.iter().zip(kinds).zip(deadlines).zip(values) {
                normalize(&mut value, &kind.text());
                if kind.text() == "hash" {
                    value = with_deadlines(client, key, elements(value));
                }
                assert!(contents.insert((database, key.clone()), [kind, deadline, value]).is_none(), "{key} is twice");
            }
        }
    }
    contents
}

/// Puts each field's deadline after its name and value.
fn with_deadlines(client: &mut impl RespClient, key: &str, pairs: Vec<Reply>) -> Reply {
    let fields = Vec::from_iter(pairs.iter().step_by(2).map(Reply::text));
    let deadlines = elements(client.run(&format!("HPEXPIRETIME {key} FIELDS {} {}", fields.len(), fields.join(" "))));
    Reply::Array(pairs.chunks(2).zip(deadlines).flat_map(|(pair, deadline)| [pair, &[deadline]].concat()).collect())
}

fn query(key: &str, kind: &str) -> String {
    match kind {
        "list" => format!("LRANGE {key} 0 -1"),
        "zset" => format!("ZRANGE {key} 0 -1 WITHSCORES"),
        "set" => format!("SMEMBERS {key}"),
        "hash" => format!("HGETALL {key}"),
        "stream" => format!("XINFO STREAM {key} FULL COUNT 0"),
        _ => format!("GET {key}"),
    }
}

fn normalize(value: &mut Reply, kind: &str) {
    let Reply::Array(elements) = value else { return };
    match kind {
        "set" => elements.sort_unstable(),
        "hash" => elements.as_chunks_mut::<2>().0.sort_unstable(),
        "stream" => {
            let is_local = |it: &Reply| matches!(it, Reply::Bulk(_)) && LOCAL_FIELDS.contains(&&*it.text());
            while let Some(at) = elements.iter().position(is_local) {
                elements.drain(at..at + 2);
            }
            elements.iter_mut().for_each(|element| normalize(element, kind));
        }
        _ => {}
    }
}

/// Names the first key that differs, and shows the place where it does.
#[track_caller]
pub fn assert_same(original: &Contents, copy: &Contents, context: &str) {
    let Some(name) = original.keys().chain(copy.keys()).find(|name| original.get(name) != copy.get(name)) else {
        return;
    };
    let [one, other] = [original, copy].map(|contents| {
        contents.get(name).map_or("absent".into(), |parts| parts.each_ref().map(Reply::text).join(" ").into_bytes())
    });
    let start = one.iter().zip(&other).take_while(|(one, other)| one == other).count().saturating_sub(150);
    let show = |text: &[u8]| {
        let [head, part] = [(0, 30), (start, 300)].map(|(at, len)| text[at..text.len().min(at + len)].escape_ascii());
        format!("{head} ({} bytes), from {start}: {part}", text.len())
    };
    panic!("{context}: {name:?} differs\noriginal: {}\n    copy: {}", show(&one), show(&other));
}
