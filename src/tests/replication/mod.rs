//! Snapshots and the stream, one step at a time between random writes. `tests/process/replication/` has the links.

mod contents;
mod snapshots;
mod workload;

use super::crashes::{Reply, RespClient, encode};
