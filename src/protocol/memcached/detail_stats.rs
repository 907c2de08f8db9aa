//! The statistics that have lines for each of many things: `stats conns` and `stats detail`.

use std::sync::atomic::Ordering::Relaxed;

use super::keys::is_one_word;
use crate::clients::{Client, Topic};
use crate::error::Result;
use crate::instance::{Context, Instance};
use crate::memory::Buffer;
use crate::quoting::PercentEncoded;
use crate::stats::PrefixCounts;

/// Writes one statistic's name and value, in the connection's protocol.
pub type WriteStat<'a> = &'a dyn Fn(&mut Buffer, &str, &[u8]) -> Result<()>;

/// The listeners and connections of all protocols, as `curr_connections` counts them.
pub fn connections(context: &mut Context, write: WriteStat) -> Result<()> {
    let (instance, now) = (context.instance, context.txn.instant());
    let mut write = |descriptor: i32, fields: &[(&str, &str)]| {
        fields
            .iter()
            .try_for_each(|(name, value)| write(context.out, &format!("{descriptor}:{name}"), value.as_bytes()))
    };
    for listener in instance.clients.listeners.get().into_iter().flatten() {
        write(listener.descriptor, &[("addr", &address(&listener.local)), ("state", "conn_listening")])?;
    }
    for client in instance.clients.all() {
        let (info, idle) = (&client.connection, client.idle(now).as_secs().to_string());
        let state = if client.id == context.client.id { "conn_parse_cmd" } else { state(&client) };
        let (peer, local) = (address(&info.peer), address(&info.local));
        let fields = [("addr", &*peer), ("listen_addr", &local), ("state", state), ("secs_since_last_cmd", &idle)];
        write(info.descriptor, &fields)?;
    }
    Ok(())
}

/// The end of a Unix socket is named by its path and the port 0.
fn address(end: &str) -> String {
    match end.strip_suffix(":0") {
        Some(path) => format!("unix:{}", path.replace(char::is_control, "?")),
        None => format!("{}:{end}", if end.starts_with('[') { "tcp6" } else { "tcp" }),
    }
}

fn state(client: &Client) -> &'static str {
    if client.status.subscriptions(Topic::Monitor) > 0 {
        "conn_watch"
    } else if client.output_bytes.load(Relaxed) > 0 {
        "conn_mwrite"
    } else if client.input_bytes.load(Relaxed) > 0 {
        "conn_nread"
    } else {
        "conn_waiting"
    }
}

/// Passes the reply to `stats detail dump` to `write`, in pieces.
pub fn prefixes(instance: &Instance, mut write: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    instance.keyspace.prefix_stats.try_for_each(|prefix, PrefixCounts { gets, hits, sets, deletes }| {
        write(b"PREFIX ")?;
        if is_one_word(prefix) { write(prefix) } else { write(PercentEncoded(prefix).to_string().as_bytes()) }?;
        write(format!(" get {gets} hit {hits} set {sets} del {deletes}\r\n").as_bytes())
    })?;
    write(b"END\r\n")
}
