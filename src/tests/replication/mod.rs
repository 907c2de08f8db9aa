//! Snapshots and the stream, one step at a time between random writes. `tests/process/replication/` has the links.

pub mod contents;
mod snapshots;
pub mod workload;

use super::crashes::{Reply, RespClient, encode};
