//! One running request: what it has locked, reserved, changed and read from disk, and how it commits or rolls back.

mod cold_reads;
pub mod commit;
mod context;
mod key_locks;
mod lock_set;
pub mod prefetch;
mod reservations;
pub mod rollback;
mod state;
mod undo;
pub mod undo_record;
pub mod watch_lines;
pub mod yielding;

pub use cold_reads::{ColdMeta, KeyMeta, PreloadedKey};
pub use context::{DatabaseSize, Expired, Lookup, TxnContext};
pub use lock_set::Wait;
pub use prefetch::KeyHint;
pub use reservations::{ITEM_OVERHEAD, UNRESERVED};
pub use state::{Access, CommandState, UndoMode};
pub use undo::Undo;
pub use yielding::{YieldFn, with_yield_handler};
