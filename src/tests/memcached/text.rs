//! memcached's classic text commands.

use super::{Harness, SECOND};

#[test]
fn each_storage_command_has_its_condition() {
    let client = Harness::new().memcached();
    client.asks("replace k 0 0 1|x|append k 0 0 1|x|prepend k 0 0 1|x", "NOT_STORED|NOT_STORED|NOT_STORED");
    client.asks("add k 1 0 1|a|add k 2 0 1|b|get k", "STORED|NOT_STORED|VALUE k 1 1|a|END");
    client.asks("replace k 4294967295 0 1|c|get k", "STORED|VALUE k 4294967295 1|c|END");
    client.asks("set k 5 0 0||get k", "STORED|VALUE k 5 0||END");
    client.asks("set k 5 0 4|a|b|get k", "STORED|VALUE k 5 4|a|b|END");
}

#[test]
fn append_and_prepend_keep_the_flags_and_the_deadline() {
    let client = Harness::new().memcached();
    client.asks("set k 7 50 1|b|append k 1 1 1|c|prepend k 2 2 1|a", "STORED|STORED|STORED");
    client.asks("mg k f t v", "VA 3 f7 t50|abc");
}

#[test]
fn get_answers_in_the_order_of_its_keys() {
    let client = Harness::new().memcached();
    client.asks("set a 0 0 1|1|set b 0 0 1|2", "STORED|STORED");
    client.asks("get b none a b", "VALUE b 0 1|2|VALUE a 0 1|1|VALUE b 0 1|2|END");
}

#[test]
fn spacing_signs_and_bare_newlines_are_tolerated() {
    let client = Harness::new().memcached();
    client.says(" set  k +3 00 1 \nx\r\nget k\nget  k \r\n");
    client.asks("", "STORED|VALUE k 3 1|x|END|VALUE k 3 1|x|END");
}

#[test]
fn cas_stores_only_over_the_version_that_was_read() {
    let client = Harness::new().memcached();
    client.asks("cas k 0 0 1 1|x|set k 0 0 1|a|cas k 0 0 1 0|x", "NOT_FOUND|STORED|EXISTS");
    let token = client.token("k");
    client.asks("gets k", &format!("VALUE k 0 1 {token}|a|END"));
    client.asks(&format!("cas k 0 0 1 {token}|b|cas k 0 0 1 {token}|c|get k"), "STORED|EXISTS|VALUE k 0 1|b|END");
}

#[test]
fn touching_moves_the_deadline_and_keeps_the_token() {
    let client = Harness::new().memcached();
    client.asks("touch k 5|set k 3 0 1|a", "NOT_FOUND|STORED");
    let token = client.token("k");
    client.asks("touch k 5|mg k t", "TOUCHED|HD t5");
    client.asks("gats 9 none k|mg k t", &format!("VALUE k 3 1 {token}|a|END|HD t9"));
    client.asks("gat 0 k|mg k t c", &format!("VALUE k 3 1|a|END|HD t-1 c{token}"));
    client.asks("gat -1 k|get k", "VALUE k 3 1|a|END|END");
}

#[test]
fn expiry_times_are_relative_absolute_or_past() {
    let larder = Harness::new();
    let client = larder.memcached();
    client.asks("set near 0 10 1|x|set far 0 1800000020 1|x|set month 0 2592000 1|x", "STORED|STORED|STORED");
    client.asks("set past 0 2592001 1|x|set k 0 0 1|x|set k 0 -1 1|x|get past k", "STORED|STORED|STORED|END");
    larder.advance(11 * SECOND);
    client.asks("mg near|mg far t|mg month t", "EN|HD t9|HD t2591989");
    larder.advance(10 * SECOND);
    client.asks("get far", "END");
}

#[test]
fn incr_wraps_and_decr_stops_at_zero() {
    let client = Harness::new().memcached();
    client.asks("incr n 1|set n 3 50 20|18446744073709551615|incr n 11", "NOT_FOUND|STORED|10");
    client.asks("decr n 1|mg n f t v|decr n 100", "9|VA 1 f3 t50|9|0");
    client.asks("incr n -1", "CLIENT_ERROR invalid numeric delta argument");
    for value in ["", "x", "-1", "1x", "18446744073709551616"] {
        client.asks(&format!("set n 0 0 {}|{value}", value.len()), "STORED");
        client.asks("incr n 1", "CLIENT_ERROR cannot increment or decrement non-numeric value");
    }
}

#[test]
fn delete_takes_a_hold_time_only_of_zero() {
    let client = Harness::new().memcached();
    client.asks("set k 0 0 1|x", "STORED");
    client.asks("delete k 5", "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]");
    client.asks("delete k 0|delete k|delete noreply", "DELETED|NOT_FOUND|NOT_FOUND");
}

#[test]
fn noreply_silences_results_and_errors() {
    let client = Harness::new().memcached();
    client.asks("flush_all noreply|set k 0 0 1 noreply|1|add k 0 0 1 noreply|2|incr k 4 noreply", "");
    client.asks("incr k x noreply|touch k 9 noreply|verbosity 1 noreply|delete none noreply|mg k t v", "VA 1 t9|5");
}

#[test]
fn a_delayed_flush_takes_what_is_there_when_it_is_due() {
    let larder = Harness::new();
    let client = larder.memcached();
    client.asks("set a 0 0 1|x|flush_all 10|set b 0 0 1|x|mg a", "STORED|OK|STORED|HD");
    larder.advance(10 * SECOND);
    client.asks("get a b|set c 0 0 1|x|mg c", "END|STORED|HD");
    client.asks("flush_all 10|flush_all|mg c|set d 0 0 1|x", "OK|OK|EN|STORED");
    larder.advance(20 * SECOND);
    client.asks("mg d", "HD");
}

#[test]
fn a_malformed_request_gets_an_error_and_the_next_is_served() {
    let client = Harness::new().memcached();
    for unknown in [" ", "GET k", "get", "set k 0 0", "cas k 0 0 1", "incr k", "touch k 1 2 3", "stats nothing"] {
        client.asks(unknown, "ERROR");
    }
    let long = "k".repeat(251);
    let (get, set) = (format!("get k {long}"), format!("set {long} 0 0 1"));
    for bad in [&get, &set, "set k -1 0 1", "set k 4294967296 0 1", "set k 0 x 1", "set k 0 0 -1", "verbosity x"] {
        client.asks(bad, "CLIENT_ERROR bad command line format");
    }
    for bad in ["gat x k", "touch k x", "flush_all x"] {
        client.asks(bad, "CLIENT_ERROR invalid exptime argument");
    }
    client.asks("set k 0 0 1|xyz|get k", "CLIENT_ERROR bad data chunk|ERROR|END");
    client.asks(&format!("set {0} 0 0 1|x|get {0}", &long[1..]), &format!("STORED|VALUE {} 0 1|x|END", &long[1..]));
}

#[test]
fn quit_and_http_close_the_connection() {
    let larder = Harness::new();
    assert!(larder.memcached().asks("mn|quit|mn", "MN").is_closed());
    assert!(larder.memcached().asks("POST / HTTP/1.1|flush_all", "").is_closed());
}

#[test]
fn version_names_memcached_and_larder() {
    Harness::new().memcached().asks("version", concat!("VERSION 1.6.18+larder-", env!("CARGO_PKG_VERSION")));
}

#[test]
fn stats_count_until_they_are_reset() {
    let client = Harness::new().memcached();
    client.asks("set k 0 0 1|1|add k 0 0 1|1|get k a b", "STORED|NOT_STORED|VALUE k 0 1|1|END");
    client.asks("incr k 1|decr a 1|touch k 0|delete a|cas k 0 0 1 0|x", "2|NOT_FOUND|TOUCHED|NOT_FOUND|EXISTS");
    let ones = ["get_hits", "incr_hits", "decr_misses", "touch_hits", "delete_misses", "cas_badval", "total_items"];
    assert_eq!(ones.map(|name| client.stat(name)), [1; 7]);
    assert_eq!(["cmd_get", "get_misses", "cmd_set"].map(|name| client.stat(name)), [3, 2, 3]);
    client.asks("stats reset", "RESET");
    assert_eq!(["cmd_get", "curr_items"].map(|name| client.stat(name)), [0, 1]);
    assert!(client.says("stats settings\r\n").reply().contains("STAT item_size_max 2097152\r\n"));
}
