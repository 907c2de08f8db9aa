//! A block that cannot be had fails the commands that need it, and harms nothing else.

use std::time::Duration;

use super::{Server, TYPES, fill, refusal, text};
use crate::disk::simulated::Outage;
use crate::tests::crashes::{Form, Reply, Request, RespClient};
use crate::tests::harness::ManualClient;
use crate::tests::replication::contents::{assert_same, contents};

const PADDING: usize = 100;

/// For each of `TYPES`, a command that reads all elements and one that changes the first and then element 500.
fn read_and_write(key: &str) -> [String; 2] {
    let (first, middle) = (text(1, PADDING), text(500, PADDING));
    match key {
        "h" => ["HGETALL h".into(), format!("HDEL h {first} {middle}")],
        "e" => ["SMEMBERS e".into(), format!("SREM e {first} {middle}")],
        "z" => ["ZRANGE z 0 -1".into(), "ZREMRANGEBYRANK z 0 900".into()],
        "l" => ["LRANGE l 0 -1".into(), format!("LREM l 0 {first}")],
        _ => ["XRANGE x - +".into(), "XDEL x 1 500".into()],
    }
}

#[test]
fn a_damaged_block_fails_commands_by_the_name_of_its_key_and_changes_nothing() {
    for row @ [key, .., count] in TYPES {
        let server = Server::new("");
        fill(&mut server.client(), key, row, 1..=1000, PADDING);
        fill(&mut server.client(), "other", row, 2001..=3000, PADDING);
        server.compact_all();
        let [read, write] = read_and_write(key);
        let read_other = read.replacen(&format!(" {key}"), " other", 1);
        let (other, server) = (server.run(&read_other), server.restarted());
        let (disk, wanted) = (server.disk.after_kill(), format!("500{}", "_".repeat(PADDING)));
        for file in disk.0.lock().files() {
            let places = Vec::from_iter(memchr::memmem::find_iter(file, &wanted));
            places.into_iter().for_each(|at| file[at + 10] ^= u8::from(file[at - 1] != b'2'));
        }
        let server = Server::on(disk, &server.instance.clock, "");
        let commands = vec!["SET witness 1".into(), "DEL other".into(), write.clone()];
        let transaction = server.client().submit(&Request { database: 0, form: Form::Transaction, commands }).unwrap();
        for reply in [transaction, server.run(&read), server.run(&write), server.run(&format!("DUMP {key}"))] {
            assert!(
                refusal(&reply).is_some_and(|why| why.contains(&format!("key \"{key}\""))),
                "{key}: {:.99}",
                reply.text()
            );
            assert_eq!(server.run(&format!("{count} {key}")).text(), "1000");
        }
        assert!(server.run(&read_other) == other && server.run("EXISTS witness").text() == "0");
        assert_eq!(server.run(&format!("DEL {key}")).text(), "1");
        server.compact_all();
        assert!(server.restarted().run(&read_other) == other);
    }
}

#[test]
fn a_read_that_fails_between_two_edits_of_a_command_takes_the_first_back() {
    let member = text(1, PADDING);
    for command in [
        format!("SMOVE small e {member}"),
        format!("SMOVE e small {}", text(50, PADDING)),
        "LMOVE l other LEFT LEFT".into(),
        "XADD x MAXLEN 50 * f v".into(),
        "XREADGROUP GROUP g c COUNT 60 STREAMS short x > >".into(),
    ] {
        let server = Server::new("");
        let mut client = server.client();
        [1, 3, 4].into_iter().for_each(|at| fill(&mut client, TYPES[at][0], TYPES[at], 2..200, PADDING));
        for setup in
            [&format!("SADD small {member}"), "XADD short 1 f v", "XGROUP CREATE short g 0", "XGROUP CREATE x g 0"]
        {
            client.run(setup);
        }
        let before = contents(&mut client);
        let is_refused = |&after: &usize| {
            server.evict_blocks();
            // After this, the stream's next change is logged whole, and not as steps.
            server.roll_back("RENAME x y");
            server.tier().log.sync().unwrap();
            server.disk.0.lock().read_outage = Some(Outage::permanent(after));
            let reply = client.run(&command);
            server.disk.0.lock().clear_faults();
            refusal(&reply).inspect(|_| assert_same(&before, &contents(&mut client), &command)).is_some()
        };
        assert!((0..).take_while(is_refused).count() > 0, "{command}");
    }
}

#[test]
fn a_working_set_that_cannot_fit_is_refused_by_the_name_of_the_limit() {
    let server = Server::new("");
    let [_, set, _, list, _] = TYPES;
    let _others = server.leave_only(600_000);
    [set, list].into_iter().for_each(|row| fill(&mut server.client(), row[0], row, 0..200, 15_000));
    server.run("SET target old");
    for command in ["SORT l ALPHA STORE target", "SUNIONSTORE target e e", "LRANGE l 0 -1", "DUMP l"] {
        let reply = server.run(command);
        assert!(refusal(&reply).is_some_and(|why| why.contains("maxmemory")), "{command}: {:.99}", reply.text());
        assert_eq!(server.run("GET target"), Reply::Bulk("old".into()));
    }
    assert_eq!(server.run("LINDEX l 7").text(), text(7, 15_000));
}

#[test]
fn the_compactor_does_not_fetch_an_unreadable_block_for_ever() {
    let server = Server::new("");
    fill(&mut server.client(), "h", TYPES[0], 0..1000, PADDING);
    server.run(&format!("HPEXPIRE h 100 FIELDS 1 {}", text(7, PADDING)));
    server.evict_blocks();
    server.tier().log.sync().unwrap();
    server.instance.clock.advance(Duration::from_secs(10));
    server.disk.0.lock().is_slow = true;
    server.disk.0.lock().read_outage = Some(Outage { after: 0, length: 1000 });
    ManualClient::to(&server.instance).run_active_expiry();
    server.run_background_work();
    assert!((1..20).contains(&server.disk.0.lock().clear_faults()));
    assert_eq!(server.run("HLEN h").text(), "999");
}
