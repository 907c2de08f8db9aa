//! A background thread's way through a load: its transactions, its waits, and its reports to the observer.

use std::cell::RefCell;
use std::io::{self, BufRead};
use std::time::Duration;

use super::error::LoadError;
use super::observer::Observer;
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::keyspace::{Access, Database, Executor, Transaction};
use crate::rdb::{FileReader, MemoryRequest, Source};
use crate::time::Instant;

const RETRY_INTERVAL: Duration = Duration::from_millis(1);

/// The program's resident pages grow with the first keys, so the budget measures them at each of the first reports.
const EARLY_REPORTS: usize = 64;
const REFRESH_INTERVAL: Duration = Duration::from_millis(20);

pub struct Task<'t, 'k> {
    executor: &'t mut Executor<'k>,
    observer: &'t mut dyn Observer<'k>,
    keys: usize,
    reports: usize,
    refreshed_at: Instant,
}

impl<'t, 'k> Task<'t, 'k> {
    pub fn new(executor: &'t mut Executor<'k>, observer: &'t mut dyn Observer<'k>) -> Task<'t, 'k> {
        Task { executor, observer, keys: 0, reports: 0, refreshed_at: Instant::default() }
    }

    /// Opens `source` and calls `read`, which must not keep the task borrowed while it uses the file.
    pub fn read_file<T>(
        self,
        source: &mut dyn BufRead,
        read: impl FnOnce(&RefCell<Self>, &mut FileReader, &mut Vec<u8>) -> Result<T, LoadError>,
    ) -> Result<T, LoadError> {
        let (task, mut name) = (RefCell::new(self), Vec::new());
        let mut on_refill = || task.borrow_mut().report().map_err(io::Error::other);
        let mut ask_for_memory = |request| task.borrow_mut().make_room(request);
        let mut file = FileReader::open(Source::new(source, &mut on_refill), &mut ask_for_memory)?;
        file.limit_databases(task.borrow().executor.database_count());
        read(&task, &mut file, &mut name).map_err(|error| if file.is_at_key() { error.or_at(&name) } else { error })
    }

    pub fn executor(&mut self) -> &mut Executor<'k> {
        self.executor
    }

    pub fn keys(&self) -> usize {
        self.keys
    }

    pub fn count_key(&mut self) {
        self.keys += 1;
    }

    pub fn database(&self, in_dump: Database) -> Database {
        self.observer.database(in_dump)
    }

    pub fn property(&mut self, name: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.observer.property(self.executor, name, value)?)
    }

    /// Call this with no lock held.
    pub fn report(&mut self) -> Result<()> {
        self.executor.read_clock();
        let now = self.executor.instant();
        if self.reports < EARLY_REPORTS || now.since(self.refreshed_at) >= REFRESH_INTERVAL {
            self.executor.budget().refresh();
            self.refreshed_at = now;
        }
        self.reports += 1;
        Ok(self.observer.progress(self.executor, self.keys)?)
    }

    /// Runs a transaction on one key until it meets no obstacle. `prepare` runs before the key is locked.
    #[inline]
    pub fn write<P, T>(
        &mut self,
        (database, key): (Database, &[u8]),
        access: Access,
        mut prepare: impl FnMut(&mut Transaction<'k>) -> Result<P>,
        mut change: impl FnMut(&mut Transaction<'k>, P) -> Result<T>,
    ) -> Result<T> {
        self.retrying(|executor, observer| {
            executor.run(|txn| {
                txn.select(database);
                let prepared = prepare(txn)?;
                txn.lock_one(key, access)?;
                observer.admit(txn)?;
                change(txn, prepared)
            })
        })
    }

    /// As `write`, for a change that concerns no single key.
    pub fn write_globally(&mut self, mut change: impl FnMut(&mut Transaction<'k>) -> Result<()>) -> Result<()> {
        self.retrying(|executor, observer| {
            executor.run(|txn| txn.lock_all().and_then(|()| observer.admit(txn)).and_then(|()| change(txn)))
        })
    }

    /// The reader allocates as soon as this returns, and from then on the heap counts the bytes.
    fn make_room(&mut self, MemoryRequest { more, total }: MemoryRequest) -> Result<()> {
        let budget = self.executor.budget();
        // Nothing that can be stored needs this much to be read, so evicting for it would be in vain.
        if total > budget.limits().memory / 2 {
            return Err(Error::ValueTooLarge);
        }
        self.retrying(|executor, _| executor.with_room(|| Ok(budget.reserve(more, Purpose::Serving).map(drop)?)))
    }

    #[inline]
    fn retrying<T>(
        &mut self,
        mut attempt: impl FnMut(&mut Executor<'k>, &mut dyn Observer<'k>) -> Result<T>,
    ) -> Result<T> {
        loop {
            match attempt(self.executor, self.observer) {
                Err(Error::Retry(Obstacle::Disk | Obstacle::Lock | Obstacle::ClientsShare)) => self.wait()?,
                outcome => return outcome,
            }
        }
    }

    #[cold]
    fn wait(&mut self) -> Result<()> {
        self.executor.end_batch();
        // A place in a key's queue would hold up other requests while this thread sleeps or the observer works.
        self.executor.replace_lock_waiter(None);
        std::thread::sleep(RETRY_INTERVAL);
        self.report()
    }
}
