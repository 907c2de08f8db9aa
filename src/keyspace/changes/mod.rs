//! What a request has changed, as one value. The consumers of that value are in `notify/`.

mod change_set;
mod changed_keys;
mod event;
mod replica_commands;

pub use change_set::{Amendment, ChangeSet, Effect, Signal};
pub use changed_keys::ChangedKeys;
pub use event::Event;
pub use replica_commands::{FLAGS_PREFIX, ReplicaCommands};
