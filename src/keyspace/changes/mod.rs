//! What a request has changed, as one value. The consumers of that value are in `notify/`.

mod change_set;
mod event;

pub use change_set::{Amendment, ChangeSet, Effect, Signal};
pub use event::Event;
