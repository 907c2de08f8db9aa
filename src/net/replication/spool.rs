//! A full sync in a file of the data directory. A replica gives up its old data only once all of the new has arrived
//! there and has been checked. If it is killed while it loads the file, it loads it again when it starts.
//!
//! The file is a line with the sync's place in the stream, and then the bytes that the primary sent.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::disk::create_private_file;
use crate::history::History;
use crate::sys::files::sync_name;

const NAME: &str = "full-sync";

pub struct Spool {
    file: File,
    /// `None` once the file has been unlinked.
    path: Option<PathBuf>,
    /// Whether the file outlives this process, because the old data is gone.
    is_kept: bool,
    start: u64,
    position: u64,
    end: u64,
}

impl Spool {
    pub fn create(directory: &Path, history: History) -> io::Result<Spool> {
        let (path, line) = (directory.join(NAME), history.encode() + "\n");
        Spool::remove_leftover(directory);
        let (file, start) = (create_private_file(&path)?, line.len() as u64);
        let mut spool = Spool { file, path: Some(path), is_kept: false, start, position: start, end: start };
        spool.file.write_all(line.as_bytes()).map(|()| spool)
    }

    /// Opens the file that an earlier process left, if there is one.
    pub fn open(directory: &Path) -> Option<(Spool, History)> {
        let (path, mut line) = (directory.join(NAME), String::new());
        let file = File::open(&path).ok()?;
        let start = BufReader::new(io::Read::take(&file, 1024)).read_line(&mut line).ok()? as u64;
        let (history, end) = (History::decode(line.trim_end())?, file.metadata().ok()?.len());
        Some((Spool { file, path: Some(path), is_kept: true, start, position: start, end }, history))
    }

    pub fn remove_leftover(directory: &Path) {
        fs::remove_file(directory.join(NAME)).ok();
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.end).map(|()| self.end += bytes.len() as u64)
    }

    /// Returns 0 if all that was appended has been read.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = buffer.len().min((self.end - self.position).try_into().unwrap_or(usize::MAX));
        self.file.read_exact_at(&mut buffer[..len], self.position)?;
        self.position += len as u64;
        Ok(len)
    }

    /// Makes the file safe from a power cut, and has reading start again.
    pub fn keep_and_rewind(&mut self) -> io::Result<()> {
        self.file.sync_data()?;
        self.path.iter().try_for_each(|path| sync_name(path))?;
        (self.is_kept, self.position) = (true, self.start);
        Ok(())
    }

    /// Removes the file's name. What has not been read yet stays readable.
    pub fn unlink(&mut self) {
        self.path.take().inspect(|path| drop(fs::remove_file(path)));
    }

    pub fn is_unlinked(&self) -> bool {
        self.path.is_none()
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        if !self.is_kept {
            self.unlink();
        }
    }
}
