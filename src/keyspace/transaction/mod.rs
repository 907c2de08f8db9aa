//! [`Transaction`]: the control over a running request that the dispatcher has, and a data command's handler has not.

mod guard;
mod nested;
mod observed;
mod role;
mod server;

pub use guard::{Transaction, TransactionGuard};
