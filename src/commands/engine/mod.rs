//! What runs a command, whichever it is: the table, dispatch, the session, arguments and replies.

pub mod arguments;
pub mod blocking;
pub mod call;
pub mod catalog;
pub mod categories;
pub mod client_info;
pub mod dispatch;
pub mod failures;
pub mod key_flags;
pub mod multi;
pub mod permissions;
pub mod redirect;
pub mod replicated;
pub mod reply;
pub mod revocation;
pub mod server_call;
pub mod session;
pub mod table;
