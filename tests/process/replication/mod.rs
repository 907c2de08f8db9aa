//! Larder as the primary and as the replica. `node` and `proxy` are the helpers.

mod failover;
mod full_sync;
mod limits;
mod links;
mod node;
mod proxy;
mod random;
mod replica;
mod resuming;

#[path = "../../../src/tests/replication/contents.rs"]
mod contents;
#[path = "../../../src/tests/replication/workload.rs"]
mod workload;

use crate::kills::oracle::{Reply, RespClient, encode};
