//! Why a replica's link to its primary has ended, which decides how the next attempt is made.

use crate::load::LoadError;
use crate::protocol::replication::{Fault, StreamError};

#[derive(Clone)]
pub struct Failure {
    /// `None` if the connection or the handshake failed, and nothing is wrong with what the primary sent.
    pub fault: Option<Fault>,
    /// A clause for the operator.
    pub cause: String,
}

impl From<String> for Failure {
    fn from(cause: String) -> Failure {
        Failure { fault: None, cause }
    }
}

impl From<StreamError> for Failure {
    fn from(StreamError { fault, cause }: StreamError) -> Failure {
        Failure { fault: Some(fault), cause }
    }
}

impl From<LoadError> for Failure {
    fn from(error: LoadError) -> Failure {
        let (fault, problem) = match &error {
            error if error.is_too_large() => (Fault::TooLarge, "this replica is too small for the full sync"),
            error if error.is_unsupported() => (Fault::Unsupported, "cannot load the full sync"),
            _ => (Fault::Damaged, "the full sync is damaged"),
        };
        Failure { fault: Some(fault), cause: format!("{problem}: {error}") }
    }
}
