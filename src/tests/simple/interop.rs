//! All protocols share one keyspace: each can read what another stored.

use super::{Harness, frame, message};
use crate::clients::Dialect;
use crate::tests::harness::encode;

#[test]
fn every_protocol_reads_what_text_stored() {
    let larder = Harness::new();
    larder.text().says("PUT k 10\n").hears("OK\n");
    larder.binary().says(message(13, &[b"k"])).hears(message(101, &[b"10"]));
    larder.frames().says(frame(b'1', "k", "")).hears(frame(200, "k", "10"));
    larder.typed().says(encode("GET k")).hears(":10\r\n");
    larder.resp().says("GET k").hears("$2\r\n10\r\n");
    larder.memcached().says("get k\r\n").hears("VALUE k 0 2\r\n10\r\nEND\r\n");
}

#[test]
fn bytes_that_came_in_binary_are_ebinary_in_text() {
    let larder = Harness::new();
    larder.binary().says(message(11, &[b"k", b"\0\x01"])).hears([101]);
    larder.text().says("GET k\n").hears("EBINARY\n");
}

#[test]
fn a_redis_client_reads_a_typed_hash() {
    let larder = Harness::new();
    larder.typed().says("*4\r\n+HSET\r\n+h\r\n+f\r\n:7\r\n").hears(":1\r\n");
    larder.resp().says("HGETALL h").hears("*2\r\n$1\r\nf\r\n$1\r\n7\r\n");
}

#[test]
fn a_collection_reads_as_a_miss_but_can_be_replaced_or_deleted() {
    let larder = Harness::new();
    larder.resp().says("HSET a f v").says("HSET b f v").hears(":1\r\n:1\r\n");
    larder.frames().says(frame(b'1', "a", "")).hears(frame(240, "a", "ERROR: GET key not found"));
    larder.text().says("GET a\nTAKE a\nDEL a\nPUT b v\nGET b\n").hears("ENOTFOUND\nENOTFOUND\nOK\nOK\nOK v\n");
}

#[test]
fn a_write_resets_the_flags_and_only_counting_keeps_the_deadline() {
    let larder = Harness::new();
    let memcached = larder.memcached();
    memcached.says("set k 5 100 1\r\n1\r\n").hears("STORED\r\n");
    larder.typed().says(encode("INCR k")).hears(":2\r\n");
    memcached.says("mg k f t\r\n").hears("HD f0 t100\r\n");
    larder.text().says("PUT k v\n").hears("OK\n");
    memcached.says("mg k f t\r\n").hears("HD f0 t-1\r\n");
}

#[test]
fn stats_count_text_and_binary_requests_and_the_keys_of_database_0() {
    let larder = Harness::new();
    larder.text().says("PUT a v\n").hears("OK\n");
    larder.binary().says(message(11, &[b"b", b"v"])).hears([101]);
    larder.frames().says(frame(b'2', "c", "v")).hears(frame(200, "c", "v"));
    larder.resp().says("SELECT 1").says("SET d v").says("CONFIG RESETSTAT").hears("+OK\r\n".repeat(3));
    larder.text().says("STATS\n").hears("OK PUTS=2 DELS=0 GETS=0 TAKES=0 KEYS=3\n");
}

#[test]
fn noise_gets_the_same_replies_however_it_is_split() {
    let pieces: Vec<_> =
        "GET |PUT |k|1|2| |\n|\r\n|*2\r\n|$1\r\n|+GET\r\n|:|-|\x0b|\x0e|\0\0\0|\x01".split('|').collect();
    let mut random = fastrand::Rng::with_seed(3);
    let larder = Harness::new();
    for dialect in [Dialect::Text, Dialect::Binary, Dialect::Frame, Dialect::Typed].repeat(40) {
        let noise: String = (0..300).map(|_| pieces[random.usize(..pieces.len())]).collect();
        larder.connect(dialect).says(noise).hears_the_same_whole_and_split();
    }
}
