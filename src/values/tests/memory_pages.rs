//! A store of pages in memory, whose reads can be counted and made to fail.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::error::{Error, Obstacle, Result};
use crate::values::pages::{Encoder, PageRef, PageStore};

#[derive(Default)]
pub struct MemoryPages {
    /// A page's position is its index plus one.
    pages: Mutex<Vec<Vec<u8>>>,
    pub reads: AtomicUsize,
    /// The pages before this position have been removed.
    pub start: AtomicUsize,
    /// Whether a read that may not wait fails.
    pub is_slow: AtomicBool,
    pub is_short_of_memory: AtomicBool,
    /// Until this is set, a page that cannot be decoded fails the test.
    is_damaged: AtomicBool,
}

impl MemoryPages {
    pub fn new() -> Arc<MemoryPages> {
        Arc::default()
    }

    pub fn bytes(&self) -> usize {
        self.pages.lock().iter().map(Vec::len).sum()
    }

    pub fn end(&self) -> u64 {
        self.pages.lock().len() as u64 + 1
    }

    /// A store with the same pages, of which `change` alters the one at `position`.
    pub fn damaged(&self, position: u64, change: impl FnOnce(&mut Vec<u8>)) -> Arc<MemoryPages> {
        let mut pages = self.pages.lock().clone();
        change(&mut pages[position as usize - 1]);
        Arc::new(MemoryPages { pages: pages.into(), is_damaged: true.into(), ..MemoryPages::default() })
    }

    pub fn copy(&self, page: PageRef) -> PageRef {
        let bytes = self.pages.lock()[page.position as usize - 1].clone();
        self.write(bytes.len(), &|out| out(&bytes)).unwrap()
    }
}

impl PageStore for MemoryPages {
    fn read(&self, page: PageRef, may_wait: bool, decode: &mut dyn FnMut(&[u8]) -> bool) -> Result<()> {
        if self.is_slow.load(Relaxed) && !may_wait {
            return Err(Obstacle::Disk.into());
        } else if page.position < self.start.load(Relaxed) as u64 {
            return Err(Error::Disk("the page has been removed".into()));
        }
        self.reads.fetch_add(1, Relaxed);
        let is_valid = self.pages.lock().get(page.position as usize - 1).is_some_and(|bytes| decode(bytes));
        assert!(is_valid || self.is_damaged.load(Relaxed), "{page:?} is not as its parent says");
        if is_valid { Ok(()) } else { Err(Error::Disk("the page is malformed".into())) }
    }

    fn write(&self, _: usize, encode: Encoder) -> Result<PageRef> {
        let (mut bytes, position) = (Vec::new(), self.end());
        encode(&mut |piece| bytes.extend_from_slice(piece));
        let len = bytes.len();
        self.pages.lock().push(bytes);
        Ok(PageRef { position, len })
    }

    fn is_short_of_memory(&self) -> bool {
        self.is_short_of_memory.load(Relaxed)
    }
}
