//! The log as the place where a collection's pages are kept.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::disk::{self, AdmitError, IoMode, Log, ReadError, WriteClass};
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::memory::Budget;
use crate::values::BLOCK;
use crate::values::pages::{self, Encoder, PageRef, PageStore, SharedStore};

pub const NO_ROOM: Error = Error::Disk(Cow::Borrowed("there is no room in the data directory"));

/// The most bytes of a key that an error quotes.
const MAX_QUOTED: usize = 128;
/// A long edit gives up pages once less than this is left of what it may take.
const LOW_WATER: usize = 48 * BLOCK;

/// What the stores of all collections share.
pub struct Pages {
    log: Arc<Log>,
    budget: Arc<Budget>,
    /// The bodies that reader threads have read for requests which have yet to run again, oldest first. A page that
    /// was too long to keep, or unreadable, has none. Its next read then waits, since fetching it again would not help.
    fetched: Mutex<VecDeque<(PageRef, Option<Vec<u8>>)>>,
    fetched_bytes: AtomicUsize,
}

/// One collection's store. It has the key only to name it in errors.
struct KeyPages {
    shared: Arc<Pages>,
    key: Box<[u8]>,
}

impl Pages {
    pub fn new(log: &Arc<Log>, budget: &Arc<Budget>) -> Arc<Pages> {
        let (fetched, fetched_bytes) = Default::default();
        Arc::new(Pages { log: Arc::clone(log), budget: Arc::clone(budget), fetched, fetched_bytes })
    }

    pub fn store_for(self: &Arc<Pages>, key: &[u8]) -> SharedStore {
        Arc::new(KeyPages { shared: Arc::clone(self), key: key[..key.len().min(MAX_QUOTED)].into() })
    }

    pub fn write(&self, size: usize, encode: Encoder, class: WriteClass) -> Result<PageRef> {
        self.log.append_page(size, encode, class).map_err(|shortage| match shortage {
            AdmitError::Compacting | AdmitError::Throttled | AdmitError::Unwritten => Obstacle::Disk.into(),
            AdmitError::Quota | AdmitError::Disk(_) => NO_ROOM,
        })
    }

    /// Reads a page ahead of its use, and waits for the disk. Whoever uses it meets any failure again.
    pub fn fetch(&self, page: PageRef) {
        // Not every system can tell what is in its cache, so the page is kept too. That comes out of the budget's margin.
        let most = self.budget.margin() / 8;
        let body = match page.len > most {
            true => self.log.verify_page(page).ok().and(None),
            false => disk::read_page(&*self.log, page, IoMode::Wait, <[u8]>::to_vec).ok(),
        };
        let mut fetched = self.fetched.lock();
        self.fetched_bytes.fetch_add(cost(&body), Relaxed);
        fetched.push_back((page, body));
        while self.fetched_bytes.load(Relaxed) > most
            && let Some((_, old)) = fetched.pop_front()
        {
            self.fetched_bytes.fetch_sub(cost(&old), Relaxed);
        }
    }

    fn take_fetched(&self, page: PageRef) -> Option<Option<Vec<u8>>> {
        let mut fetched = (self.fetched_bytes.load(Relaxed) > 0).then(|| self.fetched.lock())?;
        let at = fetched.iter().rposition(|&(other, _)| other == page)?;
        let (_, body) = fetched.remove(at)?;
        self.fetched_bytes.fetch_sub(cost(&body), Relaxed);
        Some(body)
    }

    /// Logs a failed read, and returns the error for the client.
    #[cold]
    pub fn failure(&self, key: &[u8], page: PageRef, cause: &ReadError) -> Error {
        let (key, place) = (key[..key.len().min(MAX_QUOTED)].escape_ascii(), self.log.files.describe(page.position));
        tracing::error!("cannot read a block of the key \"{key}\" in {place}: {cause}");
        Error::Disk(format!("cannot read a block of the key \"{key}\" from the data directory: {cause}").into())
    }

    fn fits(&self, bytes: usize) -> bool {
        self.budget.fits_in_margin(bytes + self.budget.reserved() + self.budget.clients_margin())
    }
}

fn cost(body: &Option<Vec<u8>>) -> usize {
    size_of::<(PageRef, Vec<u8>)>() + body.as_ref().map_or(0, Vec::len)
}

impl PageStore for KeyPages {
    fn read(&self, page: PageRef, may_wait: bool, decode: &mut dyn FnMut(&[u8]) -> bool) -> Result<()> {
        debug_assert!(pages::has_begun(), "nobody would notice a fault");
        // For a moment the page is in memory twice, and a branch takes several times its length.
        let (shared, bytes) = (&*self.shared, 2 * page.len + 4 * BLOCK);
        if !shared.fits(bytes) {
            return Err(Obstacle::Memory { bytes, purpose: Purpose::Serving }.into());
        }
        let _claim = (page.len > 16 * BLOCK).then(|| shared.budget.force_reserve(bytes));
        let outcome = match shared.take_fetched(page) {
            Some(Some(body)) => Ok(decode(&body)),
            None if !may_wait => disk::read_page(&*shared.log, page, IoMode::CachedOnly, decode),
            _ => disk::read_page(&*shared.log, page, IoMode::Wait, decode),
        };
        match outcome {
            Ok(true) => Ok(()),
            Ok(false) => Err(shared.failure(&self.key, page, &ReadError::Malformed)),
            Err(ReadError::WouldBlock) => Err(Obstacle::Disk.into()),
            Err(cause) => Err(shared.failure(&self.key, page, &cause)),
        }
    }

    fn write(&self, size: usize, encode: Encoder) -> Result<PageRef> {
        self.shared.write(size, encode, WriteClass::Maintenance)
    }

    fn is_short_of_memory(&self) -> bool {
        !self.shared.fits(LOW_WATER)
    }
}
