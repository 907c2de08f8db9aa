//! The commands about the server: its databases, settings, statistics and command table.

use std::time::Duration;

use super::harness::{Harness, Peer};
use super::shorthand::resp;
use crate::commands::TABLE;

pub fn info(client: &Peer, field: &str) -> String {
    let text = client.says("INFO everything").reply();
    text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap_or("absent").into()
}

fn refusal(name: &str, why: &str) -> String {
    format!("-ERR CONFIG SET failed (possibly related to argument '{name}') - {why}\r\n")
}

#[test]
fn flushdb_empties_one_database_and_flushall_every_one() {
    let [zero, one] = Harness::new().resp_clients();
    zero.says("SET a 1").says("SET b 2").says("DBSIZE").hears("+OK\r\n+OK\r\n:2\r\n");
    one.says("SELECT 1").says("SET a 1").says("DBSIZE").hears("+OK\r\n+OK\r\n:1\r\n");
    one.says("FLUSHALL later").says("FLUSHDB SYNC ASYNC").hears("-ERR syntax error\r\n".repeat(2));
    one.says("FLUSHDB ASYNC").says("DBSIZE").hears("+OK\r\n:0\r\n");
    assert_eq!([info(&one, "db0"), info(&one, "db1")], ["keys=2,expires=0,avg_ttl=0,subexpiry=0", "absent"]);
    one.says("FLUSHALL").hears("+OK\r\n");
    zero.says("DBSIZE").says("GET a").hears(":0\r\n$-1\r\n");
}

#[test]
fn time_and_uptime_follow_the_clock() {
    let larder = Harness::new();
    larder.advance(Duration::from_micros(90_000_042));
    larder.resp().says("TIME").hears("*2\r\n$10\r\n1800000090\r\n$2\r\n42\r\n");
    assert_eq!(info(&larder.resp(), "uptime_in_seconds"), "90");
}

#[test]
fn memory_usage_covers_the_key_and_the_value() {
    let client = Harness::new().resp();
    client.says("MEMORY USAGE key").hears("$-1\r\n");
    client.says(format!("SET key {}", "v".repeat(1000))).hears("+OK\r\n");
    let bytes: usize = client.says("MEMORY USAGE key SAMPLES 0").reply()[1..].trim().parse().unwrap();
    assert!((1003..1050).contains(&bytes), "{bytes}");
    client.says("MEMORY USAGE key SAMPLES -1").says("MEMORY USAGE key SAMPLES");
    client.hears("-ERR syntax error\r\n".repeat(2));
}

#[test]
fn shutdown_closes_without_a_reply_unless_its_options_are_wrong() {
    let client = Harness::new().resp();
    client.says("SHUTDOWN SAVE NOSAVE").says("SHUTDOWN ABORT NOW").hears("-ERR syntax error\r\n".repeat(2));
    client.says("SHUTDOWN ABORT").hears("-ERR No shutdown in progress.\r\n");
    assert!(client.says("SHUTDOWN NOSAVE NOW").hears("").is_closed());
}

#[test]
fn info_counts_until_the_statistics_are_reset() {
    let client = Harness::new().resp();
    client.says("SET k v").says("GET k").says("GET k").says("GET other").says("GET").says("SELECT 99").reply();
    let counts = ["keyspace_hits", "keyspace_misses", "total_error_replies"].map(|name| info(&client, name));
    assert_eq!(counts, ["2", "1", "2"]);
    assert_eq!(info(&client, "cmdstat_get"), "calls=3,usec=0,usec_per_call=0.00,rejected_calls=1,failed_calls=0");
    assert!(info(&client, "cmdstat_select").ends_with("rejected_calls=0,failed_calls=1"));
    client.says("CONFIG RESETSTAT").hears("+OK\r\n");
    assert_eq!([info(&client, "keyspace_hits"), info(&client, "cmdstat_get")], ["0", "absent"]);
}

#[test]
fn info_gives_the_sections_that_are_asked_for() {
    let client = Harness::new().resp();
    client.says("INFO keyspace CLUSTER").hears("$44\r\n# Cluster\r\ncluster_enabled:0\r\n\r\n# Keyspace\r\n\r\n");
    client.says("INFO nothing").hears("$0\r\n\r\n");
    let plain = client.says("INFO").reply();
    assert!(plain.contains("# Server\r\nredis_version:7.4.") && !plain.contains("# Commandstats"));
    assert_eq!(info(&client, "larder_version"), env!("CARGO_PKG_VERSION"));
    assert_eq!(info(&client, "maxmemory_human"), "16.00M");
}

#[test]
fn config_get_gives_each_match_once() {
    let client = Harness::new().resp();
    client.says("CONFIG GET MAXMEMORY maxmemory").hears("*2\r\n$9\r\nMAXMEMORY\r\n$8\r\n16777216\r\n");
    client.says("CONFIG GET MAXCL* nothing").hears("*2\r\n$10\r\nmaxclients\r\n$5\r\n10000\r\n");
    client.says("CONFIG GET save databases").hears("*4\r\n$9\r\ndatabases\r\n$2\r\n16\r\n$4\r\nsave\r\n$0\r\n\r\n");
}

#[test]
fn config_set_does_not_pretend_to_turn_the_log_off() {
    let larder = Harness::on_disk("data-dir simulated");
    larder.resp().says("CONFIG SET appendonly yes").hears("+OK\r\n");
    larder.resp().says("CONFIG SET appendonly no").hears(refusal("appendonly", "can't set immutable config"));
}

#[test]
fn config_knows_the_names_in_rediss_files() {
    let client = Harness::new().resp();
    client.says("CONFIG GET tcp-backlog").says("CONFIG GET appendfsync");
    client.hears(resp("[tcp-backlog 511] [appendfsync everysec]"));
    client.says("CONFIG SET Maxmemory-Clients 1kb aof-load-truncated NO appendfsync no").hears("+OK\r\n");
    client.says("CONFIG GET maxmemory-clients aof-load-truncated appendfsync");
    client.hears(resp("[aof-load-truncated no maxmemory-clients 1024 appendfsync no]"));
    for (name, value, why) in [
        ("tcp-backlog", "1", "can't set immutable config"),
        ("dir", "/", "can't set protected config"),
        ("dbfilename", "other", "can't set protected config"),
        ("dbfilename", "DUMP.rdb", "can't set protected config"),
        ("bio_cpulist", "1", "can't set immutable config"),
        ("save", "60", "Invalid save parameters"),
        ("appendfsync", "never", "argument(s) must be one of the following: everysec, always, no"),
        ("shutdown-timeout", "soon", "shutdown-timeout \"soon\" is not a number"),
        ("tls-protocols", "TLSv1.3", "Larder always accepts TLS 1.2"),
    ] {
        client.says(format!("CONFIG SET {name} {value}")).hears(refusal(name, why));
    }
}

#[test]
fn dir_and_dbfilename_move_the_dump_file_where_that_is_allowed() {
    let client = Harness::with("enable-protected-configs yes").resp();
    client.says("CONFIG SET dir / dbfilename other.rdb").hears("+OK\r\n");
    client
        .says("CONFIG SET dbfilename ../up")
        .hears(refusal("dbfilename", "dbfilename can't be a path, just a filename"));
    client.says("CONFIG SET dir /no/such/place").hears(refusal("dir", "No such file or directory"));
    client.says("CONFIG GET dump-file").hears(resp("[dump-file /other.rdb]"));
    client.says("CONFIG SET dbfilename Other.rdb").says("CONFIG GET dump-file");
    client.hears(format!("+OK\r\n{}", resp("[dump-file /Other.rdb]")));
}

#[test]
fn appendfsync_changes_what_a_reply_means() {
    let larder = Harness::on_disk("data-dir simulated");
    let client = larder.resp();
    client
        .says("CONFIG SET durability lazy")
        .hears(refusal("durability", "only a restart can change it to or from lazy"));
    client.says("CONFIG SET appendfsync always").hears("+OK\r\n");
    assert_eq!(info(&client, "durability"), "always");
    client.says("CONFIG SET durability everysec").hears("+OK\r\n");
    client.says("CONFIG GET appendfsync").hears(resp("[appendfsync everysec]"));
}

#[test]
fn config_set_changes_all_or_nothing() {
    let client = Harness::new().resp();
    client.says("CONFIG SET maxclients 7 maxmemory 32mb save '' appendonly no").hears("+OK\r\n");
    for (rest, error) in [
        ("maxmemory lots", refusal("maxmemory", "maxmemory \"lots\" is not a size. Write it like 2gb")),
        ("maxmemory \"\\xff\"", refusal("maxmemory", "argument must be text of up to 1024 bytes")),
        ("port 1", refusal("port", "can't set immutable config")),
        ("databases 1", refusal("databases", "can't set immutable config")),
        ("MAXCLIENTS 9", refusal("MAXCLIENTS", "duplicate parameter")),
        ("colour red", "-ERR Unknown option or number of arguments for CONFIG SET - 'colour'\r\n".into()),
        ("maxmemory", "-ERR syntax error\r\n".into()),
    ] {
        client.says(format!("CONFIG SET maxclients 8 {rest}")).hears(error);
    }
    assert_eq!([info(&client, "maxclients"), info(&client, "maxmemory")], ["7", "33554432"]);
}

#[test]
fn a_lower_maxmemory_evicts_or_is_refused_by_the_policy() {
    let (client, value) = (Harness::with("maxmemory 64mb maxmemory-policy noeviction").resp(), "v".repeat(1 << 20));
    for n in 10..30 {
        client.sends(format!("*3\r\n$3\r\nSET\r\n$2\r\n{n}\r\n${}\r\n{value}\r\n", value.len())).hears("+OK\r\n");
    }
    let reply = client.says("CONFIG SET maxmemory 16mb").reply();
    assert!(reply.contains("is in use, and maxmemory-policy cannot evict enough of it"), "{reply}");
    assert_eq!([info(&client, "maxmemory_human"), info(&client, "evicted_keys")], ["64.00M", "0"]);
    client.says("CONFIG SET maxmemory 16mb maxmemory-policy auto").hears("+OK\r\n");
    assert!(info(&client, "used_memory_dataset").parse::<usize>().unwrap() < 16 << 20);
}

#[test]
fn a_lower_maxmemory_that_is_refused_has_evicted_nothing() {
    let client = Harness::with("maxmemory 64mb maxmemory-policy volatile-lru").resp();
    (0..20).for_each(|key| drop(client.says(format!("SETRANGE {key} 1000000 x")).reply()));
    let expire = |keys: std::ops::Range<u8>| keys.for_each(|key| drop(client.says(format!("EXPIRE {key} 99")).reply()));
    expire(0..3);
    assert!(client.says("CONFIG SET maxmemory 16mb").reply().contains("cannot evict enough"));
    assert_eq!(info(&client, "evicted_keys"), "0");
    expire(3..16);
    client.says("CONFIG SET maxmemory 16mb").hears("+OK\r\n");
}

#[test]
fn a_maxmemory_too_low_for_the_threads_is_refused_before_anything_is_evicted() {
    let client = Harness::with("maxmemory 1gb threads 64").resp();
    client.says("SET k v").hears("+OK\r\n");
    client.says("CONFIG SET maxmemory 16mb");
    client.hears(refusal("maxmemory", "it has room for 8 threads and 64 are running. Restart with fewer"));
    client.says("GET k").hears("$1\r\nv\r\n");
}

#[test]
fn command_info_describes_a_row() {
    let larder = Harness::new();
    let words = |reply: String| reply.lines().filter(|line| !line.starts_with('$')).collect::<Vec<_>>().join(" ");
    assert_eq!(
        words(larder.resp().says("COMMAND INFO GET client|ID").reply()),
        "*2 *10 get :2 *2 +readonly +fast :1 :1 :1 *3 +@read +@string +@fast *0 *1 *6 flags *2 +RO +access \
         begin_search *4 type index spec *2 index :1 find_keys *4 type range spec *6 lastkey :0 keystep :1 limit :0 *0 \
         *10 client|id :2 *3 +noscript +loading +stale :0 :0 :0 *2 +@slow +@connection *0 *0 *0"
    );
    larder.resp().says("COMMAND INFO nothing").says("COMMAND DOCS nothing").hears("*1\r\n$-1\r\n*0\r\n");
}

#[test]
fn command_count_list_and_docs_cover_the_table() {
    let client = Harness::new().resp();
    let count: usize = client.says("COMMAND COUNT").reply()[1..].trim().parse().unwrap();
    assert!(client.says("COMMAND").reply().starts_with(&format!("*{count}\r\n")));
    assert!(client.says("COMMAND LIST").reply().starts_with(&format!("*{}\r\n", TABLE.rows().len())));
    assert_eq!(client.says("COMMAND DOCS").reply().matches("\r\nsummary\r\n").count(), TABLE.rows().len());
    client.says("COMMAND LIST FILTERBY PATTERN CL*|ID").hears("*1\r\n$9\r\nclient|id\r\n");
    let admin = client.says("COMMAND LIST FILTERBY ACLCAT admin").reply();
    assert!(admin.contains("shutdown") && !admin.contains("dbsize"));
}

#[test]
fn command_getkeys_finds_the_keys_or_says_why_not() {
    let client = Harness::new().resp();
    client.says("COMMAND GETKEYS MEMORY USAGE k SAMPLES 1").hears("*1\r\n$1\r\nk\r\n");
    client.says("COMMAND GETKEYS nothing k").hears("-ERR Invalid command specified\r\n");
    client.says("COMMAND GETKEYS PING k").hears("-ERR The command has no key arguments\r\n");
    client.says("COMMAND GETKEYS GET a b").hears("-ERR Invalid number of arguments specified for command\r\n");
}

#[test]
fn help_names_every_subcommand() {
    let larder = Harness::new();
    let subcommands = TABLE.rows().iter().filter_map(|row| row.command.name.split_once('|'));
    // The help of these two leaves out the subcommands that are always refused.
    for (container, subcommand) in subcommands.filter(|(container, _)| !matches!(*container, "cluster" | "module")) {
        let help = larder.resp().says(format!("{container} HELP")).reply();
        assert!(help.contains(&format!("\r\n+{}", subcommand.to_uppercase())), "{container} {subcommand}");
    }
}

#[test]
fn keys_can_be_listed_with_their_use() {
    let larder = Harness::new();
    larder.resp().says("COMMAND GETKEYSANDFLAGS GET k").hears("*1\r\n*2\r\n$1\r\nk\r\n*2\r\n+RO\r\n+access\r\n");
    for (call, flags) in [
        ("SET k v", "k OW update"),
        ("SET k v GET", "k RW access update"),
        ("BITFIELD k GET u8 0", "k RO access"),
        ("SUNIONSTORE a b c", "a OW update b RO access c RO access"),
    ] {
        let reply = larder.resp().says(format!("COMMAND GETKEYSANDFLAGS {call}")).reply();
        let words = reply.lines().filter(|line| !line.starts_with(['*', '$'])).map(|line| line.trim_start_matches('+'));
        assert_eq!(words.collect::<Vec<_>>().join(" "), flags);
    }
}

#[test]
fn lolwut_tells_both_versions() {
    let client = Harness::new().resp();
    let reply = client.says("LOLWUT VERSION 5").reply();
    assert!(reply.contains("Redis ver. 7.4") && reply.contains(env!("CARGO_PKG_VERSION")), "{reply}");
    client.says("LOLWUT VERSION five").hears("-ERR value is not an integer or out of range\r\n");
}

#[test]
fn a_name_with_any_one_byte_changed_finds_only_a_row_of_that_name() {
    for row in TABLE.rows().iter().filter(|row| !row.command.name.contains('|')) {
        for at in 0..row.command.name.len() {
            for bit in 0..8 {
                let mut name = row.command.name.as_bytes().to_vec();
                name[at] ^= 1 << bit;
                let found = TABLE.named(&name);
                assert!(found.is_none_or(|found| found.is_named(&name)), "{}", name.escape_ascii());
                assert!(found.is_some() || !row.is_named(&name), "{}", name.escape_ascii());
            }
        }
    }
}
