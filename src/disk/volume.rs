//! All that the log asks of a file system, so that tests can put a failing one in its place.

use std::fs::{self, DirBuilder, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, lchown};
use std::path::{Path, PathBuf};

use super::files::{file_name, log_starts};
use super::reader::IoMode;
use crate::sys::files;

pub trait Volume: Send + Sync {
    /// For messages, and for backups.
    fn path(&self) -> &Path;
    fn list(&self) -> io::Result<Vec<String>>;
    /// Fails if the file exists.
    fn create(&self, name: &str) -> io::Result<Box<dyn File>>;
    fn open(&self, name: &str) -> io::Result<Box<dyn File>>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes creations and removals durable.
    fn sync(&self) -> io::Result<()>;
}

pub trait File: Send + Sync {
    fn len(&self) -> io::Result<u64>;
    /// Without patience it fails with `WouldBlock` rather than wait for the device.
    fn read(&self, buffer: &mut [u8], offset: u64, io_mode: IoMode) -> io::Result<usize>;
    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<usize>;
    /// Sets room aside so that writing up to `end` cannot run out of it. The length stays as it is.
    fn allocate(&self, end: u64) -> io::Result<()>;
    /// Also gives up the room that was set aside.
    fn truncate(&self, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// The file whose lock other hosts see. On NFS, a lock on the directory itself holds only on the host that took it.
const LOCK_FILE: &str = "lock";

/// A real directory, which no other Larder has open.
pub struct Directory {
    path: PathBuf,
    /// It is locked too, since earlier releases look at no other lock.
    handle: fs::File,
    _lock_file: Option<fs::File>,
}

impl Directory {
    /// Creates it if need be. The error is a line for the operator.
    pub fn open(path: &Path) -> Result<Directory, String> {
        if !path.exists() {
            create_private_directory(path)
                .map_err(|error| format!("cannot create the data directory {}: {error}", path.display()))?;
        }
        Directory::lock(path, true)
    }

    /// Adds no file, since the path may be no data directory at all.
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
            give_to_owner(path, LOCK_FILE);
        }
        Ok(Directory { path: path.to_owned(), handle, _lock_file: lock_file })
    }

    /// Takes the lock file away if there is nothing else, so that a directory that was never used is left empty.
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
        // Newest first, so that a server refuses what a crash in between leaves, rather than take it for the whole.
        for name in log_starts(&other).map_err(io::Error::other)?.into_iter().rev().map(file_name) {
            fs::rename(other.path.join(&name), self.path.join(&name))?;
            give_to_owner(&self.path, &name);
            self.sync()?;
        }
        Ok(())
    }
}

/// Root may be working for the user whom the server runs as. Nobody else can give a file away, or needs to.
pub fn give_to_owner(directory: &Path, name: &str) {
    fs::metadata(directory).and_then(|owner| lchown(directory.join(name), Some(owner.uid()), None)).ok();
}

pub fn create_private_directory(path: &Path) -> io::Result<()> {
    let missing: Vec<_> =
        path.ancestors().take_while(|level| !level.as_os_str().is_empty() && !level.exists()).collect();
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    // A power cut that took any one of the new levels would take all below it.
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
        let file = OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(self.path.join(name))?;
        give_to_owner(&self.path, name);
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
