//! Fetches the listed keys in batches, and passes each value on to the target as it arrives.

use std::time::Instant;

use super::connection::Connection;
use super::counts::{Counts, Outcome};
use super::key_list::KeyList;
use crate::protocol::{MAX_RELATIVE_SECONDS, MetaKey};
use crate::tools::offline::progress_bar;

/// A batch of requests must fit in the socket's buffers, since its replies are not read until all of it is written.
const BATCH_BYTES: usize = 16 << 10;

/// Asks for the value, the flags, the time to live and the CAS token. With `u` this is no use of the item.
const FETCH_FLAGS: &[u8] = b" v f t c u\r\n";

/// The line that comes before a value.
struct Hit {
    len: usize,
    flags: u32,
    /// -1 if the item never expires.
    seconds_left: i64,
    cas: u64,
    is_stale: bool,
    /// Whether another client has been told to recompute the item, or this one.
    is_claimed: bool,
    has_won: bool,
}

impl Hit {
    fn parse(line: &str) -> Option<Hit> {
        let words: Vec<_> = line.strip_prefix("VA ")?.split(' ').collect();
        let field = |letter| words.iter().find_map(|word| word.strip_prefix(letter));
        Some(Hit {
            len: words[0].parse().ok()?,
            flags: field('f')?.parse().ok()?,
            seconds_left: field('t')?.parse().ok()?,
            cas: field('c')?.parse().ok()?,
            is_stale: words.contains(&"X"),
            is_claimed: words.contains(&"Z"),
            has_won: words.contains(&"W"),
        })
    }
}

pub struct Transfer<'a> {
    source: &'a mut Connection,
    target: &'a mut Connection,
    overwrites: bool,
    max_value: u64,
    /// The target's Unix time, and when it was read.
    target_time: (u64, Instant),
    /// How many stores the target has not answered yet.
    unconfirmed: usize,
    counts: &'a mut Counts,
}

impl<'a> Transfer<'a> {
    pub fn new(
        (source, target): (&'a mut Connection, &'a mut Connection),
        overwrites: bool,
        counts: &'a mut Counts,
    ) -> Result<Transfer<'a>, String> {
        let max_value = target.stat("stats settings", "item_size_max")?;
        let target_time = (target.stat("stats", "time")?, Instant::now());
        Ok(Transfer { source, target, overwrites, max_value, target_time, unconfirmed: 0, counts })
    }

    pub fn run(mut self, keys: &mut KeyList) -> Result<(), String> {
        let outcome = self.copy_batches(keys);
        // After a failure too, so that the counts include all that the target has stored.
        let confirmed = self.confirm_stores();
        outcome.and(confirmed)
    }

    fn copy_batches(&mut self, keys: &mut KeyList) -> Result<(), String> {
        let progress = progress_bar(keys.len()).with_prefix("Copying ");
        loop {
            let batch = self.request_batch(keys)?;
            if batch.is_empty() {
                return Ok(());
            }
            // The source works on this batch while the target finishes the last.
            let confirmed = self.confirm_stores();
            let mut elections = Vec::new();
            let relayed = batch.iter().try_for_each(|key| self.relay(key, confirmed.is_ok(), &mut elections));
            confirmed.and(relayed).and_then(|()| self.target.flush()).and(self.decline(&elections))?;
            progress.set_position(self.counts.done());
        }
    }

    /// Returns the keys that it asked for, as meta commands name them.
    fn request_batch(&mut self, keys: &mut KeyList) -> Result<Vec<MetaKey<'static>>, String> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some(key) = keys.next_key()?
        {
            let Some(MetaKey { word, flag }) = MetaKey::of(&key) else {
                self.counts.add(Outcome::Unreadable);
                continue;
            };
            let request = [b"mg ", &*word, flag, FETCH_FLAGS];
            self.source.write(&request)?;
            bytes += request.iter().map(|part| part.len()).sum::<usize>();
            batch.push(MetaKey { word: word.into_owned().into(), flag });
        }
        self.source.flush().map(|()| batch)
    }

    /// Reads the source's reply for one key, and stores the item if the target `is_accepting`.
    fn relay(&mut self, key: &MetaKey, is_accepting: bool, elections: &mut Vec<Vec<u8>>) -> Result<(), String> {
        let line = self.source.read_line()?;
        let Some(hit) = Hit::parse(&line) else {
            self.counts.add(match &*line {
                "EN" => Outcome::Gone,
                // An older memcached has no base64 keys.
                _ if line.starts_with("CLIENT_ERROR") && !key.flag.is_empty() => Outcome::Unreadable,
                _ => return Err(self.source.unexpected(&line)),
            });
            return Ok(());
        };
        if hit.has_won {
            elections.push([b"md ", &*key.word, key.flag, format!(" I C{}\r\n", hit.cas).as_bytes()].concat());
        }
        let omission = self.reason_to_omit(&hit);
        if omission.is_some() || !is_accepting {
            omission.inspect(|&outcome| self.counts.add(outcome));
            return self.source.read_value(hit.len, |_| Ok(()));
        }
        let (len, mode) = (format!(" {}", hit.len), if self.overwrites { 'S' } else { 'N' });
        let flags = format!(" F{} T{} M{mode}\r\n", hit.flags, self.exptime(hit.seconds_left));
        self.target.write(&[b"ms ", &key.word, len.as_bytes(), key.flag, flags.as_bytes()])?;
        self.source.read_value(hit.len, |piece| self.target.write(&[piece]))?;
        self.target.write(&[b"\r\n"])?;
        self.unconfirmed += 1;
        Ok(())
    }

    fn reason_to_omit(&self, hit: &Hit) -> Option<Outcome> {
        if hit.seconds_left == 0 || hit.seconds_left < -1 {
            Some(Outcome::Gone)
        } else if hit.is_stale || hit.is_claimed && hit.len == 0 {
            // The marks cannot be copied, and without them the value would pass for a good one.
            Some(Outcome::Stale)
        } else {
            (hit.len as u64 > self.max_value).then_some(Outcome::TooLarge)
        }
    }

    /// A long time to live has to be given as a Unix time, by the target's clock.
    fn exptime(&self, seconds_left: i64) -> u64 {
        let (time, read_at) = self.target_time;
        match seconds_left {
            ..=MAX_RELATIVE_SECONDS => seconds_left.max(0) as u64,
            _ => time + read_at.elapsed().as_secs() + seconds_left as u64,
        }
    }

    /// The first client to fetch a stale item is elected to recompute it. Marking the item stale again passes that on.
    fn decline(&mut self, elections: &[Vec<u8>]) -> Result<(), String> {
        elections.iter().try_for_each(|request| self.source.write(&[request]))?;
        self.source.flush()?;
        elections.iter().try_for_each(|_| self.source.read_line().map(drop))
    }

    /// Reads all outstanding replies of the target, and fails if it has refused a store for a cause that will last.
    fn confirm_stores(&mut self) -> Result<(), String> {
        let (unconfirmed, mut refusal) = (std::mem::take(&mut self.unconfirmed), None);
        self.target.flush()?;
        for _ in 0..unconfirmed {
            let line = self.target.read_line()?;
            self.counts.add(match &*line {
                "HD" => Outcome::Copied,
                "NS" => Outcome::Present,
                "SERVER_ERROR object too large for cache" => Outcome::TooLarge,
                _ => {
                    refusal.get_or_insert_with(|| self.target.unexpected(&line));
                    Outcome::Refused
                }
            });
        }
        refusal.map_or(Ok(()), Err)
    }
}
