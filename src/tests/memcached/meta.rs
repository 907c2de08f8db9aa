//! memcached's meta commands.

use super::{Harness, SECOND};

#[test]
fn flags_are_answered_in_their_order() {
    let client = Harness::new().memcached();
    client.asks("mg k s Oabc k v|ms k 2 F9 T60 k O1|hi", "EN Oabc kk|HD kk O1");
    client.asks("mg k t Oabc f Phint s k v|mg k", "VA 2 t60 Oabc f9 s2 kk|hi|HD");
    client.asks("mg k t T5|mg k T0 t", "HD t60|HD t-1");
}

#[test]
fn quiet_hides_only_the_ordinary_outcome() {
    let client = Harness::new().memcached();
    client.asks("mg k q v|ms k 1 q|1|ma k q|mg k q v|ms k 1 q ME|x|md k q|md k q|ma k q|mn", "VA 1|2|NS|NF|NF|MN");
}

#[test]
fn h_and_l_tell_of_earlier_use_and_u_leaves_no_trace() {
    let larder = Harness::new();
    let client = larder.memcached();
    client.asks("ms k 1|x", "HD");
    larder.advance(7 * SECOND);
    client.asks("mg k h l u|mg k h l|mg k h l", "HD h0 l7|HD h0 l7|HD h1 l0");
}

#[test]
fn ms_has_every_storage_mode() {
    let client = Harness::new().memcached();
    client.asks("ms k 1 MR|x|ms k 1 MA|x|ms k 1 C1 c|x|ms k 1 ME|a|ms k 1 ME|x", "NS|NS|NF c0|HD|NS");
    client.asks("ms k 1 MR|b|ms k 1 MA|c|ms k 1 MP|a|ms k 1 MA C1|x|mg k v", "HD|HD|HD|EX|VA 3|abc");
    let told = client.says(format!("ms k 1 c C{}\r\nz\r\n", client.token("k"))).reply();
    assert_eq!(told, format!("HD c{}\r\n", client.token("k")));
}

#[test]
fn one_client_wins_the_right_to_fill_a_miss() {
    let client = Harness::new().memcached();
    client.asks("mg k N30 t v|mg k N30 s", "VA 0 t30 W||HD s0 Z");
    client.asks(&format!("ms k 1 C{}|x|mg k N30 t", client.token("k")), "HD|HD t-1");
}

#[test]
fn one_client_wins_the_right_to_refresh_before_expiry() {
    let larder = Harness::new();
    let client = larder.memcached();
    client.asks("ms k 1 T60|x|ms lasting 1|x|mg k R30|mg lasting R30", "HD|HD|HD|HD");
    larder.advance(31 * SECOND);
    client.asks("mg k R30 v|mg k R30", "VA 1 W|x|HD Z");
}

#[test]
fn an_invalidated_item_is_served_stale_until_it_is_replaced() {
    let client = Harness::new().memcached();
    client.asks("md k I|ms k 1|a", "NF|HD");
    let old = client.token("k");
    client.asks("md k I T30|mg k t v|mg k", "HD|VA 1 t30 X W|a|HD Z X");
    client.asks(&format!("ms k 1 C{old}|b|ms k 1 C{old} I T99|c|mg k t v"), "EX|HD|VA 1 t30 Z X|c");
    client.asks(&format!("ms k 1 C{} I|d|mg k v", client.token("k")), "HD|VA 1|d");
}

#[test]
fn md_compares_the_token() {
    let client = Harness::new().memcached();
    client.asks("md k C1|ms k 1|x|md k C0 k|md k C1 I", "NF|HD|EX kk|EX");
    client.asks(&format!("md k C{}|mg k", client.token("k")), "HD|EN");
}

#[test]
fn ma_creates_and_counts_both_ways() {
    let client = Harness::new().memcached();
    client.asks("ma n k|ma n N60 J10 t v|ma n N5 J99 t v", "NF kn|VA 2 t60|10|VA 2 t60|11");
    client.asks("ma n MD D4 T9 t v|ma n M- D100 v|ma n M+|ma n C1", "VA 1 t9|7|VA 1|0|HD|EX");
    client.asks("ms n 1|x|ma n", "HD|CLIENT_ERROR cannot increment or decrement non-numeric value");
}

#[test]
fn a_key_may_be_in_base64() {
    let larder = Harness::new();
    larder.memcached().asks("ms YSBi 1 b k|x|mg YSBi b v|mg YSBi", "HD kYSBi b|VA 1|x|EN");
    larder.resp().says("GET 'a b'").hears("$1\r\nx\r\n");
}

#[test]
fn me_describes_an_item() {
    let client = Harness::new().memcached();
    client.asks("me k|ms k 1 T60|x", "EN|HD");
    client.asks("me k", &format!("ME k exp=60 la=0 cas={} fetch=no cls=1 size=18", client.token("k")));
}

#[test]
fn bad_flags_are_named_and_the_value_after_them_is_skipped() {
    let client = Harness::new().memcached();
    for (request, cause) in [
        ("mg k Tx z", "invalid flag"),
        ("mg k v v", "duplicate flag"),
        ("mg k é", "duplicate flag"),
        ("mg k Nx", "bad token in command line format"),
        ("mg k b", "error decoding key"),
        (&format!("mg k O{}", "o".repeat(32)), "opaque token too long"),
        (&format!("mg k{}", " v".repeat(30)), "options flags are too long"),
        ("ms k", "bad command line format"),
        ("ms k 2 z|mn", "invalid flag"),
        ("ms k 2 MX|mn", "invalid mode for ms M token"),
        ("ms k 2 MSS|mn", "incorrect length for M token"),
        ("md k Tx", "invalid or duplicate flag"),
        ("ma k MX", "invalid mode for ma M token"),
        ("me", "bad command line format"),
    ] {
        client.asks(request, &format!("CLIENT_ERROR {cause}"));
    }
    client.asks("ms k 1 q|xyz|mg", "CLIENT_ERROR bad data chunk|ERROR|ERROR");
}

#[test]
fn an_item_that_expires_as_it_is_written_still_has_a_token() {
    Harness::new().memcached().asks("ms k 1 T-1 c|x|mg k", &format!("HD c{}|EN", u64::MAX));
}
