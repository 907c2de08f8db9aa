//! `MULTI`, `EXEC` and `WATCH`.

use std::time::Duration;

use super::harness::{Harness, Peer, pipeline};

const ABORTED: &str = "-EXECABORT Transaction discarded because of previous errors.\r\n";

fn exec_aborts(client: &Peer) -> bool {
    client.transact(&[]) == "*-1\r\n"
}

#[test]
fn queued_commands_run_at_exec_and_each_fails_alone() {
    let larder = Harness::new();
    let client = larder.resp();
    client.says("MULTI").says("SET k v").says("INCR k").says("SELECT 1").says("GET k");
    client.hears("+OK\r\n".to_owned() + &"+QUEUED\r\n".repeat(4));
    assert!(larder.resp().says("EXISTS k").hears(":0\r\n").says("CLIENT LIST").reply().contains(" multi=4 "));
    client.says("EXEC").hears("*4\r\n+OK\r\n-ERR value is not an integer or out of range\r\n+OK\r\n$-1\r\n");
    client.says("EXEC").says("DISCARD").hears("-ERR EXEC without MULTI\r\n-ERR DISCARD without MULTI\r\n");
    let script = "EVAL \"return redis.call('incr', 'undeclared')\" 0";
    assert_eq!(client.transact(&["SET a 1", script, "DBSIZE"]), "*3\r\n+OK\r\n:1\r\n:2\r\n");
}

#[test]
fn a_command_that_cannot_be_queued_aborts_the_transaction() {
    let client = Harness::new().resp();
    for refused in ["GET", "NONSENSE", "SHUTDOWN"] {
        assert_eq!(client.transact(&["SET k v", refused, "SET k v"]), ABORTED);
    }
    assert_eq!(client.transact(&["MULTI", "WATCH k", "EXISTS k"]), "*1\r\n:0\r\n");
    client.says("MULTI").says("EXEC now");
    client
        .hears("+OK\r\n-EXECABORT Transaction discarded because of: wrong number of arguments for 'exec' command\r\n");
    for ending in ["DISCARD", "RESET"] {
        client.says("MULTI").says("SET k v").says(ending).reply();
        client.says("EXISTS k").hears(":0\r\n");
    }
}

#[test]
fn a_transaction_that_never_ends_is_refused_and_gives_its_memory_back() {
    let larder = Harness::new();
    let (client, set) = (larder.resp(), format!("SET k {}", "v".repeat(200_000)));
    let replies = (0..10).fold(client.says("MULTI"), |client, _| client.says(&set)).reply();
    assert_eq!(replies.matches("-OOM one client's queued commands").count(), 1, "{replies}");
    assert!(larder.resp().says("INFO memory").reply().contains("mem_clients_normal:0\r\n"));
    client.says("EXEC").hears(ABORTED);
}

#[test]
fn a_transaction_without_room_for_all_its_writes_makes_none() {
    let client = Harness::with("max-items 2 maxmemory-policy noeviction").resp();
    let refusal = client.transact(&["SET a 1", "SET b 1", "SELECT 1", "SET a 1"]);
    assert!(refusal.starts_with("-EXECABORT Transaction discarded because of: OOM"), "{refusal}");
    assert_eq!(client.transact(&["INCR a", "INCR a", "GET c", "INCR b"]), "*4\r\n:1\r\n:2\r\n$-1\r\n:1\r\n");
    // A script in a transaction must not make it lose the places that it has reserved.
    client.transact(&["DEL a b"]);
    assert_eq!(client.transact(&["EVAL \"redis.call('del', 'a')\" 0", "INCR a"]), "*2\r\n$-1\r\n:1\r\n");
    client.says("INCR b").hears(":1\r\n");
}

#[test]
fn a_transaction_whose_replies_cannot_be_kept_makes_no_write() {
    let client = Harness::new().resp();
    client.says("SETRANGE big 3000 x").reply();
    for first in ["INCR n", "GET n"] {
        client.sends(pipeline(&[&["MULTI", first][..], &["GET big"; 1300]].concat())).reply();
        assert!(client.says("EXEC").reply().starts_with("-EXECABORT"), "{first}");
    }
    client.says("GET n").hears("$-1\r\n");
}

#[test]
fn a_watch_aborts_exec_on_any_change_to_its_key_and_on_nothing_else() {
    let [client, other] = Harness::new().resp_clients();
    let changes = ["SET k v", "DEL k", "EXPIRE k 9", "RENAME k j", "SET absent v", "FLUSHDB", "FLUSHALL", "SWAPDB 0 1"];
    for command in changes.into_iter().chain(["GET k", "SET j v", "DEL absent", "SETNX k v", "SWAPDB 2 3"]) {
        other.says("FLUSHALL").says("SET k v");
        client.says("WATCH k absent k");
        other.says(command);
        assert_eq!(exec_aborts(&client), changes.contains(&command), "{command}");
    }
    client.says("WATCH absent");
    other.says("SWAPDB 0 1").says("FLUSHALL").says("SELECT 1").says("SET absent v");
    assert!(!exec_aborts(&client));
    for ending in ["UNWATCH", "RESET"] {
        client.says("WATCH k").says("SET k v").says(ending);
        assert!(!exec_aborts(&client));
    }
}

#[test]
fn expiry_eviction_and_other_protocols_invalidate_a_watch() {
    let larder = Harness::with("max-items 1");
    let client = larder.resp();
    client.says("SET k v PX 5").says("WATCH k");
    larder.advance(Duration::from_millis(6));
    assert!(exec_aborts(&client));
    assert!(!exec_aborts(client.says("WATCH k")), "it had expired before");
    client.says("WATCH k");
    larder.memcached().says("set k 0 0 1\r\nv\r\n").hears("STORED\r\n");
    assert!(exec_aborts(&client));
    assert!(exec_aborts(client.says("WATCH k").says("SET newcomer v")));
}

#[test]
fn a_streams_bookkeeping_invalidates_a_watch_only_by_creating_it() {
    let client = Harness::new().resp();
    for command in ["XGROUP CREATE s g 0 MKSTREAM", "XADD s 1 f v"] {
        assert!(exec_aborts(client.says("WATCH s").says(command)), "{command}");
    }
    let updates = ["XREADGROUP GROUP g a STREAMS s >", "XCLAIM s g b 0 1", "XACK s g 1", "XSETID s 9"];
    for command in updates.into_iter().chain(["XGROUP DESTROY s g"]) {
        assert!(!exec_aborts(client.says("WATCH s").says(command)), "{command}");
    }
}
