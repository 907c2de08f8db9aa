//! Channels, patterns and keyspace notifications.

use std::time::Duration;

use super::harness::{Harness, Peer, bulk, bulks_in};

fn confirmed(verb: &str, name: &str, count: usize) -> String {
    format!("*3\r\n{}{}:{count}\r\n", bulk(verb), bulk(name))
}

fn words(client: &Peer) -> String {
    bulks_in(&client.reply()).join(" ")
}

#[test]
fn a_message_reaches_its_channel_and_each_pattern_that_matches() {
    let [subscriber, publisher] = Harness::new().resp_clients();
    subscriber.says("SUBSCRIBE news news").hears(confirmed("subscribe", "news", 1).repeat(2));
    subscriber.says("PSUBSCRIBE n*").hears(confirmed("psubscribe", "n*", 2));
    subscriber.says("SSUBSCRIBE news").hears(confirmed("ssubscribe", "news", 1));
    publisher.says("PUBLISH news a").says("SPUBLISH news b").says("PUBLISH other c").hears(":2\r\n:1\r\n:0\r\n");
    assert_eq!(words(subscriber.says("PING d")), "message news a pmessage n* news a smessage news b pong d");
    publisher.says("PUBSUB NUMSUB news").says("PUBSUB NUMPAT").hears("*2\r\n$4\r\nnews\r\n:1\r\n:1\r\n");
    publisher.says("PUBSUB SHARDCHANNELS").says("PUBSUB CHANNELS x*").hears("*1\r\n$4\r\nnews\r\n*0\r\n");
    assert!(publisher.says("CLIENT LIST TYPE pubsub").reply().contains(" flags=P db=0 sub=1 psub=1 ssub=1 "));
}

#[test]
fn a_resp2_subscriber_is_confined_until_its_last_subscription_ends() {
    let client = Harness::new().resp();
    client.says("SUBSCRIBE a b").reply();
    client.says("GET k").hears(
        "-ERR Can't execute 'get': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context\r\n",
    );
    client.says("PUNSUBSCRIBE").hears("*3\r\n$12\r\npunsubscribe\r\n$-1\r\n:2\r\n");
    client.says("UNSUBSCRIBE").hears(confirmed("unsubscribe", "a", 1) + &confirmed("unsubscribe", "b", 0));
    client.says("PING").hears("+PONG\r\n");
}

#[test]
fn resp3_pushes_keep_their_order_with_replies_and_stay_out_of_a_transaction() {
    let larder = Harness::new();
    let (client, message) = (larder.resp(), ">3\r\n$7\r\nmessage\r\n$1\r\nc\r\n$1\r\nm\r\n");
    client.says("HELLO 3").says("SUBSCRIBE c").says("MULTI").says("PUBLISH c m").says("PING").reply();
    client.sends("EXEC\r\nPUBLISH c m\r\nPING\r\n");
    client.hears(format!("*2\r\n:1\r\n+PONG\r\n{message}:1\r\n{message}+PONG\r\n"));
    client.says("BZPOPMIN k 0");
    larder.resp().says("PUBLISH c m");
    client.hears(message);
}

#[test]
fn closing_and_reset_end_every_subscription_and_return_its_memory() {
    let [closing, resetting, publisher] = Harness::new().resp_clients();
    for client in [&closing, &resetting] {
        client.says("SUBSCRIBE c").says("PSUBSCRIBE *");
    }
    publisher.says("PUBLISH c m").hears(":4\r\n");
    drop(closing);
    resetting.says("RESET");
    publisher.says("PUBLISH c m").hears(":0\r\n");
    assert!(publisher.says("INFO memory").reply().contains("mem_clients_normal:0\r\n"));
}

#[test]
fn notifications_follow_the_classes_that_are_set() {
    let larder = Harness::with("maxmemory 64mb max-items 3");
    let [subscriber, client] = larder.resp_clients();
    subscriber.says("PSUBSCRIBE *").reply();
    let heard = |classes: &str, commands: &[&str]| {
        commands.iter().fold(client.says(format!("CONFIG SET notify-keyspace-events {classes}")), |client, line| {
            client.says(line)
        });
        words(&subscriber).replace("pmessage * ", "").replace("__keyevent@0__:", "")
    };
    assert_eq!(heard("KE$", &["SET k v", "DEL k"]), "__keyspace@0__:k set set k");
    assert_eq!(heard("EA", &["SET k v PX 5", "RENAME k j"]), "set k expire k rename_from k rename_to j");
    larder.advance(Duration::from_millis(6));
    larder.run_active_expiry();
    assert_eq!(heard("Ehg", &["HSET h f v", "HDEL h f", "SADD s m"]), "expired j hset h hdel h del h");
    assert_eq!(heard("Enm", &["GET k", "SET k v", "SET k v"]), "keymiss k new k");
    assert_eq!(heard("Eoc", &["SET k 1", "INCR k", "SET s v"]), "overwritten k overwritten s type_changed s");
    assert_eq!(heard("EnoaSTIV", &["COPY k s REPLACE", "SET j v PXAT 1"]), "new s overwritten s");
    assert!(heard("Ee", &["MSET a v b v"]).starts_with("evicted "));
    assert_eq!(heard("A", &["SET a v"]), "");
    client.says("CONFIG SET notify-keyspace-events EKAm").reply();
    assert_eq!(words(client.says("CONFIG GET notify-keyspace-events")), "notify-keyspace-events AKEm");
    assert!(client.says("CONFIG SET notify-keyspace-events Q").reply().starts_with("-ERR CONFIG SET failed"));
}

#[test]
fn setting_what_is_there_already_is_reported() {
    let [subscriber, client] = Harness::with("maxmemory 64mb notify-keyspace-events KA").resp_clients();
    client.says("RPUSH l a").says("XGROUP CREATE s g 0 MKSTREAM");
    subscriber.says("PSUBSCRIBE *").reply();
    client.says("LSET l 0 a").says("LTRIM l 0 -1").says("LTRIM absent 0 -1").says("XSETID s 0");
    client.says("XGROUP SETID s g 0");
    assert_eq!(words(&subscriber).replace("pmessage * __keyspace@0__:", ""), "l lset l ltrim s xsetid s xgroup-setid");
}

#[test]
fn a_consumer_joins_its_streams_in_the_order_that_it_named_them() {
    let [subscriber, client] = Harness::with("maxmemory 64mb notify-keyspace-events EA").resp_clients();
    client.says("XGROUP CREATE a g 0 MKSTREAM").says("XGROUP CREATE b g 0 MKSTREAM");
    subscriber.says("PSUBSCRIBE *").reply();
    client.says("XREADGROUP GROUP g c STREAMS b a 0 0");
    assert_eq!(words(&subscriber).replace("pmessage * __keyevent@0__:xgroup-createconsumer ", ""), "b a");
}
