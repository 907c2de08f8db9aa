//! File operations that `std` lacks: reading without blocking, preallocating space and syncing directories.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Once;

use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

/// Whether `path` is the dash that stands for standard input or output.
pub fn is_standard_stream(path: &Path) -> bool {
    path.as_os_str() == "-"
}

pub fn open_input(path: &Path) -> io::Result<File> {
    if is_standard_stream(path) { io::stdin().as_fd().try_clone_to_owned().map(File::from) } else { File::open(path) }
}

/// Fails with `WouldBlock` if the bytes are not in the page cache, or if the system cannot tell.
#[cfg(target_os = "linux")]
pub fn read_if_cached(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    match rustix::io::preadv2(file, &mut [io::IoSliceMut::new(buffer)], offset, rustix::io::ReadWriteFlags::NOWAIT) {
        // Some kernels return 0 where they should return `EAGAIN`.
        Ok(0) | Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => Err(ErrorKind::WouldBlock.into()),
        other => Ok(other?),
    }
}

#[cfg(not(target_os = "linux"))]
pub fn read_if_cached(_: &File, _: &mut [u8], _: u64) -> io::Result<usize> {
    Err(ErrorKind::WouldBlock.into())
}

/// Preallocates `range` without changing the file's length. Where that is unsupported, only checks for free space.
pub fn allocate(file: &File, range: Range<u64>) -> io::Result<()> {
    let len = range.end.saturating_sub(range.start);
    if getrlimit(Resource::Fsize).current.is_some_and(|limit| range.end > limit) {
        return Err(Errno::FBIG.into());
    }
    #[cfg(target_os = "linux")]
    match rustix::fs::fallocate(file, rustix::fs::FallocateFlags::KEEP_SIZE, range.start, len.max(1)) {
        Err(Errno::OPNOTSUPP | Errno::NOSYS) => {}
        other => return Ok(other?),
    }
    let volume = rustix::fs::fstatvfs(file)?;
    if volume.f_bavail.saturating_mul(volume.f_frsize) >= len { Ok(()) } else { Err(ErrorKind::StorageFull.into()) }
}

/// Syncs the directory that holds `path`, since syncing a file does not make its name durable.
pub fn sync_name(path: &Path) -> io::Result<()> {
    match File::open(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))) {
        // A directory that is writable but not readable cannot be opened, and so cannot be synced.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(()),
        directory => sync_directory(&directory?),
    }
}

/// Only warns on a file system that cannot sync a directory, such as SMB or a virtual machine's shared folder.
pub fn sync_directory(directory: &File) -> io::Result<()> {
    static WARNING: Once = Once::new();
    let is_unsupported = |errno| matches!(errno, Errno::INVAL | Errno::OPNOTSUPP | Errno::NOSYS | Errno::BADF);
    match directory.sync_all() {
        Err(error) if Errno::from_io_error(&error).is_some_and(is_unsupported) => {
            WARNING.call_once(|| {
                tracing::warn!("this file system cannot sync a directory, so a power cut may lose new files: {error}");
            });
            Ok(())
        }
        outcome => outcome,
    }
}
