//! A log file that is written in one go, under a name that no server looks at, and then takes effect whole.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::entry::{self, Action, Extent, Head, Mark};
use super::files::{HEADER, Header, Position, file_name};
use super::volume::give_to_owner;
use crate::time::Time;

const NAME: &str = "draft";

pub struct ReplacementLog {
    path: PathBuf,
    out: BufWriter<File>,
    salt: u64,
    start: Position,
    end: Position,
}

impl ReplacementLog {
    /// The file will be the whole log: it makes every file before `start` a leftover.
    pub fn create(directory: &Path, start: Position, salt: u64, now: Time) -> io::Result<ReplacementLog> {
        let path = directory.join(NAME);
        // A crash may have left one.
        fs::remove_file(&path).ok();
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path)?;
        let mut draft = ReplacementLog { path, out: BufWriter::new(file), salt, start, end: start + HEADER as u64 };
        give_to_owner(directory, NAME);
        draft.out.write_all(&Header { salt, log_start: start, created: now }.encode(start))?;
        Ok(draft)
    }

    /// Appends an entry as a record of its own.
    pub fn append(&mut self, head: &Head, body: &[u8]) -> io::Result<Extent> {
        let (position, mut bytes) = (self.end, Vec::new());
        let mut extent =
            Extent { position, head_len: 0, body_len: body.len(), opens_record: true, closes_record: true };
        entry::encode(head, &mut extent, self.salt ^ position, &mut bytes);
        self.out.write_all(&bytes)?;
        if !body.is_empty() {
            self.out.write_all(body)?;
            self.out.write_all(&entry::checksum(body, self.salt ^ extent.body()))?;
        }
        self.end = extent.end();
        Ok(extent)
    }

    /// Gives the file its real name. The caller syncs the directory.
    pub fn publish(mut self) -> io::Result<()> {
        self.append(&Head::of(Action::Mark), &Mark { synced: self.end, start: self.start }.encode())?;
        self.out.flush()?;
        // Sync before the rename, or a power cut can leave the new name on an empty file.
        self.out.get_ref().sync_all()?;
        fs::rename(&self.path, self.path.with_file_name(file_name(self.start)))
    }
}

impl Drop for ReplacementLog {
    fn drop(&mut self) {
        // It is gone already if it was published.
        fs::remove_file(&self.path).ok();
    }
}
