//! Lists the items, for `lru_crawler metadump`, `lru_crawler mgdump` and `stats cachedump`.
//!
//! A list is a scan, of which one step is taken each time that the last piece has been sent. So it holds no lock and
//! little memory, however slowly it is read.

use super::keys::{MetaKey, is_one_word};
use crate::error::Result;
use crate::instance::Context;
use crate::keyspace::{CasToken, ScannedKey, is_memcached_item};
use crate::memory::Buffer;
use crate::quoting::PercentEncoded;
use crate::time::{Deadline, Time};

/// Larder has no slab classes, and shows every item as being in this one.
pub const ONLY_CLASS: u32 = 1;

/// memcached's classes have numbers below this.
pub const CLASS_LIMIT: u32 = 64;

const KEYS_PER_PIECE: usize = 128;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Metadump,
    Mgdump,
    Cachedump,
}

#[derive(Clone, Copy)]
pub struct KeyDump {
    format: Format,
    cursor: u64,
    lines_left: usize,
}

impl KeyDump {
    pub fn new(format: Format, max_lines: usize) -> KeyDump {
        KeyDump { format, cursor: 0, lines_left: max_lines }
    }

    /// Writes the next piece, and returns the rest of the dump unless that was the last.
    pub fn write_piece(mut self, context: &mut Context) -> Result<Option<KeyDump>> {
        let (out, now) = (&mut *context.out, context.txn.now());
        if self.lines_left > 0 {
            self.cursor = context.txn.scan_in_detail(self.cursor, KEYS_PER_PIECE, |item| {
                if self.lines_left > 0 && is_memcached_item(item.key, item.kind) {
                    self.lines_left -= usize::from(self.format.write_line(out, item, now)?);
                }
                Ok(())
            })?;
        }
        if self.cursor != 0 && self.lines_left > 0 {
            return Ok(Some(self));
        }
        out.push(if self.format == Format::Mgdump { b"EN\r\n" } else { b"END\r\n" }).map(|()| None)
    }
}

impl Format {
    /// Returns false for a key that the format cannot hold.
    fn write_line(self, out: &mut Buffer, item: &ScannedKey, now: Time) -> Result<bool> {
        let expires = item.deadline.map(|Deadline(millis)| millis.div_ceil(1000));
        match self {
            Format::Metadump => {
                let (key, expires) = (PercentEncoded(item.key), expires.map_or(-1, |seconds| seconds as i64));
                let used = item.usage.map_or(0, |usage| now.seconds().saturating_sub(usage.idle_seconds(now)));
                let fetched = if item.usage.is_some_and(|usage| usage.fetched) { "yes" } else { "no" };
                let (cas, size) = (item.token.map_or(0, CasToken::get), item.size);
                let line = format!(
                    "key={key} exp={expires} la={used} cas={cas} fetch={fetched} cls={ONLY_CLASS} size={size}\n"
                );
                out.push(line.as_bytes())?;
            }
            Format::Mgdump => {
                let Some(MetaKey { word, flag }) = MetaKey::of(item.key) else { return Ok(false) };
                out.push_all([b"mg ", &word, flag, b"\r\n"])?;
            }
            Format::Cachedump if is_one_word(item.key) => {
                let sizes = format!(" [{} b; {} s]\r\n", item.value_len, expires.unwrap_or(0));
                out.push_all([b"ITEM ", item.key, sizes.as_bytes()])?;
            }
            Format::Cachedump => return Ok(false),
        }
        Ok(true)
    }
}
