//! `DEBUG`, and the setting that allows it.

use std::time::Duration;

use super::harness::{Harness, ManualClient, OK, bulk, instance};
use crate::clients::ConnectionInfo;
use crate::keyspace::Conditions;

const ENABLED: &str = "enable-debug-command yes";

#[test]
fn debug_is_refused_unless_it_is_enabled() {
    let client = Harness::new().resp();
    assert!(client.says("DEBUG HELP").reply().starts_with("-ERR DEBUG command not allowed. If the enable-debug-"));
    assert!(client.transact(&["DEBUG SLEEP 0"]).starts_with("-EXECABORT"));
    assert!(client.says("CONFIG SET enable-debug-command yes").reply().starts_with("-ERR"));
    Harness::with("enable-debug-command local").resp().says("DEBUG SLEEP 0").hears(OK);
    let is_local = |peer: &str| ConnectionInfo { peer: peer.into(), ..Default::default() }.is_local();
    assert_eq!(
        ["[::1]:5", "/run/larder.sock:0", "192.0.2.1:5", "[fe80::1%2]:5"].map(is_local),
        [true, true, false, false]
    );
}

#[test]
fn replies_on_request() {
    let client = Harness::with(ENABLED).resp();
    client.says("DEBUG ERROR \"ODD a\\r\\n+b\"").hears("-ODD a  +b\r\n");
    client.says("DEBUG PROTOCOL push").hears("-ERR RESP2 is not supported by this command\r\n");
    client.says("DEBUG SEGFAULT");
    client.hears("-ERR unknown subcommand or wrong number of arguments for 'SEGFAULT'. Try DEBUG HELP.\r\n");
    client.says("HELLO 3").reply();
    client.says("DEBUG PROTOCOL true").hears("#t\r\n");
    assert!(!client.transact(&["DEBUG PROTOCOL push"]).contains('>'));
}

#[test]
fn without_active_expiry_a_key_stays_until_it_is_looked_up() {
    let larder = Harness::with(ENABLED);
    let client = larder.resp();
    client.says("DEBUG SET-ACTIVE-EXPIRE 0").says("SET a 1 PX 1").says("SET b 1 PX 1").reply();
    larder.advance(Duration::from_secs(1));
    larder.run_active_expiry();
    client.says("DBSIZE").says("GET a").says("DBSIZE").hears(":2\r\n$-1\r\n:1\r\n");
    client.says("DEBUG SET-ACTIVE-EXPIRE 1").hears(OK);
    larder.run_active_expiry();
    client.says("DBSIZE").hears(":0\r\n");
}

#[test]
fn populate_stores_all_of_its_keys_or_none() {
    let larder = Harness::with("enable-debug-command yes maxmemory 64mb maxmemory-policy noeviction");
    let client = larder.resp();
    client.says("SET key:1 mine").says("DEBUG POPULATE 3").says("DEBUG POPULATE 1 p 9").hears(OK.repeat(3));
    client
        .says("MGET key:1 key:2 p:0")
        .hears(["*3\r\n".into(), bulk("mine"), bulk("value:2"), bulk("value:0\0\0")].concat());
    for too_much in ["60 large 1000000", "9223372036854775807"] {
        assert!(client.says(format!("DEBUG POPULATE {too_much}")).reply().starts_with("-OOM"));
    }
    larder.set_conditions(Conditions::READ_ONLY, true);
    assert!(client.says("DEBUG POPULATE 9").reply().starts_with("-READONLY"));
    client.says("DBSIZE").hears(":4\r\n");
}

#[test]
fn a_digest_is_the_same_in_memory_and_on_disk() {
    let digests = [Harness::with(ENABLED), Harness::on_disk("enable-debug-command yes max-items 5")].map(|larder| {
        let client = larder.resp();
        client.says("DEBUG DIGEST").hears(format!("+{}\r\n", "0".repeat(40)));
        client.says("SET k v").says("RPUSH l a").says("SELECT 2").reply();
        (0..100).for_each(|number| _ = client.says(format!("SADD s{number} a b")));
        client.says("SELECT 0").reply();
        // These are from Redis 8.
        client.says("DEBUG DIGEST-VALUE k l");
        client
            .hears("*2\r\n+d79ee9fe5d5ad902d7f6620efc3b07b75ddd742f\r\n+9f9b4ebb7ec9fb8b52717ecab999fbde97541a50\r\n");
        let digest = client.says("DEBUG DIGEST").reply();
        assert_eq!(client.transact(&["DEBUG DIGEST"]), format!("*1\r\n{digest}"));
        assert_ne!(client.says("PEXPIRE k 1000").says("DEBUG DIGEST").reply(), format!(":1\r\n{digest}"));
        assert!(client.says("DEBUG OBJECT k").reply().contains(" encoding:embstr serializedlength:2 "));
        digest
    });
    assert_eq!(digests[0], digests[1]);
}

#[test]
fn the_replication_id_changes_on_request() {
    let instance = instance(ENABLED);
    let mut client = ManualClient::to(&instance);
    let mut ids = [(); 3].map(|()| {
        let info = client.ask("INFO replication");
        assert_eq!(client.ask("DEBUG CHANGE-REPL-ID"), OK);
        info.lines().find(|line| line.starts_with("master_replid:")).unwrap().to_owned()
    });
    ids.sort();
    assert!(ids[0] != ids[1] && ids[1] != ids[2]);
}
