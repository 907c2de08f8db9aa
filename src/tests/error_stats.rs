//! How `INFO` counts failed and rejected commands and error codes. The expected counts are those of Redis 7.0.

use super::harness::{Harness, Peer};
use super::memory_usage::fill;
use super::server::info;
use crate::clients::Dialect;

/// Returns and resets the statistics, as `command=calls/rejected/failed` for each command and `CODE=count` for errors.
pub fn take_counts(admin: &Peer) -> String {
    let report = admin.says("INFO commandstats errorstats stats").says("CONFIG RESETSTAT").reply();
    let (mut commands, mut errors, mut total) = (Vec::new(), Vec::new(), 0);
    for (name, record) in report.lines().filter_map(|line| line.split_once(':')) {
        let numbers: Vec<_> = record.split([',', '=']).skip(1).step_by(2).collect();
        if let Some(command) = name.strip_prefix("cmdstat_").filter(|&command| command != "config|resetstat") {
            commands.push(format!("{command}={}/{}/{}", numbers[0], numbers[3], numbers[4]));
        } else if let Some(code) = name.strip_prefix("errorstat_") {
            errors.push(format!("{code}={}", numbers[0]));
            total += numbers[0].parse::<u64>().unwrap();
        }
    }
    assert!(report.contains(&format!("total_error_replies:{total}\r\n")), "{report}");
    commands.sort();
    [commands, errors].concat().join(" ")
}

impl Harness {
    /// Runs each case's commands, which are separated by `;`, on a new client, and compares what `take_counts` gives.
    #[track_caller]
    fn assert_counts(&self, cases: &[(&str, &str)]) {
        let admin = self.resp();
        admin.says("CONFIG RESETSTAT").reply();
        for (commands, expected) in cases {
            let client = self.resp();
            commands.split(';').for_each(|command| drop(client.says(command).reply()));
            assert_eq!(take_counts(&admin), *expected, "{commands}");
        }
    }
}

fn full_server() -> Harness {
    let larder = Harness::with("maxmemory-policy noeviction");
    for size in [500_000, 10_000] {
        fill(&larder.resp(), size);
    }
    larder
}

#[test]
fn a_command_that_does_not_run_is_rejected_and_one_that_does_has_failed() {
    Harness::new().assert_counts(&[
        ("SET k v;INCR k;LPOP k", "incr=1/0/1 lpop=1/0/1 set=1/0/0 ERR=1 WRONGTYPE=1"),
        ("GET;NONSENSE", "get=0/1/0 ERR=2"),
        ("SUBSCRIBE c;GET k", "get=0/1/0 subscribe=1/0/0 ERR=1"),
        ("CLIENT REPLY OFF;INCR k", "client|reply=1/0/0 incr=1/0/1 ERR=1"),
        ("MULTI;INCR k;EXEC", "exec=1/0/0 incr=1/0/1 multi=1/0/0 ERR=1"),
        ("MULTI;MULTI;WATCH k;EXEC", "exec=1/0/0 multi=2/0/1 watch=1/0/1 ERR=2"),
        ("MULTI;GET;SHUTDOWN;EXEC", "exec=1/0/1 get=0/1/0 multi=1/0/0 shutdown=0/1/0 ERR=2 EXECABORT=1"),
    ]);
}

#[test]
fn a_write_that_lacks_memory_is_rejected_wherever_it_is() {
    full_server().assert_counts(&[
        ("SET k v;HSET h f v;GET k", "get=1/0/0 hset=0/1/0 set=0/1/0 OOM=2"),
        ("MULTI;SET a 1;SET b 2;EXEC", "exec=1/0/1 multi=1/0/0 set=0/2/0 EXECABORT=1 OOM=2"),
        (r#"EVAL "return redis.call('set','k','v')" 0"#, "eval=1/0/1 set=0/1/0 OOM=1"),
        (r#"EVAL "return redis.pcall('set','k','v')" 0"#, "eval=1/0/1 set=0/1/0 OOM=1"),
        (r#"EVAL "redis.pcall('set','k','v')" 0"#, "eval=1/0/0 set=0/1/0 OOM=1"),
    ]);
}

#[test]
fn a_refusal_counts_in_inline_commands_and_in_every_protocol() {
    let larder = full_server();
    let admin = larder.resp();
    take_counts(&admin);
    larder.resp().sends("SET k v\r\n").reply();
    larder.memcached().says("set k 0 0 1 noreply\r\nv\r\nms k 1\r\nv\r\n").reply();
    larder.connect(Dialect::Text).says("PUT k v\n").hears("EOOM\n");
    assert_eq!(take_counts(&admin), "memcached_ms=0/1/0 memcached_set=0/1/0 set=0/1/0 OOM=4");
}

#[test]
fn an_error_in_a_script_counts_once() {
    Harness::new().assert_counts(&[
        (r#"SET k v;EVAL "return redis.call('lpop','k')" 0"#, "eval=1/0/1 lpop=1/0/1 set=1/0/0 WRONGTYPE=1"),
        (r#"EVAL "pcall(redis.call,'incr','k') error('own')" 0"#, "eval=1/0/1 incr=1/0/1 ERR=2"),
        (r#"EVAL "redis.call('get')" 0"#, "eval=1/0/1 get=0/1/0 ERR=1"),
        (r#"EVAL "error({err='MINE why'})" 0"#, "eval=1/0/1 MINE=1"),
        (r#"EVAL "return {-1,{err='A a'},false,{{err='B b'}}}" 0"#, "eval=1/0/1 A=1 B=1"),
        (r#"EVAL "return {ARGV[1]}" 0 "\r\n-NOT an error\r\n""#, "eval=1/0/0"),
        (r#"MULTI;EVAL "error('own')" 0;EXEC"#, "eval=1/0/1 exec=1/0/0 multi=1/0/0 ERR=1"),
        ("EVALSHA unknown 0", "evalsha=1/0/1 NOSCRIPT=1"),
    ]);
}

#[test]
fn the_code_of_a_script_cannot_break_the_form_of_info() {
    let client = Harness::new().resp();
    let long = format!("{} why", "X".repeat(31));
    for text in [r#""a:b,c=\"d\\#\xff\x00 why""#, "wordless", "' why'", &format!("'{long}'")] {
        client.says(format!("EVAL 'return {{err=ARGV[1]}}' 0 {text}")).reply();
    }
    assert_eq!(take_counts(&client), "eval=4/0/4 ERR=3 a_b_c__d__\u{fffd}_=1");
}

#[test]
fn a_code_shows_the_bytes_that_are_not_text_as_replacement_characters() {
    let client = Harness::new().resp();
    for script in ["return redis.error_reply(ARGV[1])", "error({err=ARGV[1]})"] {
        // U+2028 is text, but some clients take it for the end of a line.
        for text in [r#""\xff\xfeBAD why""#, r#""\xc3\x89T\xe2\x80\xa8 why""#] {
            client.says(format!("EVAL '{script}' 0 {text}")).reply();
        }
    }
    assert_eq!(take_counts(&client), "eval=4/0/4 __T___=2 \u{fffd}\u{fffd}BAD=2");
}

#[test]
fn scripts_cannot_crowd_out_the_codes_of_the_server() {
    let client = Harness::new().resp();
    client.says(r#"EVAL "local all = {} for n = 1, 200 do all[n] = {err='E'..n..' why'} end return all" 0"#);
    client.says(r#"EVAL "return {err='E1 again'}" 0"#).says("SET k v").says("LPOP k").reply();
    let codes = ["E1", "E128", "E129", "ERRORSTATS_OVERFLOW", "WRONGTYPE"];
    let counts = codes.map(|code| info(&client, &format!("errorstat_{code}")));
    assert_eq!(counts, ["count=2", "count=1", "absent", "count=72", "count=1"]);
}
