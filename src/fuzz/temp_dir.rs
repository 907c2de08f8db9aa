//! A directory for targets that need real files. `tempfile` is a dev-dependency, which the libFuzzer build lacks.

use std::hash::{BuildHasher, RandomState};
use std::path::PathBuf;
use std::{env, fs};

pub struct TempDir(pub PathBuf);

impl TempDir {
    pub fn new() -> TempDir {
        // Prefer a memory file system, because a repair syncs its files, which is slow on a disk.
        let parents = [PathBuf::from("/dev/shm"), env::temp_dir()];
        let name = format!("larder-fuzz-{:x}", RandomState::new().hash_one(()));
        let mut paths = parents.into_iter().map(|parent| parent.join(&name));
        TempDir(paths.find(|path| fs::create_dir(path).is_ok()).expect("a temporary directory"))
    }

    pub fn write(&self, name: &str, bytes: &[u8]) -> PathBuf {
        let path = self.0.join(name);
        fs::write(&path, bytes).unwrap();
        path
    }
}

impl Drop for TempDir {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.0).ok();
    }
}
