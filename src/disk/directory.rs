//! A data directory on a real file system, locked so that only one process uses it.

use std::fs::{self, DirBuilder, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, lchown};
use std::path::{Path, PathBuf};

use super::files::{file_name, log_starts};
use super::volume::{File, IoMode, Volume};
use crate::sys::files;

/// A file is locked because on NFS a lock on the directory itself is not seen by other hosts.
const LOCK_FILE: &str = "lock";

pub struct Directory {
    path: PathBuf,
    /// The directory itself is locked too, since earlier releases check only that lock.
    handle: fs::File,
    _lock_file: Option<fs::File>,
}

impl Directory {
    /// Opens and locks the directory, and creates it if it is missing. The error is a message for the operator.
    pub fn open(path: &Path) -> Result<Directory, String> {
        if !path.exists() {
            create_private_directory(path)
                .map_err(|error| format!("cannot create the data directory {}: {error}", path.display()))?;
        }
        Directory::lock(path, true)
    }

    /// Opens and locks the directory without creating a lock file, since it may not be a data directory at all.
    pub fn open_existing(path: &Path) -> Result<Directory, String> {
        Directory::lock(path, false)
    }

    fn lock(path: &Path, creates_lock_file: bool) -> Result<Directory, String> {
        let cannot = |error: io::Error| format!("cannot use the data directory {}: {error}", path.display());
        let lock = |file: fs::File| match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::Error(error)) => Err(cannot(error)),
            Err(TryLockError::WouldBlock) => Err(format!(
                "the data directory {} is in use by another larder. Stop that one, or choose another directory",
                path.display()
            )),
        };
        let handle = lock(fs::File::open(path).map_err(cannot)?)?;
        // NFS grants an exclusive lock only on a file that is open for writing.
        let lock_file =
            match OpenOptions::new().write(true).create(creates_lock_file).mode(0o600).open(path.join(LOCK_FILE)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound && !creates_lock_file => None,
                opened => Some(lock(opened.map_err(cannot)?)?),
            };
        if creates_lock_file {
            chown_to_directory_owner(path, LOCK_FILE);
        }
        Ok(Directory { path: path.to_owned(), handle, _lock_file: lock_file })
    }

    /// Removes the lock file if it is the only file, so that a directory that was never used is left empty.
    pub fn remove_unused_lock(self) {
        if self.list().is_ok_and(|names| names == [LOCK_FILE]) {
            self.remove(LOCK_FILE).ok();
        }
    }

    pub fn has_log(&self) -> Result<bool, String> {
        Ok(!log_starts(self)?.is_empty())
    }

    /// Moves the log of the directory `other` into this one, which has none.
    pub fn take_log_of(&self, other: &Path) -> io::Result<()> {
        let other = Directory::open_existing(other).map_err(io::Error::other)?;
        // Move the newest file first: after a crash, a server then sees that the log's start is missing and refuses it.
        for name in log_starts(&other).map_err(io::Error::other)?.into_iter().rev().map(file_name) {
            fs::rename(other.path.join(&name), self.path.join(&name))?;
            chown_to_directory_owner(&self.path, &name);
            self.sync()?;
        }
        Ok(())
    }
}

/// Keeps a file that root creates usable by the server's user. For other users it fails, and is not needed.
pub fn chown_to_directory_owner(directory: &Path, name: &str) {
    fs::metadata(directory).and_then(|owner| lchown(directory.join(name), Some(owner.uid()), None)).ok();
}

pub fn create_private_file(path: &Path) -> io::Result<fs::File> {
    OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(path)
}

pub fn create_private_directory(path: &Path) -> io::Result<()> {
    let missing: Vec<_> =
        path.ancestors().take_while(|level| !level.as_os_str().is_empty() && !level.exists()).collect();
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    // Sync each new level of the path, since a power cut that loses one loses everything below it.
    missing.into_iter().try_for_each(files::sync_name)
}

impl Volume for Directory {
    fn path(&self) -> &Path {
        &self.path
    }

    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        let file = create_private_file(&self.path.join(name))?;
        chown_to_directory_owner(&self.path, name);
        Ok(Box::new(file))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(OpenOptions::new().read(true).write(true).open(self.path.join(name))?))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        files::sync_directory(&self.handle)
    }
}

impl File for fs::File {
    fn len(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read(&self, buffer: &mut [u8], offset: u64, io_mode: IoMode) -> io::Result<usize> {
        match io_mode {
            IoMode::Wait => self.read_at(buffer, offset),
            IoMode::CachedOnly => files::read_if_cached(self, buffer, offset),
        }
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.write_at(bytes, offset)
    }

    fn allocate(&self, end: u64) -> io::Result<()> {
        files::allocate(self, File::len(self)?..end)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
