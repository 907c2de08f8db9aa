//! What a dump file says of itself before its first key.

use std::fs::{self, File};
use std::io::{self, BufReader, ErrorKind, Read};
use std::path::Path;

use crate::error::Error;
use crate::history::History;
use crate::keyspace::{HISTORY_PROPERTY, KEYS_PROPERTY};
use crate::number::decimal;
use crate::rdb::{self, FileReader, MemoryRequest, Record, Source};

/// Marks a dump that only carries the data from one process to the next.
pub const LOAD_ONCE_PROPERTY: &[u8] = b"larder-load-once";

/// Larder's properties end well before this.
const MAX_LEN: usize = 4 << 10;

#[derive(Default)]
pub struct DumpHeader {
    /// How many keys there were when the dump began. Only Larder says so.
    pub keys: Option<u64>,
    pub history: Option<History>,
    pub is_loaded_once: bool,
}

impl DumpHeader {
    /// Returns `None` if the file is missing or empty. Damage only ends the header, since loading reports it.
    pub fn of(path: &Path) -> io::Result<Option<DumpHeader>> {
        match fs::metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
            Ok(found) if !found.is_file() => Err(io::Error::other("it is not a regular file")),
            Ok(found) if found.len() == 0 => Ok(None),
            Ok(_) => {
                let mut header = DumpHeader::default();
                header.read(File::open(path)?).ok();
                Ok(Some(header))
            }
        }
    }

    pub fn is_larders(&self) -> bool {
        self.keys.is_some()
    }

    fn read(&mut self, file: File) -> rdb::Result<()> {
        let (mut start, mut on_refill, mut name) = (BufReader::new(file.take(MAX_LEN as u64)), || Ok(()), Vec::new());
        let mut refuse_memory = |_: MemoryRequest| Err(Error::ValueTooLarge);
        let mut reader = FileReader::open(Source::new(&mut start, &mut on_refill), &mut refuse_memory)?;
        while let Record::Property = reader.next(&mut name)? {
            let value = reader.property_value();
            match &name[..] {
                KEYS_PROPERTY => self.keys = decimal::parse_unsigned(value),
                HISTORY_PROPERTY => self.history = str::from_utf8(value).ok().and_then(History::decode),
                LOAD_ONCE_PROPERTY => self.is_loaded_once = true,
                _ => {}
            }
        }
        Ok(())
    }
}
