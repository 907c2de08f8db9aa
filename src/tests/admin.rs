//! Administrative commands: `MONITOR`, `SLOWLOG`, `COMMANDLOG`, `CLIENT PAUSE`, `CLIENT REPLY`, `ROLE`, `WAIT` and `SWAPDB`.

use std::time::Duration;

use super::harness::{Harness, bulk, bulks_in};
use super::shorthand::resp;

#[test]
fn a_monitor_sees_each_command_once_and_no_secret() {
    let larder = Harness::new();
    let [monitor, client] = larder.resp_clients();
    monitor.says("MONITOR").hears("+OK\r\n");
    let script = "EVAL \"redis.call('ping')\" 0";
    for line in ["SET k \"a\\r\\n\\xff\"", "AUTH user secret", "SLOWLOG LEN", "MULTI", script, "EXEC", "BZPOPMIN z 1"] {
        client.says(line);
    }
    larder.advance(Duration::from_secs(1));
    client.reply();
    let expected = r#"+"SET" "k" "a\r\n\xff"
+"AUTH" "(redacted)" "(redacted)"
+"MULTI"
+"EVAL" "redis.call('ping')" "0"
+1800000000.000000 [0 lua] "ping"
+"EXEC"
+"BZPOPMIN" "z" "1"
"#;
    assert_eq!(monitor.reply().replace("1800000000.000000 [0 127.0.0.1:50000] ", ""), expected.replace('\n', "\r\n"));
    monitor.says("GET k").hears("-ERR Replica can't interact with the keyspace\r\n");
}

#[test]
fn the_slow_log_keeps_the_latest_commands_in_short() {
    let client = Harness::with("maxmemory 64mb slowlog-max-len 2").resp();
    client.says("SET k v").says("SLOWLOG LEN").hears("+OK\r\n:0\r\n");
    client.says("CONFIG SET slowlog-log-slower-than 0").says("GET k").says(format!("DEL {}", "k ".repeat(40)));
    client.says(format!("GET {}", "k".repeat(130))).reply();
    let log = client.says("SLOWLOG GET -1").reply();
    assert!(log.starts_with("*2\r\n*6\r\n:3\r\n:1800000000\r\n:0\r\n"), "{log}");
    let words = bulks_in(&log);
    assert_eq!(words[..4], ["GET", &("k".repeat(128) + "... (2 more bytes)"), "127.0.0.1:50000", ""]);
    assert_eq!(words[4 + 31], "... (10 more arguments)");
    client.says("CONFIG SET slowlog-log-slower-than -1").says("SLOWLOG RESET").says("SLOWLOG LEN");
    client.hears("+OK\r\n+OK\r\n:0\r\n");
}

#[test]
fn large_requests_and_replies_have_logs_of_their_own() {
    let client = Harness::with("maxmemory 64mb commandlog-request-larger-than 39").resp();
    client.says("SET abcdef 12345678").says("GET abcdef").says("CONFIG SET commandlog-reply-larger-than 14");
    client.says("COMMANDLOG RESET large-request").says("SET abcdef 12345678").says("GET abcdef").reply();
    client.says("CONFIG SET commandlog-request-larger-than -1 commandlog-reply-larger-than -1").reply();
    let entry = |id, size, words| format!("*1\r\n*6\r\n:{id}\r\n:1800000000\r\n:{size}\r\n{}{}", resp(words), bulk(""));
    client.says("COMMANDLOG GET 1 LARGE-REQUEST").hears(entry(3, 39, "[SET abcdef 12345678] 127.0.0.1:50000"));
    client.says("COMMANDLOG GET -1 large-reply").hears(entry(0, 14, "[GET abcdef] 127.0.0.1:50000"));
    client.says("COMMANDLOG LEN slow").says("CONFIG SET slowlog-log-slower-than 0").says("COMMANDLOG LEN slow");
    client.hears(":0\r\n+OK\r\n:1\r\n");
    client
        .says("COMMANDLOG LEN odd")
        .hears("-ERR type should be one of the following: slow, large-request, large-reply\r\n");
}

#[test]
fn a_pause_holds_back_writes_or_everything_until_it_ends() {
    let larder = Harness::new();
    let ([admin, client], memcached) = (larder.resp_clients(), larder.memcached());
    client.says("MULTI").says("SET k v").reply();
    admin.says("CLIENT PAUSE 100 WRITE").hears("+OK\r\n");
    client.says("EXEC").hears("");
    memcached.says("set j 0 0 1\r\nv\r\n").hears("");
    admin.says("DBSIZE").says("CLIENT UNPAUSE").hears(":0\r\n+OK\r\n");
    client.hears("*1\r\n+OK\r\n");
    memcached.hears("STORED\r\n");
    admin.says("CLIENT PAUSE 100");
    larder.advance(Duration::from_millis(99));
    client.says("PING").hears("");
    larder.advance(Duration::from_millis(1));
    client.hears("+PONG\r\n");
}

#[test]
fn replies_and_errors_can_be_turned_off_or_skipped() {
    let client = Harness::new().resp();
    client.says("CLIENT REPLY OFF").says("INCR n").says("NONSENSE").says("CLIENT REPLY SKIP").says("INCR n").hears("");
    client.says("CLIENT REPLY ON").hears("+OK\r\n");
    client.says("CLIENT REPLY SKIP").says("INCR n").says("INCR n").hears(":4\r\n");
    client.says("CLIENT REPLY SKIP").says("NONSENSE").says("INCR n").hears(":5\r\n");
    client.says("CLIENT REPLY OFF").says("RESET").hears("+RESET\r\n");
}

#[test]
fn there_are_no_replicas_to_wait_for() {
    let larder = Harness::new();
    let client = larder.resp();
    client.says("ROLE").says("WAIT 0 0").says("WAIT 1 5").hears("*3\r\n$6\r\nmaster\r\n:0\r\n*0\r\n:0\r\n");
    larder.advance(Duration::from_millis(5));
    client.hears(":0\r\n");
}

#[test]
fn swapped_keys_are_read_changed_and_expired_in_their_new_database() {
    let larder = Harness::new();
    let client = larder.resp();
    client.says("SET k zero").says("SET brief v PX 5").says("SELECT 1").says("SET k one");
    client.says("SWAPDB 0 1").says("SWAPDB 1 2").says("SELECT 2").says("APPEND k -and-a-good-deal-more");
    client.says("SET new v");
    larder.advance(Duration::from_millis(6));
    larder.run_active_expiry();
    let report = client.says("DEL new").says("INFO keyspace").reply();
    assert!(report.contains("db0:keys=1,expires=0,avg_ttl=0,subexpiry=0\r\ndb2:keys=1,expires=0,"), "{report}");
    let replies = client.says("GET k").says("SELECT 0").says("GET k").reply();
    assert_eq!(bulks_in(&replies), ["zero-and-a-good-deal-more", "one"]);
    client.says("SWAPDB 0 16").says("SWAPDB 0 x");
    client.hears("-ERR DB index is out of range\r\n-ERR invalid second DB index\r\n");
}
