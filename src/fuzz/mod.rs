//! Fuzzing of every parser and of command execution. `cargo test` tries a few seeded mutations on each target, and
//! `tests/fuzz` builds this module into a libFuzzer program.

mod commands;
mod config;
mod dumps;
#[cfg(fuzzing)]
mod guided;
mod log;
mod lua;
mod mutate;
mod protocols;
mod scratch;
mod server;

use crate::clients::Dialect;
use mutate::Form;

struct Target {
    name: &'static str,
    /// Panics if the input does harm.
    run: fn(&[u8]),
    seeds: fn() -> Vec<Vec<u8>>,
    form: Form,
}

const fn target(name: &'static str, run: fn(&[u8]), seeds: fn() -> Vec<Vec<u8>>, form: Form) -> Target {
    Target { name, run, seeds, form }
}

const TARGETS: &[Target] = &[
    target("commands", commands::run, commands::seeds, Form::Lines),
    target("restore", dumps::restore, dumps::payloads, Form::Bytes),
    target("log", log::run, log::seeds, Form::Bytes),
    target("lua", lua::run, lua::seeds, Form::Bytes),
    target("rdb", dumps::import, dumps::files, Form::Bytes),
    target("resp", |input| protocols::run(Dialect::Resp, input), protocols::resp, Form::Lines),
    target("memcached", |input| protocols::run(Dialect::Memcached, input), protocols::memcached, Form::Lines),
    target("memcached-binary", protocols::run_memcached_binary, protocols::memcached_binary, Form::Bytes),
    target("config", config::run, config::seeds, Form::Lines),
    target("typed", |input| protocols::run(Dialect::Typed, input), protocols::typed, Form::Lines),
    target("text", |input| protocols::run(Dialect::Text, input), protocols::text, Form::Lines),
    target("binary", |input| protocols::run(Dialect::Binary, input), protocols::binary, Form::Bytes),
    target("frame", |input| protocols::run(Dialect::Frame, input), protocols::frame, Form::Bytes),
];

/// The parts of a seed file, which empty lines separate.
fn paragraphs(text: &str) -> impl Iterator<Item = String> {
    text.split("\n\n").map(|paragraph| format!("{}\n", paragraph.trim_end()))
}

#[cfg(test)]
mod tests {
    use std::panic::catch_unwind;

    use super::TARGETS;
    use super::mutate::Mutator;
    use crate::memory::WORKER_STACK;

    const MUTANTS: usize = 40;

    fn try_every_target() {
        for target in TARGETS {
            let (mutator, mut random) = (Mutator::new(target), fastrand::Rng::with_seed(1));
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
    fn seeds_and_their_mutants_do_no_harm() {
        std::thread::Builder::new().stack_size(WORKER_STACK).spawn(try_every_target).unwrap().join().unwrap();
    }
}
