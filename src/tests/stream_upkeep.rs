//! What streams do that is no change to their data: noting idle consumers, and freeing expired records of messages.

use std::time::Duration;

use super::crashes::{LocalClient, RespClient, in_memory, open};
use super::harness::Harness;
use super::shorthand::resp;
use crate::background::close;
use crate::disk::simulated::Simulated;
use crate::instance::Instance;
use crate::keyspace::Conditions;
use crate::stats::Counter;
use crate::time::Clock;

const SECOND: Duration = Duration::from_secs(1);

const POLLS: [&str; 5] = [
    "XREADGROUP GROUP g ann STREAMS s >",
    "XREADGROUP GROUP g ann CLAIM 5 STREAMS s >",
    "XREADGROUP GROUP g ann STREAMS s s > 0",
    "XAUTOCLAIM s g ann 0 0",
    "XCLAIM s g ann 0 1",
];

#[test]
fn an_idle_consumer_is_seen_and_writes_nothing() {
    let clock = Clock::manual();
    let instance = open(Simulated::default(), &clock, "durability always", 1).unwrap();
    let written = || (instance.keyspace.tier().unwrap().log.end(), instance.stats.total(Counter::Changes));
    let mut client = LocalClient::to(&instance);
    client.run("XGROUP CREATE s g 0 MKSTREAM");
    client.run(POLLS[0]);
    let before = written();
    for poll in POLLS {
        clock.advance(SECOND);
        client.run(poll);
        assert!(client.run("XINFO CONSUMERS s g").text().contains("idle 0 "), "{poll}");
        assert!(written() == before, "{poll}");
    }
}

#[test]
fn a_poll_succeeds_on_a_full_disk_and_leaves_a_new_consumer_for_later() {
    let larder = Harness::on_disk("");
    let [client, known, new] = larder.resp_clients();
    client.says("XGROUP CREATE s g 0 MKSTREAM").says("XGROUP CREATECONSUMER s g ann").hears("+OK\r\n:1\r\n");
    larder.change_disk(|disk| disk.writes_fail = true);
    assert!(larder.resp().says("SET k v").hears("").is_closed());
    larder.advance(SECOND);
    for poll in POLLS.into_iter().flat_map(|poll| [poll.into(), poll.replace("ann", "bob")]) {
        assert!(!client.says(&poll).reply().starts_with('-'), "{poll}");
    }
    known.says("XREADGROUP GROUP g ann BLOCK 5 STREAMS s >").hears("");
    new.says("XREADGROUP GROUP g cy BLOCK 5 STREAMS s >").hears("");
    larder.advance(SECOND);
    [known, new].iter().for_each(|blocked| _ = blocked.hears(resp("nils")));
    client.says("XINFO CONSUMERS s g").hears(resp("[[name ann pending :0 idle :1000 inactive :-1]]"));
}

#[test]
fn a_poll_succeeds_when_consumers_have_filled_the_memory() {
    let instance = in_memory(&Clock::manual(), "maxmemory 16mb", 1);
    let (mut client, name) = (LocalClient::to(&instance), "n".repeat(50_000));
    client.run("XGROUP CREATE s g 0 MKSTREAM");
    for number in 0..400 {
        assert_eq!(client.run(&format!("XREADGROUP GROUP g {name}{number} STREAMS s >")).text(), "-1");
    }
    assert!(instance.keyspace.budget().data() < 16 << 20);
}

/// Gives the stream `s` a thousand records, and no entry.
fn add_records(client: &mut LocalClient) {
    for number in 0..1000 {
        client.run(&format!("XADD s IDMP {} {number} MAXLEN 0 * a 1", number / 2));
    }
}

fn wait(instance: &Instance, seconds: u32) {
    instance.clock.advance(seconds * SECOND);
    let mut executor = instance.background_executor(0);
    while executor.expire_keys(0) {}
}

fn usage(client: &mut LocalClient, key: &str) -> usize {
    client.run(&format!("MEMORY USAGE {key}")).text().parse().unwrap()
}

#[test]
fn expired_records_are_freed_unasked_on_a_primary_and_on_a_replica() {
    for is_replica in [false, true] {
        let instance = in_memory(&Clock::manual(), "", 1);
        let client = &mut LocalClient::to(&instance);
        add_records(client);
        for command in ["COPY s copy", "RENAME s renamed", "SWAPDB 0 200", "SELECT 200", "WATCH copy"] {
            client.run(command);
        }
        instance.keyspace.set_conditions(Conditions::REPLICA, is_replica);
        wait(&instance, 99);
        assert!(usage(client, "copy") > 300_000);
        assert_eq!(instance.keyspace.next_expiry().since(instance.clock.now()), 2 * SECOND);
        wait(&instance, 3);
        assert!(usage(client, "copy") < 2000 && usage(client, "renamed") < 2000);
        assert_eq!(["MULTI", "PING", "EXEC"].map(|command| client.run(command).text())[2], "PONG");
    }
}

#[test]
fn records_that_were_freed_stay_so_after_a_restart_and_others_are_freed_then() {
    for flags in ["", "durability lazy"] {
        let (disk, clock) = (Simulated::default(), Clock::manual());
        let restart = |instance: Instance| {
            close(&mut instance.background_executor(0), instance.keyspace.tier().unwrap()).unwrap();
            open(disk.clone(), &clock, flags, 1).unwrap()
        };
        let instance = open(disk.clone(), &clock, flags, 1).unwrap();
        add_records(&mut LocalClient::to(&instance));
        wait(&instance, 102);
        let instance = restart(instance);
        assert!(usage(&mut LocalClient::to(&instance), "s") < 2000, "{flags}");
        add_records(&mut LocalClient::to(&instance));
        let instance = restart(instance);
        assert!(usage(&mut LocalClient::to(&instance), "s") > 300_000);
        wait(&instance, 102);
        assert!(usage(&mut LocalClient::to(&instance), "s") < 2000, "{flags}");
    }
}
