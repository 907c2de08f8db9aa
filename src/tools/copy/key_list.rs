//! Lists the source's keys into a temporary file.
//!
//! memcached may hold a lock while it waits for a dump's reader, so the whole list is read at full speed before any
//! value. `metadump` is used because it escapes every key, where `mgdump` can print a line break as it is.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::time::{Duration, Instant};
use std::{env, thread};

use super::connection::Connection;
use crate::quoting::percent_decode;
use crate::tools::offline::progress_bar;

const RETRY_INTERVAL: Duration = Duration::from_millis(250);

pub struct KeyList {
    len: u64,
    lines: io::Lines<BufReader<File>>,
}

impl KeyList {
    /// Waits up to `patience` for a source that is busy with another crawl.
    pub fn read(source: &mut Connection, patience: Duration) -> Result<KeyList, String> {
        let progress = progress_bar(source.stat("stats", "curr_items")?).with_prefix("Listing ");
        let (mut file, mut len) = (BufWriter::new(temporary_file().map_err(file_error)?), 0);
        let mut line = start_dump(source, patience)?;
        while line != "END" {
            let key = line.strip_prefix("key=").and_then(|fields| fields.split(' ').next());
            writeln!(file, "{}", key.ok_or_else(|| source.unexpected(&line))?).map_err(file_error)?;
            len += 1;
            progress.inc(1);
            line = source.read_line()?;
        }
        let mut file = file.into_inner().map_err(|error| file_error(error.into_error()))?;
        file.rewind().map_err(file_error)?;
        Ok(KeyList { len, lines: BufReader::new(file).lines() })
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn next_key(&mut self) -> Result<Option<Vec<u8>>, String> {
        let line = self.lines.next().transpose().map_err(file_error)?;
        Ok(line.map(|escaped| percent_decode(&escaped, |_| true)))
    }
}

/// Returns the first line of the dump.
fn start_dump(source: &mut Connection, patience: Duration) -> Result<String, String> {
    // Walking the hash table finds every key. The LRU lists, which are all that an older memcached can walk, change
    // meanwhile.
    let (mut classes, start, mut has_waited) = ("hash", Instant::now(), false);
    loop {
        let line = source.ask(&format!("lru_crawler metadump {classes}"))?;
        if line.starts_with("key=") || line == "END" {
            return Ok(line);
        } else if line.starts_with("BADCLASS") && classes == "hash" {
            classes = "all";
        } else if !line.starts_with("BUSY") && !line.starts_with("ERROR locked") {
            let advice = "It must allow lru_crawler metadump, which -X and -o no_lru_crawler forbid";
            return Err(format!("{}. {advice}", source.unexpected(&line)));
        } else if start.elapsed() >= patience {
            return Err(source.error("is busy with another crawl. Try again later, or give a longer --wait"));
        } else {
            if !std::mem::replace(&mut has_waited, true) {
                eprintln!("Waiting, because {}.", source.error("is busy with another crawl"));
            }
            thread::sleep(RETRY_INTERVAL);
        }
    }
}

/// The file has no name, so it goes away however the program ends.
fn temporary_file() -> io::Result<File> {
    let path = env::temp_dir().join(format!("larder-keys-{:016x}", fastrand::u64(..)));
    let file = OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
    fs::remove_file(path).map(|()| file)
}

fn file_error(error: io::Error) -> String {
    format!("cannot keep the list of keys in {}: {error}. Set TMPDIR to another folder", env::temp_dir().display())
}
