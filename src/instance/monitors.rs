//! The lines that `MONITOR` shows, for a command of any protocol.

use super::Instance;
use crate::clients::Topic;
use crate::keyspace::{Database, Transaction};

/// A line is cut at `maxmemory` divided by this.
const LINE_DIVISOR: usize = 256;

/// A command's name, followed by its arguments.
type Words<'a, 'w> = &'a mut dyn Iterator<Item = &'w [u8]>;

impl Instance {
    #[inline]
    pub fn has_monitors(&self) -> bool {
        self.keyspace.channels().has_monitors()
    }

    /// The line is sent when the request ends.
    pub fn feed_monitors(&self, txn: &mut Transaction, database: Database, source: &str, args: Words) {
        let (now, database, limit) = (self.clock.now(), database.number(), txn.limits().memory / LINE_DIVISOR);
        let mut line = format!("{}.{:06} [{database} {source}]", now.seconds(), now.0 % 1_000_000).into_bytes();
        for arg in args {
            line.extend(b" \"");
            arg.iter().take(limit.saturating_sub(line.len())).for_each(|&byte| push_escaped(&mut line, byte));
            line.push(b'"');
            if line.len() > limit {
                line.truncate(limit);
                line.extend(b"...");
                break;
            }
        }
        txn.publish_or_disconnect(Topic::Monitor, b"", &line);
    }
}

fn push_escaped(line: &mut Vec<u8>, byte: u8) {
    match byte {
        b'\'' => line.push(byte),
        7 => line.extend(b"\\a"),
        8 => line.extend(b"\\b"),
        _ => line.extend(byte.escape_ascii()),
    }
}
