//! Crashes, failing disks and damaged files. `tests/process/kills.rs` shares the workload and the oracle.

mod capacity;
mod catalog;
mod damage;
mod faults;
mod local;
mod oracle;
mod rollback;
mod workload;

pub use local::{LocalClient, in_memory, open};
pub use oracle::{Reply, RespClient, encode};
pub use workload::{Form, Request, keys_in};

/// The second has another form in an item's header and in the log.
const DATABASES: [u8; 2] = [0, 200];

/// How much work a test does: the value of the environment `variable` if it is set, or else `quick`.
pub fn size(variable: &str, quick: usize) -> usize {
    std::env::var(variable).map_or(quick, |count| count.parse().expect("a number"))
}

/// A random seed that prints itself if the test panics.
pub struct Seed(pub u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("to start with this run, set LARDER_SEED={}", self.0);
        }
    }
}

pub fn seeds() -> impl Iterator<Item = Seed> {
    (size("LARDER_SEED", 0) as u64..).map(Seed)
}
