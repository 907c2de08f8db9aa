//! Clients on several workers: blocked clients are served in order, and subscribers miss no message.

use crate::support::{Connection, Server, encode};

#[test]
fn waiters_on_all_workers_are_served_in_order_and_those_that_left_get_nothing() {
    let server = Server::start("--threads 4 --maxmemory 64mb");
    let (mut producer, mut waiters) = (server.resp(), Vec::new());
    for count in 1..=9 {
        waiters.push(server.resp());
        waiters[count - 1].send(encode(&["BZPOPMIN", "k", "0"]));
        producer.await_info("blocked_clients", count);
    }
    let mut waiters: Vec<_> = waiters.into_iter().skip(1).step_by(2).collect();
    producer.await_info("blocked_clients", 4);
    producer.call(&["ZADD", "k", "0", "a", "0", "b", "0", "c", "0", "d"]);
    assert_eq!(waiters.iter_mut().map(Connection::reply).collect::<Vec<_>>(), ["k a 0", "k b 0", "k c 0", "k d 0"]);
}

#[test]
fn a_full_cache_announces_every_eviction() {
    let server = Server::start("--threads 2 --maxmemory 40mb --notify-keyspace-events Ee");
    let (mut writer, mut subscriber, value) = (server.resp(), server.resp(), "v".repeat(40));
    let large = "v".repeat(50_000);
    // Code that is run for the first time takes its room from the keys, and thousands would then go at once.
    let mut first_subscriber = server.resp();
    first_subscriber.call(&["SUBSCRIBE", "__keyevent@0__:evicted"]);
    (0..700).for_each(|number| drop(writer.call(&["SET", &format!("large:{number}"), &large])));
    first_subscriber.call(&["PING"]);
    drop(first_subscriber);
    assert_eq!(["FLUSHALL", "CONFIG RESETSTAT"].map(|command| writer.ask(command)), ["+OK"; 2]);
    // The large values fill memory quickly. The small keys are older, so they are evicted first, many at a time.
    (0..20_000).for_each(|number| drop(writer.call(&["SET", &format!("small:{number}"), &value])));
    subscriber.call(&["SUBSCRIBE", "__keyevent@0__:evicted"]);
    let mut heard = 0;
    for number in 0..700 {
        writer.call(&["SET", &format!("large:{number}"), &large]);
        subscriber.send("PING\r\n");
        heard += std::iter::repeat_with(|| subscriber.reply()).take_while(|reply| reply != "pong ").count();
    }
    assert!(heard > 10_000 && heard == writer.info("evicted_keys"), "{heard}");
}

#[test]
fn a_subscriber_that_never_reads_is_dropped_while_the_others_miss_nothing() {
    let server = Server::start("--threads 4 --maxmemory 40mb");
    let (mut publisher, padding) = (server.resp(), "x".repeat(20_000));
    let mut subscribers = [(); 4].map(|()| server.resp());
    subscribers.iter_mut().for_each(|subscriber| drop(subscriber.call(&["SUBSCRIBE", "c"])));
    for number in 0.. {
        assert!(number < 5000, "more than the memory limit was kept for it");
        let message = format!("{number}{padding}");
        let count = publisher.call(&["PUBLISH", "c", &message]);
        subscribers[1..]
            .iter_mut()
            .for_each(|subscriber| assert!(subscriber.reply() == format!("message c {message}")));
        if count == ":3" {
            break;
        }
    }
    assert_eq!(publisher.info("evicted_clients"), 1);
    server.process.assert_peak_within(40 << 20);
}
