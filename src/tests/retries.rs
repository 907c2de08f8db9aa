//! Checks the retry rule: a handler meets every obstacle before its first change, because it then runs again.
//!
//! Each request runs undisturbed, and then on a new server for each `Obstacle::inject` that it passed, with that one
//! failing. No run may panic in `obstacle_after_change`, and all must have the same effects.

use std::iter::{repeat, zip};
use std::panic::catch_unwind;

use super::harness::{add_client, bulks_in, encode, instance};
use crate::clients::Dialect;
use crate::commands::{Flags, Row, SHORT_REPLY, TABLE};
use crate::disk::simulated::Simulated;
use crate::error::{PLACES_TO_PASS, Result};
use crate::instance::Instance;
use crate::keyspace::{Attributes, Event, Transaction};
use crate::memory::Buffer;
use crate::protocol::{BatchEntry, ProtocolState, Runner, StopReason, inline};
use crate::stats::Counter;
use crate::time::Instant;
use crate::values::Hash;

const SAMPLES: &str = include_str!("retries.txt");
const ADVICE: &str = "Write any long reply and reserve any memory before the first change: see CONTRIBUTING.md.";

/// A key for each group of commands, and the commands that make it. The first is for the groups that have none.
const FIXTURE: &[(&str, &str)] = &[
    ("list", "RPUSH KEY @a 1 @b"),
    ("string", "SET KEY @1 EX 1000"),
    ("bitmap", "SET KEY @a"),
    ("hash", "HSET KEY @a @b 1 1 @b @a"),
    ("set", "SADD KEY @a 1 @b"),
    ("sorted-set", "ZADD KEY 0 @a 1 1 2 @b"),
    ("geo", "GEOADD KEY 0 0 @a 1 2 1 2 2 @b"),
    ("hyperloglog", "PFADD KEY KEY @a"),
    ("stream", "XADD KEY 1 f @a ; XADD KEY 2 f @b ; XADD KEY 3 f @c"),
    ("stream", "XGROUP CREATE KEY 1 0 ; XREADGROUP GROUP 1 1 COUNT 2 STREAMS KEY >"),
];

/// The lengths of an element. A long one makes its collection large, and outgrows the room that any reply starts with.
const ELEMENT_LENGTHS: [usize; 2] = [1, SHORT_REPLY * 3 / 2];

/// This has the flag `WRITE`, but changes nothing without another server. `migrate.rs` puts obstacles in its way.
const NEEDS_TARGET: &[&str] = &["migrate"];

/// These pick at random or report on the server itself, so only the number of their changes is compared.
const UNREPEATABLE: &[&str] = &[
    "spop",
    "srandmember",
    "hrandfield",
    "zrandmember",
    "acl|genpass",
    "info",
    "memory|stats",
    "memory|doctor",
    "memory|malloc-stats",
];

/// These call `Db::enable_undo`. Changes that were rolled back still count in the statistics.
const ROLLED_BACK: &[&str] = &["xreadgroup"];

/// Of a request with more places than this, only so many fail, spread evenly from the last one back.
const MAX_PLACES: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Setting {
    InMemory,
    ColdKeys,
    InTransaction,
}

struct Client<'k> {
    instance: &'k Instance,
    protocol: ProtocolState,
}

impl<'k> Client<'k> {
    fn to(instance: &'k Instance, dialect: Dialect) -> Client<'k> {
        Client { instance, protocol: add_client(instance, dialect) }
    }

    /// Runs `input` until it ends or blocks. The output has only the room that is promised, so a long reply must grow it.
    fn send(&mut self, mut input: &[u8]) -> Vec<u8> {
        let (mut runner, mut replies) = (Runner::new(self.instance, 0, 1), Vec::new());
        runner.output = Buffer::new(self.instance.keyspace.budget(), SHORT_REPLY);
        loop {
            runner.run(&mut [BatchEntry::new(&mut self.protocol, input, None)]);
            input = &input[self.protocol.consumed..];
            replies.extend_from_slice(&runner.output);
            runner.output.clear();
            match (self.protocol.stop_reason, self.instance.keyspace.tier()) {
                (StopReason::Disk(Instant::NEVER), Some(tier)) => {
                    self.instance.background_executor(1).fetch(&tier.next_fetch(|| true).expect("a fetch").reads)
                }
                (StopReason::Yield | StopReason::Output, _) => {}
                (StopReason::Input(_), _) if self.protocol.client.has_pushes() => {}
                _ => return replies,
            }
        }
    }

    /// Each key of the first two databases with its value and deadline, and the libraries.
    fn dump_all(&mut self) -> Vec<u8> {
        let mut data = self.send(&encode("FUNCTION LIST WITHCODE"));
        for database in ["SELECT 0", "SELECT 1"] {
            let keys = self.send(&[encode(database), encode("KEYS *")].concat());
            let mut keys = bulks_in(&String::from_utf8_lossy(&keys));
            keys.sort();
            let requests = keys.iter().flat_map(|key| ["ECHO", "DUMP", "PTTL"].map(|name| format!("{name} {key}")));
            data.extend(self.send(&requests.flat_map(encode).collect::<Vec<_>>()));
        }
        data
    }
}

/// Encodes the commands of a `line`, with the placeholders that `retries.txt` describes filled in.
fn expand(line: &str, len: usize, reply: &[u8]) -> Vec<u8> {
    let expand_word = |word: &[u8]| match (word, str::from_utf8(word).unwrap().strip_prefix('#').map(str::parse)) {
        (b"@reply", _) => vec![reply[reply.iter().position(|&it| it == b'\n').unwrap() + 1..reply.len() - 2].to_vec()],
        (&[b'@', letter], _) => vec![vec![letter; len]],
        (_, Some(Ok(count))) => (1..=count).map(|n: u32| n.to_string().into_bytes()).collect(),
        _ => vec![word.to_vec()],
    };
    let bulk = |word: Vec<u8>| [format!("${}\r\n", word.len()).as_bytes(), &word, b"\r\n"].concat();
    let commands = line.split(" ; ").map(|command| {
        let bulks: Vec<_> = inline::split(command.as_bytes()).unwrap().iter().flat_map(expand_word).map(bulk).collect();
        [format!("*{}\r\n", bulks.len()).into_bytes(), bulks.concat()].concat()
    });
    commands.collect::<Vec<_>>().concat()
}

fn dialect_of(sample: &str) -> Dialect {
    let others = [Dialect::Memcached, Dialect::Text, Dialect::Binary, Dialect::Frame, Dialect::Typed];
    others.into_iter().find(|dialect| sample.starts_with(&format!("{dialect:?} "))).unwrap_or(Dialect::Resp)
}

/// Sends all but the last request of `sample`, and returns that one.
fn prepare(client: &mut Client, sample: &str, setting: Setting, len: usize) -> Vec<u8> {
    if dialect_of(sample) != Dialect::Resp {
        let mut bytes = inline::split(sample.as_bytes()).unwrap().iter().last().unwrap().to_vec();
        bytes.resize(if dialect_of(sample) == Dialect::Frame { 513 } else { bytes.len() }, b'.');
        return bytes;
    }
    let (earlier, last) = sample.rsplit_once(" ; ").unwrap_or(("PING", sample));
    let replies = earlier.split(" ; ").map(|command| client.send(&expand(command, len, b"")));
    let last = expand(last, len, &replies.reduce(|_, later| later).unwrap());
    if setting != Setting::InTransaction || earlier.contains("MULTI") {
        return last;
    }
    client.send(&[encode("MULTI"), last].concat());
    encode("EXEC")
}

struct Effects {
    reply: Vec<u8>,
    data: Vec<u8>,
    events: Vec<u8>,
    changes: u64,
    /// How many places the request passed, if none failed.
    places: usize,
}

/// Runs `sample` on a new server that has the keys which it names. Its last request fails after `places_to_pass`.
fn run(sample: &str, setting: Setting, len: usize, places_to_pass: usize) -> Effects {
    fastrand::seed(1);
    let max_items = if setting == Setting::ColdKeys { "max-items 1" } else { "" };
    let mut instance = instance(&format!("maxmemory-policy noeviction notify-keyspace-events EAn {max_items}"));
    if setting == Setting::ColdKeys {
        instance.recover(Box::new(Simulated::default()), 7).unwrap();
    }
    let [mut admin, mut listener] = [(); 2].map(|()| Client::to(&instance, Dialect::Resp));
    for (name, commands) in FIXTURE {
        for key in [name.to_string(), format!("{name}2")].iter().filter(|key| sample.contains(*key)) {
            admin.send(&expand(&commands.replace("KEY", key), len, b""));
        }
    }
    let mut client = Client::to(&instance, dialect_of(sample));
    let request = prepare(&mut client, sample, setting, len);
    if setting == Setting::ColdKeys {
        admin.send(&encode("SET the-only-hot-key 1"));
    }
    listener.send(&encode("PSUBSCRIBE *"));
    let changes_before = instance.stats.since_start(Counter::Changes);

    PLACES_TO_PASS.set(Some(places_to_pass));
    let reply = client.send(&request);
    let places = places_to_pass - PLACES_TO_PASS.take().unwrap_or(0);

    let (changes, events) = (instance.stats.since_start(Counter::Changes) - changes_before, listener.send(b""));
    Effects { reply, data: if changes > 0 { admin.dump_all() } else { Vec::new() }, events, changes, places }
}

/// Runs a sample of the command `name` with each place failing in turn. Returns the effects of the undisturbed run.
fn check(name: &str, sample: &str, setting: Setting, len: usize) -> Effects {
    let expected = run(sample, setting, len, usize::MAX);
    for place in (0..expected.places).rev().step_by(expected.places / MAX_PLACES + 1) {
        let case = format!("`{sample}` ({setting:?}, elements of {len} bytes, an obstacle at place {place})");
        let Ok(found) = catch_unwind(|| run(sample, setting, len, place)) else { panic!("{case} panicked. {ADVICE}") };
        let has_changed_once = found.changes == expected.changes || ROLLED_BACK.contains(&name);
        assert!(has_changed_once, "{case} changed a key too early. {ADVICE}");
        let parts = |it: &Effects| [it.reply.clone(), it.events.clone(), it.data.clone()];
        for (what, (found, expected)) in ["reply", "events", "data"].iter().zip(zip(parts(&found), parts(&expected))) {
            let show = |bytes: &[u8]| format!("{:.300}", bytes.escape_ascii().to_string());
            let is_same = found == expected || UNREPEATABLE.contains(&name);
            assert!(is_same, "{case} gave the {what}\n{}\ninstead of\n{}", show(&found), show(&expected));
        }
    }
    expected
}

/// The shortest invocation of a command, with keys of its group's type and `filler` for every other argument.
fn derive_sample(row: &Row, filler: &str) -> String {
    let words = row.command.name.split('|').map(str::to_uppercase).chain(repeat(filler.into()));
    let mut words: Vec<_> = words.take(row.command.arity.unsigned_abs()).collect();
    let (key, _) = FIXTURE.iter().find(|(key, _)| *key == row.group).unwrap_or(&FIXTURE[0]);
    let positions = row.command.keys.positions(&words.iter().map(String::as_bytes).collect::<Vec<_>>());
    positions.zip(["", "2"]).for_each(|(at, suffix)| words[at] = format!("{key}{suffix}"));
    words.join(" ")
}

fn written_samples() -> impl Iterator<Item = &'static str> {
    SAMPLES.lines().filter(|line| !line.is_empty() && !line.starts_with('#'))
}

fn check_every_command(setting: Setting) {
    let mut unproven: Vec<_> = TABLE.rows().iter().filter(|row| row.command.flags.contains(Flags::WRITE)).collect();
    let written = written_samples().filter(|line| dialect_of(line) == Dialect::Resp).map(|line| {
        let words: Vec<_> = line.rsplit(" ; ").next().unwrap().split(' ').map(str::as_bytes).collect();
        (TABLE.resolve(&words).expect(line), line.to_owned())
    });
    let with_numbers = TABLE.rows().iter().map(|row| (row, derive_sample(row, "1")));
    // In every collection `@a` is a long element, and in the hash it also has a long value.
    let with_elements = Vec::from_iter(unproven.iter().map(|&row| (row, derive_sample(row, "@a"))));
    for (row, sample) in written.chain(with_numbers).chain(with_elements) {
        let has_elements = sample.contains('@') || FIXTURE.iter().any(|(key, _)| sample.contains(key));
        for &len in &ELEMENT_LENGTHS[..1 + usize::from(has_elements)] {
            let effects = check(row.command.name, &sample, setting, len);
            let is_refused = effects.reply.starts_with(b"-") && written_samples().any(|line| line == sample);
            assert!(!is_refused, "`{sample}` got {}", effects.reply.escape_ascii());
            unproven.retain(|other| other.number != row.number || effects.changes == 0);
        }
    }
    let names: Vec<_> = unproven.iter().map(|row| row.command.name).filter(|it| !NEEDS_TARGET.contains(it)).collect();
    assert!(names.is_empty(), "for each of {names:?}, add a line to src/tests/retries.txt in which it changes a key");
}

#[test]
fn every_command_can_be_retried_in_memory() {
    check_every_command(Setting::InMemory);
}

#[test]
fn every_command_can_be_retried_on_cold_keys() {
    check_every_command(Setting::ColdKeys);
}

#[test]
fn every_command_can_be_retried_in_a_transaction() {
    check_every_command(Setting::InTransaction);
}

#[test]
fn the_writes_of_the_other_protocols_can_be_retried() {
    for sample in written_samples().filter(|line| dialect_of(line) != Dialect::Resp) {
        for setting in [Setting::InMemory, Setting::ColdKeys] {
            let changes = ELEMENT_LENGTHS.map(|len| check("", sample, setting, len).changes);
            assert_ne!(changes, [0, 0], "`{sample}` changes nothing");
        }
    }
}

/// Runs `request` with each of its places failing in turn.
fn disturb(request: impl Fn(&mut Transaction, &mut Buffer) -> Result<()>) {
    for place in 0..MAX_PLACES {
        let instance = instance("");
        Client::to(&instance, Dialect::Resp).send(&expand("HSET hash @a @b", ELEMENT_LENGTHS[1], b""));
        let mut out = Buffer::new(instance.keyspace.budget(), 0);
        PLACES_TO_PASS.set(Some(place));
        Runner::new(&instance, 0, 1).executor.run(|txn| request(txn, &mut out)).unwrap();
        PLACES_TO_PASS.set(None);
    }
}

#[test]
#[cfg_attr(debug_assertions, should_panic = "after it had changed a key")]
fn reserving_after_a_change_is_caught() {
    disturb(|txn, _| txn.set(b"k", b"v", Attributes::default(), Event::SET).and_then(|_| txn.reserve(1)));
}

#[test]
#[cfg_attr(debug_assertions, should_panic = "after it had changed a key")]
fn replying_after_an_edit_in_place_is_caught() {
    disturb(|txn, out| {
        txn.edit::<Hash, _>(b"hash", Event("hset"), |hash| {
            hash.set(b"f", b"v");
            out.push(b"a reply")
        })
    });
}
