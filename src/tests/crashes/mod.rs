//! Crashes, failing disks and damaged files. The tests that kill real processes share the workload and the oracle.

mod capacity;
mod damage;
mod faults;
mod local;
mod oracle;
mod rollback;
mod workload;

pub use local::{Local, open};
pub use oracle::{Reply, Wire};

const DATABASES: [u8; 2] = [0, 9];

/// The size of a test: `quick`, unless the environment's `variable` asks for a long form.
fn size(variable: &str, quick: usize) -> usize {
    std::env::var(variable).map_or(quick, |count| count.parse().expect("a number"))
}

/// Names the seed if the test fails.
struct Seed(u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("to start with this run, set LARDER_SEED={}", self.0);
        }
    }
}

fn seeds() -> impl Iterator<Item = Seed> {
    (size("LARDER_SEED", 0) as u64..).map(Seed)
}
