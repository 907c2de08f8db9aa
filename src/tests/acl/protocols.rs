//! No other protocol is a way round the rules.

use super::{admin_and_ann, denials};
use crate::clients::Dialect;
use crate::tests::harness::{Harness, ManualClient, OK, bulk, encode, instance};
use crate::tests::wire::{frame, memcached_packet};

const DENIED: &str = "NOPERM No permissions for this command or key";

/// Checks that `request` needs each of the `rules`, and nothing more.
#[track_caller]
fn needs(dialect: Dialect, request: impl AsRef<[u8]>, rules: &str) {
    let larder = Harness::new();
    let [admin, _] = admin_and_ann(&larder, "+@all");
    admin.says("AUTH ann secret").hears(OK);
    let (rules, client) = (Vec::from_iter(rules.split(' ')), larder.connect(dialect));
    for left_out in 0..=rules.len() {
        let given = Vec::from_iter(rules.iter().enumerate().filter(|&(at, _)| at != left_out).map(|(_, rule)| *rule));
        admin.says(format!("ACL SETUSER default reset on nopass {}", given.join(" "))).says("ACL LOG RESET").reply();
        client.sends(&request).reply();
        let shown = request.as_ref().escape_ascii();
        assert_eq!(denials(&admin).len(), usize::from(left_out < rules.len()), "{shown} with {given:?}");
    }
}

#[test]
fn memcached_text_commands_need_the_rights_of_their_redis_equivalents() {
    for (request, rules) in [
        ("get k", "+get %R~k"),
        ("gets k j", "+get %R~k %R~j"),
        ("gat 5 k", "+getex %R~k %W~k"),
        ("set k 0 0 1\r\nv", "+set %W~k"),
        ("add k 0 0 1\r\nv", "+set %W~k"),
        ("cas k 0 0 1 1\r\nv", "+set %W~k"),
        ("prepend k 0 0 1\r\nv", "+append %W~k"),
        ("delete k", "+del %W~k"),
        ("decr k 1", "+decrby %R~k %W~k"),
        ("touch k 5", "+expire %W~k"),
        ("flush_all", "+flushdb"),
        ("stats", "+info"),
        ("stats settings", "+config|get"),
        ("stats reset", "+config|resetstat"),
        ("stats conns", "+client|list"),
        ("stats detail on", "+config|set"),
        ("stats detail dump", "+scan"),
        ("stats cachedump 1 0", "+scan"),
        ("lru_crawler metadump all", "+scan"),
        ("lru_crawler mgdump all", "+scan"),
        ("cache_memlimit 16", "+config|set"),
        ("watch", "+monitor"),
        ("stats other", "+@all ~* &*"),
        ("mg aw== b v", "+get %R~k"),
        ("mg k T5", "+getex %R~k %W~k"),
        ("mg k N5", "+get +set %R~k %W~k"),
        ("ms aw== 1 b\r\nv", "+set %W~k"),
        ("ms k 1 MA\r\nv", "+append %W~k"),
        ("md k I", "+del %W~k"),
        ("md k I T0", "+del +expire %W~k"),
        ("ma k N5", "+incrby +set %R~k %W~k"),
        ("ma k T5", "+incrby +expire %R~k %W~k"),
        ("me aw== b", "+ttl %R~k"),
    ] {
        needs(Dialect::Memcached, format!("{request}\r\n"), rules);
    }
}

#[test]
fn memcached_binary_commands_do_too() {
    for (opcode, extras, key, rules) in [
        (0x09, 0, "k", "+get %R~k"),
        (0x1d, 4, "k", "+getex %R~k %W~k"),
        (0x1c, 4, "k", "+expire %W~k"),
        (0x01, 8, "k", "+set %W~k"),
        (0x0e, 0, "k", "+append %W~k"),
        (0x04, 0, "k", "+del %W~k"),
        (0x05, 20, "k", "+incrby +set %R~k %W~k"),
        (0x08, 0, "", "+flushdb"),
        (0x10, 0, "reset", "+config|resetstat"),
    ] {
        needs(Dialect::Memcached, memcached_packet(0x80, opcode, 0, [&vec![0; extras], key.as_bytes(), b""]), rules);
    }
    let never_creates = [&[0; 16][..], &[0xff; 4]].concat();
    needs(Dialect::Memcached, memcached_packet(0x80, 0x06, 0, [&never_creates, b"k", b""]), "+decrby %R~k %W~k");
}

#[test]
fn the_simple_protocols_have_the_default_users_rights() {
    needs(Dialect::Text, "PUT k v\n", "+set %W~k");
    needs(Dialect::Text, "TAKE k\n", "+getdel %R~k %W~k");
    needs(Dialect::Text, "STATS\n", "+info");
    needs(Dialect::Binary, "\x0d\0\0\0\x01k", "+get %R~k");
    needs(Dialect::Frame, frame(b'3', "k", ""), "+del %W~k");
    for (request, rules) in
        [("SET k v", "+set %R~k %W~k"), ("STRINGS", "+keys"), ("HASHES", "+keys"), ("PING", "+ping")]
    {
        needs(Dialect::Typed, encode(request), rules);
    }
    let requests = "GET k,DEL k,STRLEN k,INCR k,DECR k,HGET k f,HSET k f v,HDEL k f,HEXISTS k f,HLEN k,\
        HSTRLEN k f,HKEYS k,HVALS k,HGETALL k";
    for request in requests.split(',') {
        needs(Dialect::Typed, encode(request), &format!("+{} ~k", request.split(' ').next().unwrap()));
    }
}

#[test]
fn a_denied_store_leaves_the_old_value_and_the_connection_in_step() {
    let larder = Harness::new();
    let [admin, _] = admin_and_ann(&larder, "+get ~*");
    admin.says("SET k old").hears(OK).says("CONFIG SET requirepass sesame").hears(OK);
    let (client, error) = (larder.memcached(), format!("SERVER_ERROR {DENIED}\r\n"));
    client.sends("set x 0 0 10\r\nann sesame\r\n").hears("CLIENT_ERROR authentication failure\r\n");
    client.sends("set x 0 0 10\r\nann secret\r\nset k 0 0 1\r\nv\r\n").hears(format!("STORED\r\n{error}"));
    client.sends(format!("ms k 3000000\r\n{}\r\n", "v".repeat(3_000_000))).hears(&error);
    client.sends("set k 0 0 1 noreply\r\nv\r\nget k\r\n").hears("VALUE k 0 3\r\nold\r\nEND\r\n");
    admin.says("GET k").hears(bulk("old")).says("ACL DELUSER ann").hears(":1\r\n");
    assert!(client.is_closed());
}

#[test]
fn an_oversized_append_removes_the_value_only_for_a_user_that_may_replace_or_delete_it() {
    for (rules, after) in [("", "HD"), ("(+del +set ~other)", "HD"), ("+del", "EN"), ("+set", "EN")] {
        let larder = Harness::new();
        let ([admin, _], client) = (admin_and_ann(&larder, "+@all ~*"), larder.memcached());
        admin.says("AUTH ann secret").hears(OK);
        admin.says(format!("ACL SETUSER default -@all +append +get {rules}")).hears(OK);
        for mode in ["MA", "MP"] {
            admin.says("SET k old").hears(OK);
            client.sends(format!("ms k 3000000 {mode}\r\n{}\r\n", "v".repeat(3_000_000)));
            client.hears("SERVER_ERROR object too large for cache\r\n").sends("mg k\r\n").hears(format!("{after}\r\n"));
        }
        assert_eq!(denials(&admin), [""; 0]);
    }
}

#[test]
fn a_user_that_may_not_store_is_never_elected_to_recompute() {
    let larder = Harness::new();
    let (admin, client) = (larder.resp(), larder.memcached());
    client.sends("ms stale 0\r\n\r\nmd stale I\r\nms old 0 T5\r\n\r\n").hears("HD\r\n".repeat(3));
    admin.says("ACL SETUSER default -set").hears(OK);
    client.sends("mg stale\r\nmg old R9\r\n").hears("HD X\r\nHD\r\n");
    admin.says("ACL SETUSER default +set").hears(OK);
    client.sends("mg stale\r\nmg old R9\r\n").hears("HD X W\r\nHD W\r\n");
}

#[test]
fn a_watcher_is_closed_when_it_loses_the_right_to_monitor() {
    let larder = Harness::new();
    let watcher = larder.memcached();
    watcher.sends("watch mutations\r\n").hears("OK\r\n");
    larder.resp().says("ACL SETUSER default -monitor").hears(OK);
    assert!(watcher.is_closed());
}

#[test]
fn sasl_chooses_a_user_even_when_the_default_one_is_open() {
    let larder = Harness::new();
    let (_clients, client) = (admin_and_ann(&larder, ""), larder.memcached());
    let login = |message: &str| memcached_packet(0x80, 0x21, 0, [b"", b"PLAIN", message.as_bytes()]);
    let reply = |opcode, status, text: &str| memcached_packet(0x81, opcode, status, [b"", b"", text.as_bytes()]);
    client.sends(login("\0bob\0secret")).hears(reply(0x21, 0x20, "Auth failure."));
    client.sends([login("\0ann\0secret"), memcached_packet(0x80, 0, 0, [b"", b"k", b""])].concat());
    client.hears([reply(0x21, 0, "Authenticated"), reply(0, 0x20, "Auth failure.")].concat());
}

#[test]
fn the_metrics_port_counts_as_open_only_while_the_default_user_is_on() {
    let instance = instance("bind 0.0.0.0 metrics-port 9180 requirepass sesame");
    assert_eq!(instance.exposure().unwrap(), "other hosts are served with no password on 0.0.0.0:9180 (metrics only)");
    let mut admin = ManualClient::to(&instance);
    assert_eq!(admin.ask("AUTH sesame") + &admin.ask("ACL SETUSER default off"), OK.repeat(2));
    assert_eq!(instance.exposure(), None);
}

#[test]
fn the_default_user_cannot_be_locked_while_a_simple_port_would_bypass_that() {
    let admin = Harness::with("text-port 888").resp();
    for rule in ["off", ">sesame", "reset"] {
        assert!(admin.says(format!("ACL SETUSER default {rule}")).reply().contains("text-port cannot ask for"));
    }
    admin.says("ACL SETUSER default -set").hears(OK).says("ACL SETUSER ann on >secret").hears(OK);
}
