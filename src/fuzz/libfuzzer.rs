//! The entry points for libFuzzer, and the bounds on memory and time that only a process of its own can check.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{env, process, thread};

use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate};
use rustix::process::{Signal, getpid, kill_process};
use rustix::time::{ClockId, clock_gettime};

use super::mutate::Mutator;
use super::server::DISK_CAPACITY;
use super::{FuzzTarget, TARGETS};
use crate::memory::{HEAP, PEAK};

const MB: usize = 1 << 20;

/// Measured in CPU time, so that a busy machine does not make an input look like a hang.
const HANG_SECONDS: i64 = 10;

/// The target that `LARDER_FUZZ_TARGET` names. Without a known name, the program lists the targets and exits.
static TARGET: LazyLock<&FuzzTarget> = LazyLock::new(|| {
    let name = env::var("LARDER_FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        process::exit(if name.is_empty() { 0 } else { 2 })
    })
});

static MUTATOR: LazyLock<Mutator> = LazyLock::new(|| Mutator::new((TARGET.seeds)(), TARGET.format));
static INPUTS: AtomicU64 = AtomicU64::new(0);

/// The most heap that one input of a few kilobytes may take.
fn heap_limit(target: &FuzzTarget) -> usize {
    match target.name {
        // A few bytes can rightly ask for a large value here, so the bound is `maxmemory`. The simulated disk is on the
        // heap too, twice over and in vectors that double.
        "commands" | "log" => 16 * MB + 4 * DISK_CAPACITY,
        "resp" => 16 * MB,
        "lua" => 8 * MB,
        _ => 4 * MB,
    }
}

/// Aborts the process at a hang, and signals libFuzzer to stop once `LARDER_FUZZ_SECONDS` of CPU time are used.
fn watchdog() {
    let budget = env::var("LARDER_FUZZ_SECONDS").map_or(i64::MAX, |text| text.parse().expect("a number of seconds"));
    let (mut input, mut since) = (0, 0);
    loop {
        thread::sleep(Duration::from_millis(500));
        let now = clock_gettime(ClockId::ProcessCPUTime).tv_sec;
        if INPUTS.load(Relaxed) != input {
            (input, since) = (INPUTS.load(Relaxed), now);
        }
        assert!(now - since < HANG_SECONDS, "an input has run for {HANG_SECONDS} seconds");
        if now >= budget {
            kill_process(getpid(), Signal::USR1).expect("a process may signal itself");
        }
    }
}

fn start() {
    LazyLock::force(&MUTATOR);
    thread::spawn(watchdog);
}

fuzz_target!(init: start(), |input: &[u8]| {
    let before = HEAP.in_use();
    PEAK.store(before, Relaxed);
    INPUTS.fetch_add(1, Relaxed);
    (TARGET.run)(input);
    let taken = PEAK.load(Relaxed) - before;
    assert!(taken <= heap_limit(*TARGET), "an input of {} bytes took {taken} bytes of memory", input.len());
});

fuzz_mutator!(|buffer: &mut [u8], len: usize, max_len: usize, seed: u32| {
    let mut random = fastrand::Rng::with_seed(seed.into());
    // libFuzzer's own mutations know the constants that the program has compared its input with.
    if random.u8(..100) < TARGET.format.percent_raw() {
        return fuzzer_mutate(buffer, len, max_len);
    }
    let mut input = buffer[..len].to_vec();
    MUTATOR.mutate(&mut input, &mut random);
    input.truncate(max_len);
    buffer[..input.len()].copy_from_slice(&input);
    input.len()
});
