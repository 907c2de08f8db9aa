//! Tests of loading and checking whole dumps.

use std::io::{BufReader, Read};
use std::time::Duration;

use super::{LoadError, Loaded, Observer, check_dump, load_dump};
use crate::config::DumpTarget;
use crate::disk::simulated::Simulated;
use crate::error::{Error, Obstacle, Result};
use crate::instance::Instance;
use crate::keyspace::tests::names;
use crate::keyspace::{Attributes, Database, Event, Executor, Transaction};
use crate::rdb::{self, file};
use crate::tests::crashes;
use crate::tests::harness::{ManualClient, instance};
use crate::time::{Clock, Deadline};
use crate::values::Kind;

const TARGET: DumpTarget = DumpTarget::Redis88;

fn dump(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let (mut out, mut checksum) = (Vec::new(), file::Checksum::default());
    file::write_header(&mut out, TARGET, false);
    write(&mut out);
    file::write_end(&mut out);
    checksum.update(&out);
    [&out[..], &checksum.finish()].concat()
}

fn dump_of(instance: &Instance) -> Vec<u8> {
    let mut executor = instance.background_executor(1);
    dump(|out| {
        for (database, key) in names(&mut executor).unwrap() {
            file::write_select(out, database);
            let write = |txn: &mut Transaction| {
                txn.select(database);
                let entry = txn.peek(&key)?.unwrap();
                file::write_key(out, &key, rdb::Encoding::written_for(entry.value(), TARGET), entry.attributes());
                Ok(rdb::write_whole(&mut *out, entry.value(), TARGET)?)
            };
            executor.run(write).unwrap();
        }
    })
}

fn string(out: &mut Vec<u8>, key: &str, value: &[u8]) {
    file::write_key(out, key.as_bytes(), rdb::Encoding::String, Attributes::default());
    rdb::write_whole(out, crate::values::ValueRef::new(Kind::String, value, None), TARGET).unwrap();
}

/// A list of `len` elements of 60 bytes.
fn list(out: &mut Vec<u8>, len: u32, deadline: Option<Deadline>) {
    file::write_key(out, b"list", rdb::Encoding::List, Attributes::with_deadline(deadline));
    out.push(0x80);
    out.extend(len.to_be_bytes());
    (0..len).for_each(|_| out.extend([60; 61]));
}

fn load<'k>(instance: &'k Instance, mut dump: &[u8], observer: &mut dyn Observer<'k>) -> Result<Loaded, LoadError> {
    load_dump(&mut instance.background_executor(0), &mut dump, observer)
}

fn on_disk(flags: &str) -> Instance {
    crashes::open(Simulated::default(), &Clock::manual(), flags, 1).unwrap()
}

/// Small and large values of every type, with deadlines, flags and a second database.
fn filled() -> Instance {
    let instance = instance("");
    let mut client = ManualClient::to(&instance);
    for len in [2, 2500] {
        let pairs: String = (0..len).map(|number| format!(" {number} member-{number}")).collect();
        for command in ["RPUSH l", "SADD s", "HSET h", "ZADD z"] {
            client.ask(&format!("{command}{len}{pairs}"));
        }
        (1..len / 2).for_each(|number| _ = client.ask(&format!("XADD x{len} {number}-1 f {number}")));
        client.ask(&format!("XGROUP CREATE x{len} g 0 MKSTREAM"));
        client.ask(&format!("XREADGROUP GROUP g c STREAMS x{len} >"));
        client.ask(&format!("EXPIRE h{len} 1000"));
        client.ask(&format!("SETRANGE text{len} {} end", len * 100));
    }
    client.ask(&format!("HSET huge a b c {} d e", "v".repeat(100_000)));
    client.ask("SELECT 15");
    (0..100).for_each(|number| _ = client.ask(&format!("SET {number} {number} EX 1000")));
    let attributes = Attributes { flags: u32::MAX, stale: true, ..Attributes::default() };
    instance.background_executor(1).run(|txn| txn.set(b"flagged", b"v", attributes, Event::SET)).unwrap();
    drop(client);
    instance
}

const TOO_FEW_DATABASES: &str =
    "at the key \"k\", it has keys in database 16, and this server has 16 databases. Start it with --databases 17";

#[test]
fn a_dump_is_loaded_as_it_was_and_no_byte_after_it_is_taken() {
    let original = dump_of(&filled());
    for (copy, buffer) in [(instance(""), 1), (instance("threads 2"), 1 << 20), (on_disk("max-items 3"), 1000)] {
        ManualClient::to(&copy).ask("MSET l2 old h2500 old");
        let mut source = BufReader::with_capacity(buffer, original.chain(&b"next"[..]));
        let loaded = load_dump(&mut copy.background_executor(0), &mut source, &mut ()).unwrap();
        assert_eq!(loaded, Loaded { keys: 114, empty: 0 });
        assert_eq!(std::io::read_to_string(source).unwrap(), "next");
        assert!(dump_of(&copy) == original);
        assert_eq!(check_dump(&mut &original[..], &copy.keyspace, &mut |_| Ok(())).unwrap().keys, 114);
    }
}

#[test]
fn a_stated_number_of_keys_costs_no_memory_once_they_are_there_and_little_if_it_is_wrong() {
    let footprint = |stated, keys| {
        let server = instance("maxmemory 64mb");
        let dump = dump(|out| {
            file::write_sizes(out, stated, 0);
            (0..keys).for_each(|number| string(out, &format!("key:{number}"), b"v"));
        });
        assert_eq!(load(&server, &dump, &mut ()).unwrap().keys, keys);
        assert_eq!(names(&mut server.background_executor(0)).unwrap().len(), keys);
        server.keyspace.budget().data()
    };
    let grown = footprint(0, 60_000);
    assert!(footprint(60_000, 60_000) <= grown + grown / 100);
    assert!((4 << 20..16 << 20).contains(&footprint(1_000_000, 10)));
    assert!(footprint(usize::MAX, 10) < 1 << 20);
}

#[test]
fn a_transaction_that_meets_an_obstacle_runs_again() {
    struct Obstructs(usize);
    impl Observer<'_> for Obstructs {
        fn admit(&mut self, _: &mut Transaction) -> Result<()> {
            self.0 += 1;
            if self.0.is_multiple_of(3) { Err([Obstacle::Disk, Obstacle::Lock][self.0 % 2].into()) } else { Ok(()) }
        }
    }
    let (original, copy) = (dump_of(&filled()), instance(""));
    load(&copy, &original, &mut Obstructs(0)).unwrap();
    assert!(dump_of(&copy) == original);
}

#[test]
fn a_property_comes_after_the_keys_before_it_and_may_move_those_after_it() {
    struct Moves(Database);
    impl Observer<'_> for Moves {
        fn property(&mut self, executor: &mut Executor, name: &[u8], value: &[u8]) -> Result<(), String> {
            assert_eq!((name, value.len(), executor.begin().total_keys()), (&b"move"[..], 256 << 10, 1));
            self.0 = Database::new(3).unwrap();
            Ok(())
        }

        fn database(&self, _: Database) -> Database {
            self.0
        }
    }
    let original = dump(|out| {
        string(out, "before", b"v");
        file::write_property(out, b"move", &vec![b'x'; 256 << 10]);
        string(out, "after", b"v");
    });
    let copy = instance("");
    load(&copy, &original, &mut Moves(Database::default())).unwrap();
    let names = names(&mut copy.background_executor(0)).unwrap().into_iter();
    assert!(names.eq([(Database::default(), b"before".into()), (Database::new(3).unwrap(), b"after".into())]));
}

struct OnProgress<F>(F);

impl<F: FnMut(&mut Executor) -> Result<(), String>> Observer<'_> for OnProgress<F> {
    fn progress(&mut self, executor: &mut Executor, _: usize) -> Result<(), String> {
        self.0(executor)
    }
}

#[test]
fn a_collection_that_expires_or_is_evicted_between_batches_is_absent() {
    let copy = instance("");
    let deadline = Deadline(copy.background_executor(0).now().millis() + 5);
    let mut passes_time = OnProgress(|_: &mut Executor| {
        copy.clock.advance(Duration::from_millis(1));
        Ok(())
    });
    load(&copy, &dump(|out| list(out, 5000, Some(deadline))), &mut passes_time).unwrap();
    assert_eq!(ManualClient::to(&copy).ask("DBSIZE"), ":0\r\n");
    let mut has_evicted = false;
    let mut evicts = OnProgress(|executor: &mut Executor| {
        has_evicted = has_evicted || executor.run(|txn| txn.remove(b"list", Event::DEL)).unwrap();
        Ok(())
    });
    load(&copy, &dump(|out| list(out, 5000, None)), &mut evicts).unwrap();
    assert_eq!(ManualClient::to(&copy).ask("DBSIZE"), ":0\r\n");
}

#[test]
fn the_observer_can_end_a_load() {
    struct Refuses;
    impl Observer<'_> for Refuses {
        fn admit(&mut self, _: &mut Transaction) -> Result<()> {
            Err(Error::fixed("no longer a replica"))
        }
    }
    let (original, copy) = (dump(|out| string(out, "k", b"v")), instance(""));
    let mut stops = OnProgress(|_: &mut Executor| Err("no longer a replica".into()));
    for observer in [&mut Refuses as &mut dyn Observer, &mut stops] {
        let error = load(&copy, &original, observer).unwrap_err();
        assert_eq!((&*error.to_string(), error.is_too_large()), ("no longer a replica", false));
    }
    assert_eq!(ManualClient::to(&copy).ask("DBSIZE"), ":0\r\n");
}

/// The error of checking `dump`, which must be that of loading it.
fn refusal(instance: &Instance, dump: &[u8]) -> LoadError {
    let error = check_dump(&mut &*dump, &instance.keyspace, &mut |_| Ok(())).unwrap_err();
    assert_eq!(load(instance, dump, &mut ()).unwrap_err().to_string(), error.to_string());
    error
}

/// A dump of this version, with no checksum.
fn raw(header: &str, body: &[u8]) -> Vec<u8> {
    [header.as_bytes(), body, b"\xff", &[0; 8]].concat()
}

const MODULE: &[u8] = b"\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03";

#[test]
fn what_larder_cannot_store_is_named_with_its_key() {
    let at_key = |what| format!("at the key \"k\", it holds {what}, which Larder cannot store");
    let alone = |what| format!("it holds {what}, which Larder cannot store");
    let cases: [(&str, &[u8], String); 9] = [
        ("VALKEY081", b"\x17\x01k", at_key("a path hash")),
        ("REDIS0014", b"\x1c\x01k", at_key("an array")),
        ("REDIS0014", b"\x07\x01k\x81\xbd\xe7-\xa2\xbb\x1e\xb4\0", at_key("a vector set")),
        ("REDIS0010", &[b"\x07\x01k", MODULE].concat(), at_key("a module's value of the type ReJSON-RL")),
        (
            "REDIS0010",
            &[b"\xf7", MODULE, b"\x02\x01\x05\x01a\0"].concat(),
            alone("a module's data of the type ReJSON-RL"),
        ),
        ("REDIS0014", b"\xf3\x01abcd\x02\x05\0\0\x01k\x01v", at_key("a module's metadata for a key")),
        ("VALKEY080", b"\xf3", alone("a slot migration")),
        ("REDIS0010", b"\xf5\x0f#!js name=mine\n", alone("a library with a bad first line (Engine 'js' not found)")),
        ("REDIS0010", b"\xfe\x10\0\x01k\x01v", TOO_FEW_DATABASES.into()),
    ];
    for (header, body, message) in cases {
        let error = refusal(&instance(""), &raw(header, body));
        assert_eq!((error.to_string(), error.is_unsupported(), error.is_too_large()), (message, true, false));
    }
}

#[test]
fn a_hash_without_deadlines_and_a_module_without_data_are_no_obstacle() {
    let cases: [(&str, &[u8]); 4] = [
        ("REDIS0014", b"\x18\x01k\x09\0\0\0\0\0\0\0\x01\0\x01f\x01v"),
        ("REDIS0014", b"\x19\x01k\x09\0\0\0\0\0\0\0\x0f\x0f\0\0\0\x03\0\x81f\x02\x81v\x02\0\x01\xff"),
        ("VALKEY080", b"\x16\x01k\x01\x01f\x01v\xff\xff\xff\xff\xff\xff\xff\xff"),
        ("REDIS0010", &[b"\xf7", MODULE, b"\x02\x01\x02\0\0\x04\x01k\x01\x01f\x01v"].concat()),
    ];
    for (header, body) in cases {
        let copy = instance("");
        load(&copy, &raw(header, body), &mut ()).unwrap();
        assert_eq!(ManualClient::to(&copy).ask("HGETALL k"), "*2\r\n$1\r\nf\r\n$1\r\nv\r\n");
    }
}

#[test]
fn a_hash_keeps_its_last_fields_although_all_of_its_first_batches_have_expired() {
    let (copy, later) = (instance(""), 1_900_000_000_000_u64);
    let field = |number: u32, until: u64| [b"\x04", &number.to_le_bytes()[..], b"\x01v", &until.to_le_bytes()].concat();
    let fields = (0..9000).flat_map(|number| field(number, if number < 8990 { 9 } else { later }));
    let body = Vec::from_iter(b"\x16\x01k\x63\x28".iter().copied().chain(fields));
    load(&copy, &raw("VALKEY080", &body), &mut ()).unwrap();
    let mut client = ManualClient::to(&copy);
    assert_eq!(client.ask("HLEN k"), ":10\r\n");
    copy.clock.advance(std::time::Duration::from_millis(later + 1 - copy.clock.now().millis()));
    assert_eq!(client.ask("EXISTS k"), ":0\r\n");
}

#[test]
fn a_dump_that_is_cut_short_or_changed_anywhere_is_refused() {
    let (original, copy) = (dump(|out| (string(out, "k", b"value"), list(out, 1, None)).1), instance(""));
    for at in 9..original.len() {
        assert!(!refusal(&copy, &original[..at]).is_unsupported());
        let mut changed = original.clone();
        changed[at] ^= 1;
        refusal(&copy, &changed);
    }
}

#[test]
fn a_dump_that_cannot_fit_is_too_large() {
    let long_string = dump(|out| string(out, "k", &vec![b'x'; 5 << 20]));
    assert!(refusal(&on_disk("maxmemory 32mb"), &long_string).is_too_large());
    let long_list = dump(|out| list(out, 300_000, None));
    let check = |flags| check_dump(&mut &long_list[..], &on_disk(flags).keyspace, &mut |_| Ok(()));
    assert!(check("max-disk 16mb").unwrap_err().is_too_large());
    assert_eq!(check("maxmemory 16mb").unwrap().keys, 1);
    assert!(
        load(&instance("maxmemory 16mb maxmemory-policy noeviction"), &long_list, &mut ()).unwrap_err().is_too_large()
    );
}
