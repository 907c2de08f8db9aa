//! A file system in memory that can lose power, fill up and fail, for tests.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::entry::Position;
use super::files::file_name;
use super::volume::{File, IoMode, Volume};

const SECTOR: usize = 512;

#[derive(Clone, Default)]
struct Inode {
    /// `cached` is what a read sees, and `synced` is what is certain to survive a power cut.
    cached: Vec<u8>,
    synced: Vec<u8>,
    /// The sectors that the next sync will write.
    dirty: Vec<usize>,
    allocated: usize,
}

impl Inode {
    fn write_back(&mut self, sector: usize) {
        let range = (sector * SECTOR).min(self.cached.len())..((sector + 1) * SECTOR).min(self.cached.len());
        overwrite(&mut self.synced, range.start, &self.cached[range]);
    }
}

fn overwrite(file: &mut Vec<u8>, start: usize, bytes: &[u8]) {
    file.resize(file.len().max(start), 0);
    let (within, beyond) = bytes.split_at(bytes.len().min(file.len() - start));
    file[start..][..within.len()].copy_from_slice(within);
    file.extend_from_slice(beyond);
}

/// A run of `length` operations that fail, following `after` that succeed.
#[derive(Clone, Copy)]
pub struct Outage {
    pub after: usize,
    pub length: usize,
}

impl Outage {
    /// An outage that never ends, which is how a crash looks to the disk.
    pub fn permanent(after: usize) -> Outage {
        Outage { after, length: usize::MAX }
    }

    /// Whether the outage is permanent and has made an operation fail.
    pub fn has_crashed(self) -> bool {
        (usize::MAX / 2..usize::MAX).contains(&self.length)
    }

    /// Counts an operation, and tells whether it fails.
    fn fails_next(&mut self) -> bool {
        let is_down = self.after == 0 && self.length > 0;
        (self.after, self.length) = (self.after.saturating_sub(1), self.length - usize::from(is_down));
        is_down
    }
}

#[derive(Clone, Default)]
pub struct State {
    inodes: Vec<Inode>,
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    /// `outage` affects changes and syncs, and `read_outage` affects reads.
    pub outage: Option<Outage>,
    pub read_outage: Option<Outage>,
    pub errors: usize,
    /// The bytes that all files together may take.
    pub capacity: Option<usize>,
    pub writes_fail: bool,
    pub syncs_fail: bool,
    /// Whether every `IoMode::CachedOnly` read misses the page cache.
    pub is_slow: bool,
    pub reads: usize,
}

impl State {
    fn attempt(&mut self, fails: bool) -> io::Result<()> {
        let is_down = self.outage.as_mut().is_some_and(Outage::fails_next);
        self.fail_if(is_down || fails, Errno::IO)
    }

    fn fail_if(&mut self, fails: bool, error: Errno) -> io::Result<()> {
        self.errors += usize::from(fails);
        if fails { Err(error.into()) } else { Ok(()) }
    }

    /// Ends every outage and lifts the capacity limit. Returns how many operations have failed.
    pub fn clear_faults(&mut self) -> usize {
        (self.outage, self.read_outage, self.capacity) = (None, None, None);
        self.errors
    }

    pub fn used(&self) -> usize {
        self.names.values().map(|&inode| self.inodes[inode].allocated).sum()
    }

    fn allocate(&mut self, inode: usize, end: usize) -> io::Result<()> {
        let more = end.saturating_sub(self.inodes[inode].allocated);
        self.fail_if(more > 0 && self.capacity.is_some_and(|capacity| self.used() + more > capacity), Errno::NOSPC)?;
        self.inodes[inode].allocated += more;
        Ok(())
    }

    pub fn named_files(&self) -> Vec<(String, Vec<u8>)> {
        self.names.iter().map(|(name, &inode)| (name.clone(), self.inodes[inode].cached.clone())).collect()
    }

    /// Keeps only the files that a backup up to `end` would have.
    pub fn keep_files_before(&mut self, end: Position) {
        self.names.retain(|name, _| *name < file_name(end));
    }

    /// The contents of each file, oldest first.
    pub fn files(&mut self) -> Vec<&mut Vec<u8>> {
        self.inodes_with_name(true).map(|inode| &mut inode.cached).collect()
    }

    fn inodes_with_name(&mut self, has_name: bool) -> impl Iterator<Item = &mut Inode> {
        let (names, inodes) = (&self.names, self.inodes.iter_mut().zip(0..));
        inodes.filter(move |(_, number)| names.values().any(|n| n == number) == has_name).map(|(inode, _)| inode)
    }
}

#[derive(Clone, Default)]
pub struct Simulated(pub Arc<Mutex<State>>);

impl Simulated {
    /// Returns the disk as it is after the process was killed: everything that the kernel was given survives.
    pub fn after_kill(&self) -> Simulated {
        let State { inodes, names, synced_names, is_slow, .. } = self.0.lock().clone();
        Simulated(Arc::new(Mutex::new(State { inodes, names, synced_names, is_slow, ..State::default() })))
    }

    /// Returns the disk after a power cut: what was synced survives, and a random part of the other sectors and names.
    pub fn after_power_cut(&self, random: &mut fastrand::Rng) -> Simulated {
        let after = self.after_kill();
        let state = &mut *after.0.lock();
        let survival = [0, 50, 95][random.usize(..3)];
        for inode in &mut state.inodes {
            for sector in std::mem::take(&mut inode.dirty).into_iter().filter(|_| random.u8(..100) < survival) {
                inode.write_back(sector);
            }
            (inode.cached, inode.allocated) = (inode.synced.clone(), inode.synced.len());
        }
        let mut names = state.synced_names.clone();
        names.retain(|name, _| state.names.contains_key(name) || random.bool());
        names.extend(state.names.clone().into_iter().filter(|_| random.bool()));
        (state.names, state.synced_names) = (names.clone(), names);
        after.clone()
    }
}

impl Volume for Simulated {
    fn path(&self) -> &Path {
        Path::new("simulated")
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().names.keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        let state = &mut *self.0.lock();
        state.attempt(state.writes_fail)?;
        if state.names.contains_key(name) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        state.names.insert(name.into(), state.inodes.len());
        state.inodes.push(Inode::default());
        Ok(Box::new(Handle(self.clone(), state.inodes.len() - 1)))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(Handle(self.clone(), *self.0.lock().names.get(name).ok_or(ErrorKind::NotFound)?)))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.attempt(false)?;
        state.names.remove(name).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.attempt(state.syncs_fail)?;
        state.synced_names = state.names.clone();
        state.inodes_with_name(false).for_each(|inode| *inode = Inode::default());
        Ok(())
    }
}

struct Handle(Simulated, usize);

impl File for Handle {
    fn len(&self) -> io::Result<u64> {
        Ok(self.0.0.lock().inodes[self.1].cached.len() as u64)
    }

    fn read(&self, buffer: &mut [u8], offset: u64, io_mode: IoMode) -> io::Result<usize> {
        let state = &mut *self.0.0.lock();
        if state.is_slow && io_mode == IoMode::CachedOnly {
            return Err(ErrorKind::WouldBlock.into());
        }
        state.reads += 1;
        let is_down = state.read_outage.as_mut().is_some_and(Outage::fails_next);
        state.fail_if(is_down, Errno::IO)?;
        io::Read::read(&mut state.inodes[self.1].cached.get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let state = &mut *self.0.0.lock();
        // Write only a part of a long buffer, as a kernel may, so that a crash can fall in the middle of it.
        let (start, bytes) = (offset as usize, &bytes[..bytes.len().min(20_000)]);
        state.attempt(state.writes_fail)?;
        state.allocate(self.1, start + bytes.len())?;
        let inode = &mut state.inodes[self.1];
        overwrite(&mut inode.cached, start, bytes);
        inode.dirty.extend(start / SECTOR..(start + bytes.len()).div_ceil(SECTOR));
        Ok(bytes.len())
    }

    fn allocate(&self, end: u64) -> io::Result<()> {
        self.0.0.lock().allocate(self.1, end as usize)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let state = &mut *self.0.0.lock();
        state.attempt(false)?;
        let inode = &mut state.inodes[self.1];
        inode.cached.truncate(len as usize);
        inode.allocated = len as usize;
        Ok(())
    }

    /// Like Linux, a sync that fails forgets that the sectors were dirty.
    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.0.0.lock();
        let outcome = state.attempt(state.syncs_fail);
        if state.outage.is_some_and(Outage::has_crashed) {
            return outcome;
        }
        let inode = &mut state.inodes[self.1];
        let dirty = std::mem::take(&mut inode.dirty);
        outcome?;
        dirty.into_iter().for_each(|sector| inode.write_back(sector));
        inode.synced.resize(inode.cached.len(), 0);
        Ok(())
    }
}
