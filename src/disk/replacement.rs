//! Writes a file that replaces the whole log, for a repair. It has a temporary name until it is complete.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use super::directory::{chown_to_directory_owner, create_private_file};
use super::entry::{self, Action, Extent, Head, Mark, Position};
use super::files::file_name;
use super::header::{HEADER, Header};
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
    /// Once the new file is published, every file before `start` counts as a leftover.
    pub fn create(directory: &Path, start: Position, salt: u64, now: Time) -> io::Result<ReplacementLog> {
        let path = directory.join(NAME);
        // A crash during an earlier repair may have left the temporary file behind.
        fs::remove_file(&path).ok();
        let file = create_private_file(&path)?;
        let mut new_log = ReplacementLog { path, out: BufWriter::new(file), salt, start, end: start + HEADER as u64 };
        chown_to_directory_owner(directory, NAME);
        new_log.out.write_all(&Header { salt, log_start: start, created: now }.encode(start))?;
        Ok(new_log)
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

    /// Renames the file so that it becomes the log. The caller must sync the directory.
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
        // Removing the temporary name fails harmlessly if the file was published.
        fs::remove_file(&self.path).ok();
    }
}
