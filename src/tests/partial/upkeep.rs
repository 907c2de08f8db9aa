//! Compaction and expiry, which have to find the pages of a collection wherever it is and whatever it is called.

use std::time::Duration;

use super::{Server, TYPES, fill, refusal, text};
use crate::tests::crashes::{Form, Request, RespClient};
use crate::tests::harness::ManualClient;

const PADDING: usize = 100;

#[test]
fn compaction_keeps_the_pages_of_a_collection_that_was_renamed_copied_or_rolled_back() {
    let histories: [&[&str]; 7] = [
        &["RENAME l new"],
        &["COPY l new", "DEL l"],
        &["LSET l 1 a", "LSET l 100 a", "LSET l 200 a", "LSET l 300 a", "LSET l 400 a", "LSET l 500 a", "COPY l new"],
        &["MOVE l 1", "SWAPDB 0 1", "RENAME l new"],
        &["RENAME l new", "PEXPIRE new 10", "PERSIST new"],
        &["RENAME l new", "failing RENAME new l; LPOP l 500"],
        &["RENAME l new", "failing LPOP new 500; FLUSHALL"],
    ];
    let cases = histories.into_iter().flat_map(|history| (0..8).map(move |variant| (history, variant)));
    for (history, variant) in cases {
        let (is_lazy, is_partial, restarts) = (variant & 1 > 0, variant & 2 > 0, variant & 4 > 0);
        let mut server = Server::new(if is_lazy { "durability lazy" } else { "" });
        fill(&mut server.client(), "l", TYPES[3], 0..700, PADDING);
        server.instance.background_executor(0).write_dirty().unwrap();
        server.compact_all();
        is_partial.then(|| server.evict_blocks());
        for command in history {
            match command.strip_prefix("failing ") {
                Some(commands) => server.roll_back(commands),
                None => assert_eq!(refusal(&server.run(command)), None),
            }
        }
        server.instance.clock.advance(Duration::from_millis(100));
        if restarts {
            server = server.restarted();
        }
        server.compact_all();
        server.evict_blocks();
        for server in [&server, &server.restarted()] {
            let expected = [text(0, PADDING), text(699, PADDING)];
            let found = ["LINDEX new 0", "LINDEX new 699"].map(|command| server.run(command).text());
            assert!(found == expected, "{history:?}, variant {variant}: {found:?}");
        }
    }
}

#[test]
fn a_rollback_does_not_forget_a_checkpoint_that_was_taken_meanwhile() {
    let server = Server::new("durability lazy");
    fill(&mut server.client(), "z", TYPES[2], 0..1500, PADDING);
    let others = server.leave_only(700_000);
    // The first command changes nothing, and the others need the memory that its key has.
    let writes = (0..100).map(|number| format!("SETRANGE filler:{number} 20000 v"));
    let commands = [format!("ZADD z 1 {}", text(1, PADDING))].into_iter().chain(writes).collect();
    let reply = server.client().submit(&Request { database: 0, form: Form::Transaction, commands }).unwrap();
    assert!(refusal(&reply).is_some_and(|why| why.contains("maxmemory")), "{:.99}", reply.text());
    drop(others);
    assert_eq!([server.run("ZCARD z").text(), server.run("DEL z").text()], ["1500", "1"]);
    assert_eq!(server.restarted().run("DBSIZE").text(), "0");
}

#[test]
fn the_compactor_expires_the_fields_of_a_partial_hash() {
    // A long value makes a page that is too long to be kept for whoever has asked for it.
    for (durability, value_len, restarts) in
        [("everysec", 1, false), ("lazy", 200_000, false), ("everysec", 200_000, true)]
    {
        let mut server = Server::new(&format!("durability {durability}"));
        fill(&mut server.client(), "h", TYPES[0], 0..1000, PADDING);
        server.run(&format!("HSET h {} {}", text(7, PADDING), "v".repeat(value_len)));
        let fields = Vec::from_iter((0..300).map(|number| text(number, PADDING)));
        server.run(&format!("HPEXPIRE h 100 FIELDS 300 {}", fields.join(" ")));
        server.compact_all();
        server.evict_blocks();
        server.disk.0.lock().is_slow = true;
        if restarts {
            server = server.restarted();
        }
        server.instance.clock.advance(Duration::from_secs(10));
        ManualClient::to(&server.instance).run_active_expiry();
        server.run_background_work();
        assert!(server.run("INFO stats").text().contains("expired_subkeys:300\r"), "{durability}, {value_len}");
        assert_eq!(server.restarted().run("HLEN h").text(), "700");
    }
}

#[test]
fn a_full_disk_stops_growth_and_leaves_what_was_accepted_readable() {
    for (flags, capacity) in [("max-disk 16mb", 16 << 20), ("", 6 << 20), ("durability lazy", 6 << 20)] {
        let server = Server::new(flags);
        server.disk.0.lock().capacity = Some(capacity);
        let (mut client, reservation) = (server.client(), server.leave_only(600_000));
        let mut add =
            |number: &usize| refusal(&client.run(&format!("HSET h {number} {}", text(*number, 40_000)))).is_none();
        let added = (0..1000).take_while(&mut add).count();
        assert!((50..1000).contains(&added), "{flags}: {added}");
        for number in (0..added).step_by(7) {
            assert_eq!(client.run(&format!("HGET h {number}")).text(), text(number, 40_000), "{flags}");
        }
        drop(reservation);
        assert_eq!(server.restarted().run("HLEN h").text(), added.to_string(), "{flags}");
    }
}

#[test]
fn an_evicting_policy_drops_collections_whose_pages_span_several_files() {
    let server = Server::new("max-disk 16mb maxmemory-policy allkeys-lru");
    server.disk.0.lock().capacity = Some(16 << 20);
    let _others = server.leave_only(1_000_000);
    for key in 0..10 {
        fill(&mut server.client(), &key.to_string(), TYPES[3], 0..50, 40_000);
    }
    assert_eq!([server.run("EXISTS 0").text(), server.run("LLEN 9").text()], ["0", "50"]);
    assert!(server.tier().log.end() < 100 << 20, "{} bytes were written", server.tier().log.end());
}
