//! Large values and cold keys under tight memory and disk limits: an accepted write must stay readable.
//!
//! `LARDER_CAPACITY=20000 cargo test --profile checked --bin larder crashes::capacity` is the long form.

use fastrand::Rng;

use super::local::{LocalClient, in_memory, open};
use super::oracle::{Reply, RespClient};
use super::workload::{Form, Request};
use super::{seeds, size};
use crate::background::{close, compactor_round};
use crate::disk::simulated::{Outage, Simulated};
use crate::disk::{Action, Head, chain_ending_at};
use crate::instance::Instance;
use crate::memory::Chain;
use crate::time::Clock;
use crate::values::{Kind, step_codec};

const MB: usize = 1 << 20;

/// For each type, the commands that add an element, count the elements and remove one. `repeat` fills in `@` and `%`.
const COLLECTIONS: [[&str; 3]; 5] = [
    ["HSET big @ %", "HLEN big", "HDEL big 1"],
    ["RPUSH big %", "LLEN big", "LPOP big"],
    ["SADD big @%", "SCARD big", "SPOP big"],
    ["ZADD big @ @%", "ZCARD big", "ZPOPMIN big"],
    ["XADD big @ f %", "XLEN big", "XDEL big 1"],
];

fn start(disk: &Simulated, flags: &str) -> Instance {
    open(disk.clone(), &Clock::manual(), flags, 1).unwrap()
}

fn stop(instance: &Instance) {
    close(&mut instance.background_executor(0), instance.keyspace.tier().unwrap()).unwrap();
}

fn run_background_work(instance: &Instance) {
    let tier = instance.keyspace.tier().unwrap();
    while compactor_round(instance, tier, &mut instance.background_executor(0)) == Ok(true) {}
}

fn integer(number: usize) -> Reply {
    Reply::Line(format!(":{number}"))
}

fn refusal(reply: Reply) -> Option<String> {
    if let Reply::Line(line) = reply { line.starts_with('-').then_some(line) } else { None }
}

/// Runs `template` with each id as `@` and `len` bytes as `%` until it is refused. Returns (successes, refusal).
fn repeat(client: &mut LocalClient, template: &str, ids: impl Iterator<Item = usize>, len: usize) -> (usize, String) {
    let (template, mut count) = (template.replace('%', &"v".repeat(len)), 0);
    for id in ids {
        match refusal(client.run(&template.replace('@', &id.to_string()))) {
            Some(refusal) => return (count, refusal),
            None => count += 1,
        }
    }
    (count, String::new())
}

fn mset_of_tiny_keys() -> String {
    (0..500).fold("MSET".into(), |command, number| command + &format!(" @:{number} 1"))
}

/// Writes more than a 16mb server can hold, so that the keys it had before become cold.
fn push_to_disk(client: &mut LocalClient) {
    assert_eq!(repeat(client, "SET other:@ %", 0..600, 30_000).1, "");
}

#[test]
fn a_collection_of_any_type_grows_past_maxmemory() {
    const ADDED: usize = 1200;
    for [add, count, remove] in COLLECTIONS {
        let disk = Simulated::default();
        let instance = start(&disk, "");
        let mut client = LocalClient::to(&instance);
        assert_eq!(repeat(&mut client, add, 1..=ADDED, 15_000), (ADDED, String::new()), "{add}");
        assert_eq!(repeat(&mut client, &mset_of_tiny_keys(), 0..4, 0).1, "", "{add}");
        assert_eq!(client.run(count), integer(ADDED), "{add}");
        let restarted = start(&disk.after_kill(), "");
        let mut client = LocalClient::to(&restarted);
        assert_eq!((refusal(client.run(remove)), client.run(count)), (None, integer(ADDED - 1)), "{add}");
    }
}

#[test]
fn consumers_are_refused_only_when_their_stream_could_not_be_loaded_again() {
    let disk = Simulated::default();
    let instance = start(&disk, "");
    let mut client = LocalClient::to(&instance);
    client.run("XGROUP CREATE big g 0 MKSTREAM");
    let (added, why) = repeat(&mut client, "XGROUP CREATECONSUMER big g @%", 0..1000, 20_000);
    assert!(why.contains("too large to load back") && added > 100, "{added} and then {why}");
    push_to_disk(&mut client);
    let restarted = start(&disk.after_kill(), "");
    for mut client in [client, LocalClient::to(&restarted)] {
        assert!(client.run("XINFO GROUPS big").text().contains(&format!("consumers {added} ")));
    }
}

#[test]
fn keys_are_refused_before_their_index_keeps_the_longest_string_out() {
    let instance = start(&Simulated::default(), "");
    let (mut client, value) = (LocalClient::to(&instance), "v".repeat(1_900_000));
    assert_eq!(refusal(client.run(&format!("SET long {value}"))), None);
    let (batches, why) = repeat(&mut client, &mset_of_tiny_keys(), 0.., 0);
    assert!(why.contains("With more keys") && batches > 100, "{batches} and then {why}");
    assert!(client.run("GET long") == Reply::Bulk(value.into()));
}

#[test]
fn a_hash_that_an_earlier_release_logged_as_steps_opens_in_less_memory_than_it_takes() {
    const FIELDS: usize = 4500;
    let (disk, mut steps) = (Simulated::default(), Vec::new());
    for field in 0..FIELDS {
        step_codec::encode(1, &[field.to_string().as_bytes(), &[b'v'; 4000]], |bytes| steps.extend_from_slice(bytes));
    }
    let writer = start(&disk, "maxmemory 32mb");
    let mut record = writer.keyspace.tier().unwrap().log.record(false);
    let head = Head { key: b"big", kind: Kind::Hash, ..Head::of(Action::Begin) };
    let begin = record.append(&head, &[]);
    let chain = Chain { footprint: steps.len() as u64, ..chain_ending_at(&head, begin) };
    record.append(&Head { action: Action::Amend, supersedes: Some(begin.position), chain, ..head }, &steps);
    record.commit();
    stop(&writer);
    let disk = disk.after_kill();
    let instance = start(&disk, "");
    assert_eq!(LocalClient::to(&instance).run("HSET big new v"), integer(1));
    let restarted = start(&disk.after_kill(), "");
    let mut client = LocalClient::to(&restarted);
    assert_eq!((client.run("HLEN big"), client.run("HSTRLEN big 7")), (integer(FIELDS + 1), integer(4000)));
}

#[test]
fn maxmemory_is_not_lowered_past_the_longest_string_even_if_that_is_cold() {
    let instance = start(&Simulated::default(), "maxmemory 32mb max-items 1");
    let mut client = LocalClient::to(&instance);
    client.run("SETRANGE long 2999999 v");
    repeat(&mut client, "HSET big @ %", 0..1000, 18_000);
    let why = refusal(client.run("CONFIG SET maxmemory 16mb")).expect("a refusal");
    assert!(why.contains("has a string of"), "{why}");
    assert_eq!((client.run("STRLEN long"), client.run("DEL long")), (integer(3_000_000), integer(1)));
    assert_eq!(refusal(client.run("CONFIG SET maxmemory 16mb")), None);
    assert_eq!(client.run("HLEN big"), integer(1000));
}

#[test]
fn a_value_that_cannot_be_loaded_is_compacted_all_the_same() {
    let disk = Simulated::default();
    repeat(&mut LocalClient::to(&start(&disk, "maxmemory 256mb")), "APPEND big %", 0..16, 1_000_000);
    let disk = disk.after_kill();
    disk.0.lock().capacity = Some(48 * MB);
    let small = start(&disk, "max-disk 48mb");
    let mut client = LocalClient::to(&small);
    assert!(refusal(client.run("GETRANGE big 0 0")).is_some_and(|why| why.starts_with("-OOM")));
    assert_eq!(repeat(&mut client, "SET other %", 0..2000, 30_000), (2000, String::new()));
    assert_eq!(disk.0.lock().errors, 0);
    let large = start(&disk.after_kill(), "maxmemory 256mb");
    assert_eq!(LocalClient::to(&large).run("GETRANGE big 15999998 -1").text(), "vv");
}

#[test]
fn compaction_that_is_stuck_shows_until_it_goes_on() {
    let disk = Simulated::default();
    let instance = start(&disk, "");
    let mut client = LocalClient::to(&instance);
    let shows = |client: &mut LocalClient, line: &str| {
        run_background_work(&instance);
        matches!(client.run("INFO"), Reply::Bulk(text) if String::from_utf8_lossy(&text).contains(line))
    };
    repeat(&mut client, "SET k %", 0..100, 30_000);
    disk.0.lock().read_outage = Some(Outage::permanent(0));
    for line in ["compaction_stuck:1", "aof_last_bgrewrite_status:err", "Input/output error"] {
        assert!(shows(&mut client, line), "{line}");
    }
    disk.0.lock().clear_faults();
    assert!(shows(&mut client, "compaction_stuck:0"));
}

#[test]
fn a_hash_at_max_disk_can_be_overwritten_for_ever_and_the_files_stay_within_it() {
    for durability in ["everysec", "lazy"] {
        let disk = Simulated::default();
        disk.0.lock().capacity = Some(16 * MB);
        let instance = start(&disk, &format!("maxmemory 32mb max-disk 16mb durability {durability}"));
        let (mut client, mut random) = (LocalClient::to(&instance), Rng::with_seed(1));
        let (fields, why) = repeat(&mut client, "HSET big @ %", 0.., 1000);
        assert!(why.contains("room to rewrite the largest value") && fields > 1000, "{fields} and then {why}");
        // These new fields must be refused too, though some would fit into the hash's unused space in memory.
        (fields..2 * fields).for_each(|field| drop(repeat(&mut client, "HSET big @ %", field..field + 1, 1000)));
        assert_eq!(client.run("HLEN big"), integer(fields));
        for _ in 0..100 {
            let (_, why) = repeat(&mut client, "HSET big @ %", (0..100).map(|_| random.usize(..fields)), 1000);
            assert_eq!(why, "", "{durability}");
            run_background_work(&instance);
        }
        stop(&instance);
        assert_eq!(disk.0.lock().errors, 0, "{durability}");
        assert!(instance.keyspace.tier().unwrap().log.end() < 128 * MB as u64, "{durability} wrote too much");
    }
}

#[test]
fn lazy_accepts_only_what_it_will_be_able_to_write() {
    for (flags, capacity) in [("maxmemory 64mb max-disk 16mb", 16 * MB), ("", 3 * MB)] {
        let disk = Simulated::default();
        disk.0.lock().capacity = Some(capacity);
        let instance = start(&disk, &format!("durability lazy {flags}"));
        let (accepted, why) = repeat(&mut LocalClient::to(&instance), "SET k:@ %", 0.., 1000);
        assert!(why.starts_with("-ERR") && accepted > 1000, "{accepted} and then {why}");
        stop(&instance);
        assert_eq!(LocalClient::to(&start(&disk.after_kill(), "")).run("DBSIZE"), integer(accepted));
    }
}

#[test]
fn a_transaction_on_cold_keys_reads_each_a_few_times_whether_or_not_they_fit() {
    for (keys, fits) in [(1000, true), (4000, false)] {
        let disk = Simulated::default();
        repeat(&mut LocalClient::to(&start(&disk, "")), "SET k:@ %", 0..keys, 4000);
        let disk = disk.after_kill();
        let instance = start(&disk, "");
        let (mut client, reads) = (LocalClient::to(&instance), disk.0.lock().reads);
        let commands = (0..keys).map(|number| format!("EXPIRE k:{number} 100")).collect();
        let reply = client.submit(&Request { database: 0, form: Form::Transaction, commands }).unwrap();
        assert_eq!(refusal(reply).is_none(), fits);
        assert!(disk.0.lock().reads - reads < 8 * keys, "{} reads", disk.0.lock().reads - reads);
        assert_eq!(client.run("TTL k:0"), Reply::Line(if fits { ":100" } else { ":-1" }.into()));
    }
}

#[test]
fn a_transaction_that_lacks_room_only_for_its_own_writes_does_not_wait_for_ever() {
    for durability in ["everysec", "lazy"] {
        for copies in 1..8 {
            let instance =
                start(&Simulated::default(), &format!("maxmemory 64mb max-disk 16mb durability {durability}"));
            let mut client = LocalClient::to(&instance);
            repeat(&mut client, "RPUSH list %", 0..100, 20_000);
            repeat(&mut client, "SET garbage %", 0..50, 20_000);
            let commands = (0..copies).map(|number| format!("COPY list copy:{number}")).collect();
            let reply = client.submit(&Request { database: 0, form: Form::Transaction, commands }).unwrap();
            let is_refused = is_shortage(&reply);
            assert!(if is_refused { copies > 2 } else { copies < 6 }, "{durability}, {copies}: {reply:?}");
            assert_eq!(client.run("DBSIZE"), integer(if is_refused { 2 } else { 2 + copies }));
        }
    }
}

/// For each key of the model test, a command that counts its elements and one that reads some of them.
const KEYS: [[&str; 2]; 7] = [
    ["LLEN k:l0", "LRANGE k:l0 -2 -1"],
    ["LLEN k:l1", "LRANGE k:l1 0 1"],
    ["HLEN k:h0", "HMGET k:h0 1 50 300"],
    ["HLEN k:h1", "HMGET k:h1 2 60 400"],
    ["ZCARD k:z", "ZRANGE k:z 5 6 WITHSCORES"],
    ["XLEN k:x", "XREVRANGE k:x + - COUNT 2"],
    ["STRLEN k:s", "GETRANGE k:s -100 -1"],
];

/// A random write of up to a megabyte, or a command that moves or deletes a whole key.
fn large_write(random: &mut Rng, step: usize) -> String {
    let (one, other, text) = (random.u8(..2), random.u8(..2), format!("{step:08}").repeat(random.usize(100..2500)));
    let mut several = |each: &dyn Fn(u16) -> String| (0..50).map(|_| each(random.u16(..900))).collect::<String>();
    let (elements, pairs) = (several(&|_| format!(" {text}")), several(&|field| format!(" {field} {text}")));
    match random.u8(..26) {
        0..6 => format!("RPUSH k:l{one}{elements}"),
        6..11 => format!("HSET k:h{one}{pairs}"),
        11..13 => format!("ZADD k:z{pairs}"),
        13..16 => format!("XADD k:x {}{pairs}", step + 1),
        16..18 => format!("SETRANGE k:s {} {}", random.usize(..1_600_000), text.repeat(20)),
        18..20 => format!("LMOVE k:l{one} k:l{other} LEFT RIGHT"),
        20 => format!("LTRIM k:l{one} 30 -1"),
        21 => format!("RENAME k:h{one} k:h{other}"),
        22 => format!("COPY k:l{one} k:l{} REPLACE", 1 - one),
        23 => format!("PEXPIRE k:h{one} 100000"),
        24 => "XTRIM k:x MAXLEN 3".into(),
        _ => format!("DEL {}", ["k:s", "k:l0", "k:h1"][random.usize(..3)]),
    }
}

fn is_shortage(reply: &Reply) -> bool {
    // "previous errors" is the reply to `EXEC` for a transaction that was too large to queue.
    const CAUSES: [&str; 5] = ["memory", "max-disk", "data directory", "too large", "previous errors"];
    refusal(reply.clone()).is_some_and(|why| CAUSES.iter().any(|cause| why.contains(cause)))
}

#[test]
fn what_is_accepted_can_be_read_back_and_what_is_refused_leaves_no_trace() {
    const STEPS_PER_BOOT: usize = 25;
    const BOOTS_PER_SEED: usize = 4;
    for seed in seeds().take(size("LARDER_CAPACITY", 200).div_ceil(STEPS_PER_BOOT * BOOTS_PER_SEED)) {
        let (mut random, mut disk) = (Rng::with_seed(seed.0), Simulated::default());
        let (durability, max_disk) = (["everysec", "lazy"][seed.0 as usize % 2], [48, 96][random.usize(..2)] * MB);
        let memory = in_memory(&Clock::manual(), "maxmemory 1gb", 1);
        let mut reference = LocalClient::to(&memory);
        for boot in 0..BOOTS_PER_SEED {
            disk.0.lock().capacity = Some(max_disk);
            let instance = start(&disk, &format!("durability {durability} max-disk {max_disk}"));
            let mut client = LocalClient::to(&instance);
            for step in boot * STEPS_PER_BOOT..(boot + 1) * STEPS_PER_BOOT {
                let form = [Form::Single, Form::Transaction, Form::Script { declares_keys: true }][step % 3];
                let count = if form == Form::Single { 1 } else { 2 };
                let commands: Vec<_> = (0..count).map(|at| large_write(&mut random, 2 * step + at)).collect();
                let (request, name) = (Request { database: 0, form, commands }, format!("step {step}, {form:?}"));
                match client.submit(&request).unwrap() {
                    reply if is_shortage(&reply) => {}
                    // A script can catch a refusal that precedes its first write, so the other commands do count.
                    Reply::Array(replies) if replies.iter().any(is_shortage) => {
                        assert!(form != Form::Transaction, "{name}: {replies:.200?}");
                        let accepted = request.commands.iter().zip(&replies).filter(|(_, reply)| !is_shortage(reply));
                        accepted.for_each(|(command, _)| drop(reference.run(command)));
                    }
                    reply => assert!(Some(&reply) == reference.submit(&request).as_ref(), "{name}: {reply:.200?}"),
                }
                if random.u8(..4) == 0 {
                    run_background_work(&instance);
                }
                for read in KEYS[random.usize(..KEYS.len())] {
                    let reply = client.run(read);
                    assert!(reply == reference.run(read), "{name}: {read}: {:?}", refusal(reply));
                }
            }
            if durability == "lazy" {
                stop(&instance);
            }
            assert_eq!(disk.0.lock().errors, 0, "max-disk was passed");
            disk = disk.after_kill();
        }
    }
}
