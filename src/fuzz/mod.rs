//! Fuzzing of every parser and of command execution. `cargo test` tries a few seeded mutations on each target, and
//! `tests/fuzz` builds this module into a libFuzzer program.

mod commands;
mod config;
mod dumps;
#[cfg(fuzzing)]
mod libfuzzer;
mod log;
mod lua;
mod mutate;
mod protocols;
mod server;
mod stream;
mod temp_dir;

use crate::clients::Dialect;
use mutate::InputFormat;

struct FuzzTarget {
    name: &'static str,
    /// Runs one input, and panics if it reveals a bug.
    run: fn(&[u8]),
    seeds: fn() -> Vec<Vec<u8>>,
    format: InputFormat,
}

const fn target(name: &'static str, run: fn(&[u8]), seeds: fn() -> Vec<Vec<u8>>, format: InputFormat) -> FuzzTarget {
    FuzzTarget { name, run, seeds, format }
}

const TARGETS: &[FuzzTarget] = &[
    target("commands", commands::run, commands::seeds, InputFormat::Lines),
    target("restore", dumps::restore, dumps::payloads, InputFormat::Bytes),
    target("log", log::run, log::seeds, InputFormat::Bytes),
    target("lua", lua::run, lua::seeds, InputFormat::Bytes),
    target("rdb", dumps::import, dumps::files, InputFormat::Bytes),
    target("resp", |input| protocols::run(Dialect::Resp, input), protocols::resp, InputFormat::Lines),
    target("memcached", |input| protocols::run(Dialect::Memcached, input), protocols::memcached, InputFormat::Lines),
    target("memcached-binary", protocols::run_memcached_binary, protocols::memcached_binary, InputFormat::Bytes),
    target("stream", stream::run, stream::seeds, InputFormat::Bytes),
    target("config", config::run, config::seeds, InputFormat::Lines),
    target("typed", |input| protocols::run(Dialect::Typed, input), protocols::typed, InputFormat::Lines),
    target("text", |input| protocols::run(Dialect::Text, input), protocols::text, InputFormat::Lines),
    target("binary", |input| protocols::run(Dialect::Binary, input), protocols::binary, InputFormat::Bytes),
    target("frame", |input| protocols::run(Dialect::Frame, input), protocols::frame, InputFormat::Bytes),
];

#[cfg(test)]
mod tests {
    use std::panic::catch_unwind;

    use super::TARGETS;
    use super::mutate::Mutator;
    use crate::memory::WORKER_STACK;

    const MUTANTS: usize = 40;

    fn try_every_target() {
        for target in TARGETS {
            let (mutator, mut random) = (Mutator::new((target.seeds)(), target.format), fastrand::Rng::with_seed(1));
            let mutants = mutator.seeds.iter().cycle().take(MUTANTS).cloned().map(|mut input| {
                (0..random.usize(1..6)).for_each(|_| mutator.mutate(&mut input, &mut random));
                input
            });
            for input in mutator.seeds.iter().cloned().chain(mutants) {
                let outcome = catch_unwind(|| (target.run)(&input));
                assert!(outcome.is_ok(), "{} fails on {}", target.name, input.escape_ascii());
            }
        }
    }

    #[test]
    fn no_target_panics_on_its_seeds_or_their_mutants() {
        std::thread::Builder::new().stack_size(WORKER_STACK).spawn(try_every_target).unwrap().join().unwrap();
    }
}
