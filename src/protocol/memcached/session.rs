//! What a memcached connection remembers from one request to the next.

use super::key_dump::KeyDump;
use crate::clients::channels::Subscriptions;

#[derive(Default)]
pub struct Session {
    /// Unknown until the first request runs.
    pub encoding: Option<Encoding>,
    /// The list of keys that the current request has not finished sending.
    pub dump: Option<KeyDump>,
    pub watched: Option<Box<Subscriptions>>,
}

#[derive(Clone, Copy)]
pub enum Encoding {
    Text,
    Binary,
    /// After `watch`, all input is discarded.
    Ignored,
}
