//! How a collection reaches the pages that it has on disk, and what happens if one cannot be had.
//!
//! Reading a collection returns no errors. A page that cannot be read is a *fault*: the operation acts as if those
//! elements were not there, and the cause is noted for the thread. Whoever uses a partial collection calls [`finish`]
//! afterwards, and throws the result away if there was a fault. So handlers are the same for any size of collection.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use crate::error::{Error, Obstacle, Result};

/// The most missing pages that are noted at a time.
const MAX_MISSING: usize = 256;

/// Where a page is in the log, and how many bytes it takes there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageRef {
    pub position: u64,
    pub len: usize,
}

/// Receives encoded bytes, piece by piece.
pub type Output<'a> = &'a mut dyn FnMut(&[u8]);
/// Gives the same bytes each time that it is called.
pub type Encoder<'a> = &'a dyn Fn(Output);
/// Writes a page, given about how long it is.
pub type PageWriter<'a> = &'a mut dyn FnMut(usize, Encoder) -> Result<PageRef>;

/// Where the pages of one collection are kept. A page never changes once it is written.
pub trait PageStore: Send + Sync {
    /// Gives a page's bytes to `decode`, which tells whether they are valid. Unless it `may_wait`, it fails with
    /// [`Obstacle::Disk`] rather than wait for the device.
    fn read(&self, page: PageRef, may_wait: bool, decode: &mut dyn FnMut(&[u8]) -> bool) -> Result<()>;
    fn write(&self, size: usize, encode: Encoder) -> Result<PageRef>;
    /// Whether a long edit should give up some of its pages before it reads more.
    fn is_short_of_memory(&self) -> bool;
}

pub type SharedStore = Arc<dyn PageStore>;

/// What a thread has met since it last called [`finish`].
#[derive(Default)]
pub struct PageUse {
    has_begun: bool,
    avoids_waiting: bool,
    /// How many pages were read, and how much memory those take that stay.
    pub reads: u64,
    pub loaded: usize,
    /// The first fault.
    pub fault: Option<Error>,
    /// The pages that were not read because that would have meant waiting.
    pub missing: Vec<PageRef>,
    /// Whether a collection was changed. After a fault, that collection is no longer sound.
    pub has_changed: bool,
}

thread_local! {
    static USE: RefCell<PageUse> = RefCell::default();
    /// Apart from the rest, because every edit sets it.
    static HAS_CHANGED: Cell<bool> = const { Cell::new(false) };
}

/// Call this before each use of a partial collection. Reads wait for the disk anyway once it has been changed.
pub fn begin(may_wait: bool) {
    USE.with_borrow_mut(|state| (state.has_begun, state.avoids_waiting) = (true, !may_wait));
    HAS_CHANGED.set(false);
}

pub fn finish() -> PageUse {
    PageUse { has_changed: HAS_CHANGED.take(), ..USE.take() }
}

/// As `finish`, if nothing has been read and there was no fault, which is by far the most common case.
#[inline]
pub fn finish_if_idle() -> bool {
    USE.with_borrow_mut(|state| {
        let is_idle = state.reads == 0 && state.fault.is_none();
        state.avoids_waiting &= !is_idle;
        is_idle
    })
}

/// Runs `act` as if on another thread, so that its faults and those of the caller stay apart.
pub fn apart<T>(act: impl FnOnce() -> T) -> T {
    let outer = finish();
    let result = act();
    HAS_CHANGED.set(outer.has_changed);
    USE.set(outer);
    result
}

/// Counts a page that stays in memory, which one that a scan has read does not.
pub fn note_loaded(footprint: usize) {
    USE.with_borrow_mut(|state| state.loaded += footprint);
}

/// Runs `act` apart from the caller, and returns what it met.
pub fn watch<T>(may_wait: bool, act: impl FnOnce() -> T) -> (T, PageUse) {
    apart(|| {
        begin(may_wait);
        (act(), finish())
    })
}

/// Whether anyone is going to look for faults. Otherwise one would be left for the thread's next request.
pub fn has_begun() -> bool {
    USE.with_borrow(|state| state.has_begun)
}

pub fn has_faulted() -> bool {
    USE.with_borrow(|state| state.fault.is_some())
}

#[inline]
pub(super) fn note_change() {
    HAS_CHANGED.set(true);
}

#[inline]
pub(super) fn has_changed() -> bool {
    HAS_CHANGED.get()
}

/// Reads and decodes a page, or notes a fault.
pub(super) fn read(store: &dyn PageStore, page: PageRef, decode: &mut dyn FnMut(&[u8]) -> bool) {
    let (avoids_waiting, fault) = USE.with_borrow(|state| (state.avoids_waiting, state.fault.clone()));
    let missing = Error::from(Obstacle::Disk);
    // Going on is of use only to find more missing pages, which can then all be fetched together.
    if fault.as_ref().is_some_and(|fault| *fault != missing) {
        return;
    }
    let outcome = store.read(page, fault.is_none() && (!avoids_waiting || has_changed()), decode);
    USE.with_borrow_mut(|state| match outcome {
        Ok(()) => state.reads += 1,
        Err(error) => {
            if error == missing && state.missing.len() < MAX_MISSING && state.missing.last() != Some(&page) {
                state.missing.push(page);
            }
            state.fault.get_or_insert(error);
        }
    });
}
