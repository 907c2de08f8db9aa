//! What runs a command: the table, dispatch, arguments and replies.

pub mod arguments;
pub mod blocking;
pub mod call;
pub mod failures;
pub mod modes;
pub mod queue;
pub mod reply;
pub mod table;
