//! Cold keys, which are only on disk: finding them, loading them, and replacing them without reading their values.
//!
//! A request first tries the page cache. If that would block, it stops and says what it needs, a reader thread reads
//! that, and the request runs again. It waits for the disk itself only in a nested command, after a change, or after it
//! has stopped several times. So it always ends, even if its keys keep leaving memory in between.

mod find;
mod load;
mod partial;
mod stub;

pub use find::{
    ColdHeader, Depth, MAX_DEFERRED, defer_pinned, position_of, read_failure, read_header, stop, with_reader,
};
pub use load::{fetch, load, load_unlocked};
pub use partial::{begin_use, check_faults, end_use, give_up_on, make_room_to_reload, remove_fault};
pub use stub::{find_live, find_meta, insert_stub, reclaim};
