//! The file system operations that the log uses, as traits so that tests can substitute a disk that fails.

use std::io;
use std::path::Path;

#[derive(Clone, Copy, PartialEq)]
pub enum IoMode {
    /// Read only from the page cache, and fail with `WouldBlock` rather than wait for the device.
    CachedOnly,
    Wait,
}

pub trait Volume: Send + Sync {
    /// The directory's path, for messages and backups.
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
    fn read(&self, buffer: &mut [u8], offset: u64, io_mode: IoMode) -> io::Result<usize>;
    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<usize>;
    /// Preallocates space so that writing up to `end` cannot run out of it. The file's length does not change.
    fn allocate(&self, end: u64) -> io::Result<()>;
    /// Also releases the preallocated space.
    fn truncate(&self, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

pub fn write_all(file: &dyn File, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.write(bytes, offset) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => (bytes, offset) = (&bytes[written..], offset + written as u64),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
