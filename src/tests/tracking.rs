//! Client-side caching: `CLIENT TRACKING`, and the invalidations that it brings.

use std::collections::BTreeSet;
use std::time::Duration;

use super::harness::{Harness, OK, Peer, add_client, bulks_in, instance, pipeline};
use super::shorthand::resp;
use crate::clients::Dialect;
use crate::protocol::{BatchEntry, Runner};

const EVERYTHING: &str = ">2\r\n$10\r\ninvalidate\r\n_\r\n";

fn invalidate(keys: &str) -> String {
    resp(&format!("[invalidate [{keys}]]")).replacen('*', ">", 1)
}

fn tracker(larder: &Harness, options: &str) -> Peer {
    let client = larder.resp();
    client.says("HELLO 3").reply();
    client.says(format!("CLIENT TRACKING on {options}")).hears(OK);
    client
}

fn figure(client: &Peer, name: &str) -> usize {
    let info = client.says("INFO").reply();
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap().parse().unwrap()
}

#[test]
fn a_read_key_is_invalidated_once() {
    let larder = Harness::new();
    let (reader, writer) = (tracker(&larder, ""), larder.resp());
    reader.says("MGET a b").says("GETEX c").reply();
    assert_eq!(["tracking_clients", "tracking_total_keys"].map(|name| figure(&writer, name)), [1, 2]);
    writer.says("SET a 1").says("SET a 2").says("SET c 1").says("SELECT 1").says("LPUSH b 1");
    reader.hears(invalidate("a") + &invalidate("b"));
    assert_eq!(figure(&writer, "tracking_total_items"), 0);
}

#[test]
fn an_invalidation_follows_the_reply_of_its_own_request() {
    let client = tracker(&Harness::new(), "");
    client.sends(pipeline(&["GET k", "SET k 1", "GET k"])).hears(format!("_\r\n{OK}{}$1\r\n1\r\n", invalidate("k")));
    assert_eq!(client.transact(&["SET k 2", "GET k"]), format!("*2\r\n{OK}$1\r\n2\r\n{}", invalidate("k")));
    client.says("DEL k").hears(format!(":1\r\n{}", invalidate("k")));
}

#[test]
fn the_invalidation_for_a_clients_own_write_leaves_with_the_reply() {
    let instance = instance("");
    let (mut state, mut runner) = (add_client(&instance, Dialect::Resp), Runner::new(&instance, 0, 0));
    let input = pipeline(&["HELLO 3", "CLIENT TRACKING on", "GET k", "SET k 1"]);
    runner.run(&mut [BatchEntry::new(&mut state, &input, None)]);
    assert!(runner.output.ends_with(format!("{OK}{}", invalidate("k")).as_bytes()));
    assert_eq!(state.replied, runner.output.len());
}

#[test]
fn a_script_tracks_the_keys_that_it_reads() {
    let larder = Harness::new();
    let client = tracker(&larder, "");
    client.says("EVAL_RO \"return redis.call('get', 'read')\" 1 declared").reply();
    larder.resp().says("MSET declared 1 read 1");
    client.hears(invalidate("read"));
}

#[test]
fn every_kind_of_change_invalidates() {
    let larder = Harness::with("max-items 1");
    let (reader, writer) = (tracker(&larder, "NOLOOP"), larder.resp());
    let after = |change: &dyn Fn()| {
        writer.says("SET k 1 PX 10");
        reader.says("GET k").reply();
        change();
        reader.reply()
    };
    assert_eq!(after(&|| _ = larder.memcached().says("incr k 1\r\n")), invalidate("k"));
    assert_eq!(after(&|| _ = writer.says("PERSIST k")), invalidate("k"));
    assert_eq!(after(&|| _ = writer.says("SET other 1")), invalidate("k"));
    let expire = || {
        larder.advance(Duration::from_millis(11));
        larder.run_active_expiry();
    };
    assert_eq!(after(&expire), invalidate("k"));
    assert_eq!(after(&|| _ = writer.says("SWAPDB 1 1")), "");
    for command in ["FLUSHDB", "FLUSHALL", "SWAPDB 0 1"] {
        assert_eq!(after(&|| _ = writer.says(command)), EVERYTHING);
        assert_eq!(figure(&writer, "tracking_total_keys"), 0);
    }
}

#[test]
fn a_field_that_expires_invalidates_its_hash() {
    let larder = Harness::new();
    let client = tracker(&larder, "");
    client.says("HSET h a 1 b 2").says("HPEXPIRE h 10 FIELDS 1 a").says("HGETALL h").reply();
    larder.advance(Duration::from_millis(11));
    larder.run_active_expiry();
    client.hears(invalidate("h"));
}

#[test]
fn moving_a_key_to_disk_is_no_change() {
    let larder = Harness::on_disk("max-items 1");
    let (reader, writer) = (tracker(&larder, ""), larder.resp());
    reader.says("SET k 1").says("GET k").reply();
    writer.says("SET a 1").says("SET b 1");
    assert_eq!(figure(&writer, "cold_keys"), 2);
    reader.hears("");
    writer.says("DEL k");
    reader.hears(invalidate("k"));
}

#[test]
fn broadcast_sends_one_message_for_each_prefix() {
    let larder = Harness::new();
    let (some, all) = (tracker(&larder, "BCAST PREFIX a PREFIX b: NOLOOP"), tracker(&larder, "BCAST"));
    larder.resp().transact(&["MSET a2 1 b:1 1 b 1", "SET a1 1", "DEL a2"]);
    some.hears(invalidate("a1 a2") + &invalidate("b:1"));
    all.hears(invalidate("a1 a2 b b:1"));
    some.says("SET a3 1").hears(OK);
    all.hears(invalidate("a3"));
    assert!(some.says("CLIENT INFO").reply().contains(" flags=tB "));
    some.says("CLIENT TRACKING on BCAST PREFIX ab").hears(
        "-ERR Prefix 'ab' overlaps with an existing prefix 'a'. Prefixes for a single client must not overlap.\r\n",
    );
    assert_eq!(figure(&some, "tracking_total_prefixes"), 3);
    drop(all);
    assert_eq!(figure(some.says("RESET"), "tracking_total_prefixes"), 0);
}

#[test]
fn caching_makes_an_exception_of_the_next_command_or_transaction() {
    let larder = Harness::new();
    for (mode, answer, tracked) in [("OPTIN", "yes", "b d e"), ("OPTOUT", "no", "a c f g")] {
        let (client, caching) = (tracker(&larder, mode), &format!("CLIENT CACHING {answer}"));
        client.sends(pipeline(&["GET a", caching, "CLIENT ID", "GET b", "GET c", caching]));
        client.transact(&["GET d", "GET e"]);
        client.sends(pipeline(&["GET f", caching, "NOSUCH", "GET g"])).reply();
        larder.resp().says("MSET a 1 b 1 c 1 d 1 e 1 f 1 g 1");
        client.hears(tracked.split(' ').map(invalidate).collect::<String>());
    }
}

#[test]
fn noloop_still_tracks_a_read_that_follows_the_clients_own_write() {
    let larder = Harness::new();
    let client = tracker(&larder, "NOLOOP");
    assert_eq!(client.transact(&["GET k", "SET k 1", "GET k"]), format!("*3\r\n_\r\n{OK}$1\r\n1\r\n"));
    larder.resp().says("SET k 2");
    client.hears(invalidate("k"));
}

#[test]
fn a_resp2_connection_hears_only_redirected_invalidations_while_it_subscribes() {
    let [target, client] = Harness::new().resp_clients();
    client.says("CLIENT TRACKING on").says("GET k").says("SET k 1").hears(format!("{OK}$-1\r\n{OK}"));
    client.says("CLIENT TRACKING on REDIRECT 1").says("GET k").says("SET k 2").reply();
    target.hears("").says("SUBSCRIBE __redis__:invalidate").reply();
    client.says("GET k").says("SET k 3").says("FLUSHALL").reply();
    target.hears(resp("[message __redis__:invalidate [k]] [message __redis__:invalidate nil]"));
    client.says("CLIENT GETREDIR").says("CLIENT TRACKINGINFO").hears(resp(":1 [flags [on] redirect :1 prefixes []]"));
}

#[test]
fn a_client_learns_that_its_redirect_is_broken() {
    let larder = Harness::new();
    let target = tracker(&larder, "");
    let client = tracker(&larder, "REDIRECT 1");
    client.says("MGET a b").says("SET a 1").reply();
    target.hears(invalidate("a"));
    drop(target);
    client.says("SET b 1").hears(format!("{OK}>2\r\n$21\r\ntracking-redir-broken\r\n:1\r\n"));
    let line = client.says("CLIENT INFO").reply();
    assert!(line.contains(" flags=tR ") && line.contains(" redir=1 "), "{line}");
    let _memcached = larder.memcached();
    client.says("CLIENT TRACKING on REDIRECT 3").hears("-ERR The client ID you want redirect to does not exist\r\n");
}

#[test]
fn a_full_table_invalidates_the_keys_that_it_drops() {
    for (flags, most) in [("tracking-table-max-keys 10", 10), ("tracking-table-max-keys 0", 1000)] {
        let larder = Harness::with(flags);
        let (reader, writer) = (tracker(&larder, ""), larder.resp());
        let keys = BTreeSet::from_iter((0..1100).map(|number| format!("{number:01000}")));
        let mut heard = BTreeSet::new();
        for some in Vec::from_iter(keys.iter().map(String::as_str)).chunks(100) {
            heard.extend(bulks_in(&reader.says(format!("EXISTS {}", some.join(" "))).reply()));
        }
        let kept = figure(&writer, "tracking_total_keys");
        assert!(kept <= most && kept > most / 2 && figure(&writer, "mem_tracking_table") <= 1 << 20);
        assert_eq!(heard.intersection(&keys).count() + kept, keys.len());
        writer.says("CONFIG SET tracking-table-max-keys 1");
        assert_eq!(figure(&writer, "tracking_total_keys"), 1);
        drop(reader);
        assert_eq!(figure(&writer, "mem_tracking_table"), 0);
    }
}

#[test]
fn a_client_that_is_far_behind_is_told_to_drop_everything() {
    let larder = Harness::new();
    let (reader, writer) = (tracker(&larder, "BCAST"), larder.resp());
    writer.says("EVAL \"for n = 1, 200 do redis.call('set', string.rep('k', 10000), n) end\" 0").reply();
    let heard = reader.reply();
    assert!(heard.len() < 1_100_000 && heard.ends_with(EVERYTHING) && heard.matches(EVERYTHING).count() == 1);
    writer.says("SET k 1");
    reader.hears(invalidate("k"));
}

#[test]
fn a_name_that_is_too_long_to_keep_is_invalidated_at_once() {
    let (larder, name) = (Harness::new(), "k".repeat(20_000));
    let (reader, listener) = (tracker(&larder, ""), tracker(&larder, "BCAST"));
    reader.says(format!("GET {name}")).hears(format!("_\r\n{}", invalidate(&name)));
    larder.resp().says(format!("SET {name} 1"));
    listener.hears(EVERYTHING);
}

#[test]
fn a_refused_option_changes_nothing() {
    let client = tracker(&Harness::new(), "OPTIN");
    let before = client.says("CLIENT TRACKINGINFO").reply();
    for options in ["on OPTOUT", "on BCAST", "on PREFIX a", "on NOLOOP REDIRECT 99", "off NOLOOP x", "perhaps"] {
        assert!(client.says(format!("CLIENT TRACKING {options}")).reply().starts_with("-ERR "), "{options}");
        client.says("CLIENT TRACKINGINFO").hears(&before);
    }
    client.says("CLIENT TRACKING off").reply();
    client.says(format!("CLIENT TRACKING on BCAST PREFIX {}", "p".repeat(1025)));
    client.hears("-ERR a client may track at most 1024 prefixes, of up to 1024 bytes each\r\n");
    client.says("CLIENT GETREDIR").hears(":-1\r\n");
}
