//! A connection's line in `CLIENT LIST`, `CLIENT INFO` and `ACL LOG`.

use std::sync::atomic::Ordering::Relaxed;

use super::table::Table;
use crate::clients::{Client, Dialect, Labels, Topic};
use crate::time::Instant;

pub fn describe(table: &Table, client: &Client, now: Instant) -> String {
    let Labels { name, library, library_version } = client.labels.lock().clone();
    let text = |label: Box<[u8]>| String::from_utf8_lossy(&label).into_owned();
    let output = client.output_bytes.load(Relaxed) + client.push_queue.bytes();
    let last_command = table.last_run_by(client).map_or("NULL", |row| row.command.name);
    let fields = [
        ("id", client.id.to_string()),
        ("addr", client.connection.peer.clone()),
        ("laddr", client.connection.local.clone()),
        ("fd", client.connection.descriptor.to_string()),
        ("name", text(name)),
        ("age", now.since(client.connected_at).as_secs().to_string()),
        ("idle", client.idle(now).as_secs().to_string()),
        ("flags", client.status.flags()),
        ("db", client.database.load(Relaxed).to_string()),
        ("sub", client.status.subscriptions(Topic::Channel).to_string()),
        ("psub", client.status.subscriptions(Topic::Pattern).to_string()),
        ("ssub", client.status.subscriptions(Topic::Shard).to_string()),
        ("multi", client.status.queued().map_or("-1".into(), |count| count.to_string())),
        ("watch", client.status.watched_keys.load(Relaxed).to_string()),
        ("qbuf", client.input_bytes.load(Relaxed).to_string()),
        // Larder has no such buffers, but older releases of redis-py fail without these fields.
        ("qbuf-free", "0".into()),
        ("argv-mem", "0".into()),
        ("obl", "0".into()),
        ("oll", "0".into()),
        ("omem", output.to_string()),
        ("tot-mem", client.total_bytes().to_string()),
        ("cmd", last_command.into()),
        ("user", String::from_utf8_lossy(&client.login.user_name()).into_owned()),
        ("redir", client.status.redirect().to_string()),
        ("resp", client.resp_version.load(Relaxed).to_string()),
        ("lib-name", text(library)),
        ("lib-ver", text(library_version)),
        ("tot-net-in", client.totals.received.get().to_string()),
        ("tot-net-out", client.totals.sent.get().to_string()),
        ("tot-cmds", client.totals.requests.get().to_string()),
    ];
    // These two are left out unless they say something, because a library may reject a field that Redis does not have.
    let capabilities = Some(client.status.capabilities()).filter(|it| !it.is_empty()).map(|it| ("capa", it.into()));
    let protocol =
        (client.connection.dialect != Dialect::Resp).then(|| ("protocol", client.connection.dialect.name().into()));
    let fields: Vec<_> =
        fields.into_iter().chain(capabilities).chain(protocol).map(|(name, value)| format!("{name}={value}")).collect();
    fields.join(" ") + "\n"
}
