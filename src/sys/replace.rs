//! Replaces a file in one step, so that a crash leaves either the old content or the new.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use super::files::sync_name;

/// The mode of a new file, which may hold a password.
const PRIVATE: u32 = 0o600;

/// The dot hides a temporary file from an include's wildcard.
const TEMPORARY: (&str, &str) = (".larder-", ".tmp");

/// Has `write` fill a new private file, which takes the name `path` once it is complete and synced.
pub fn write_and_rename<T>(path: &Path, write: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
    let temporary = path.with_file_name(format!("{}{:016x}{}", TEMPORARY.0, fastrand::u64(..), TEMPORARY.1));
    remove_abandoned(path);
    let file = File::options().write(true).create_new(true).mode(PRIVATE).open(&temporary)?;
    // Where files cannot be locked, none is taken for abandoned either.
    file.try_lock().ok();
    // Sync before the rename, or a power cut can leave the name on an empty file.
    let outcome = write(&file).and_then(|it| file.sync_all().and_then(|()| fs::rename(&temporary, path)).map(|()| it));
    let written = outcome.inspect_err(|_| drop(fs::remove_file(&temporary)))?;
    sync_name(path).map(|()| written)
}

/// Removes the temporary files beside `path` whose writers were killed. A living writer locks its file before it writes.
fn remove_abandoned(path: &Path) {
    let is_temporary = |name: &str| name.starts_with(TEMPORARY.0) && name.ends_with(TEMPORARY.1);
    for entry in fs::read_dir(path.with_file_name(".")).into_iter().flatten().flatten() {
        if is_temporary(&entry.file_name().to_string_lossy())
            && entry.metadata().is_ok_and(|found| found.is_file() && found.len() > 0)
            && File::open(entry.path()).is_ok_and(|file| file.try_lock().is_ok())
        {
            fs::remove_file(entry.path()).ok();
        }
    }
}

/// For a small file that belongs to the operator, and is overwritten in place if it cannot be renamed over.
///
/// Follows symbolic links, and keeps the file's mode and owner. A missing file is created.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    use ErrorKind::{CrossesDevices, NotFound, PermissionDenied, ReadOnlyFilesystem, ResourceBusy};
    match fs::canonicalize(path).and_then(|target| rename_over(&target, content)) {
        // The file may be missing, a mount point or another user's, or its directory may be closed to this user.
        Err(error)
            if matches!(
                error.kind(),
                NotFound | PermissionDenied | ReadOnlyFilesystem | ResourceBusy | CrossesDevices
            ) =>
        {
            overwrite(path, content)
        }
        outcome => outcome,
    }
}

fn rename_over(path: &Path, content: &[u8]) -> io::Result<()> {
    let old = fs::metadata(path)?;
    write_and_rename(path, |mut file| {
        let new = file.metadata()?;
        if (new.uid(), new.gid()) != (old.uid(), old.gid()) {
            fchown(file, Some(old.uid()), Some(old.gid()))?;
        }
        file.set_permissions(old.permissions())?;
        file.write_all(content)
    })
}

fn overwrite(path: &Path, content: &[u8]) -> io::Result<()> {
    // The file is not truncated first, so that the old content still has its room if the disk is full.
    let mut file = File::options().read(true).write(true).create(true).truncate(false).mode(PRIVATE).open(path)?;
    let mut old = Vec::new();
    file.read_to_end(&mut old)?;
    let write = |bytes: &[u8]| {
        file.write_all_at(bytes, 0)?;
        file.set_len(bytes.len() as u64)?;
        file.sync_all()
    };
    write(content).inspect_err(|_| drop(write(&old)))
}

#[cfg(test)]
mod tests {
    use std::fs::Permissions;
    use std::os::unix::fs::{PermissionsExt, symlink};

    use tempfile::TempDir;

    use super::*;

    #[test]
    fn a_link_is_followed_and_the_mode_is_kept() {
        let directory = TempDir::new().unwrap();
        let [file, link] = ["file", "link"].map(|name| directory.path().join(name));
        symlink("file", &link).unwrap();
        replace(&link, b"first").unwrap();
        fs::set_permissions(&file, Permissions::from_mode(0o640)).unwrap();
        let old = fs::metadata(&file).unwrap();
        replace(&link, b"new").unwrap();
        let new = fs::metadata(&file).unwrap();
        assert!(link.is_symlink() && new.mode() == old.mode() && new.ino() != old.ino());
        assert_eq!((fs::read(file).unwrap(), fs::read_dir(&directory).unwrap().count()), (b"new".into(), 2));
    }

    #[test]
    fn a_temporary_file_is_removed_only_once_its_writer_has_gone() {
        let directory = TempDir::new().unwrap();
        let [abandoned, first, second] = [".larder-0.tmp", "first", "second"].map(|name| directory.path().join(name));
        fs::write(&abandoned, "part").unwrap();
        let write = |mut file: &File| file.write_all(b"whole");
        write_and_rename(&first, |file| write(file).and_then(|()| write_and_rename(&second, write))).unwrap();
        assert_eq!([abandoned, first, second].map(|path| path.exists()), [false, true, true]);
    }

    #[test]
    fn a_file_in_a_closed_directory_is_overwritten() {
        let directory = TempDir::new().unwrap();
        let file = directory.path().join("file");
        fs::write(&file, "something longer").unwrap();
        fs::set_permissions(&directory, Permissions::from_mode(0o500)).unwrap();
        let outcome = replace(&file, b"new");
        fs::set_permissions(&directory, Permissions::from_mode(0o700)).unwrap();
        assert_eq!(outcome.and_then(|()| fs::read(file)).unwrap(), b"new");
    }
}
