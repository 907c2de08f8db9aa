//! Many clients on several workers: queues, transactions and messages.

use std::thread;

use crate::support::{Connection, Server, encode};

/// Runs `count` clients at once, and returns what each made.
fn together<T: Send>(server: &Server, count: usize, work: impl Fn(usize, Connection) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let (work, connections) = (&work, (0..count).map(|_| server.resp()).enumerate());
        let clients: Vec<_> = connections.map(|(n, connection)| scope.spawn(move || work(n, connection))).collect();
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    })
}

fn await_blocked(observer: &mut Connection, count: usize) {
    while observer.info("blocked_clients") != count {}
}

#[test]
fn each_element_is_delivered_exactly_once() {
    const PRODUCERS: usize = 4;
    const CONSUMERS: usize = 16;
    const EACH: usize = 100;
    let server = Server::start("--threads 4 --maxmemory 64mb");
    let received = together(&server, PRODUCERS + CONSUMERS, |n, mut client| {
        if n < PRODUCERS {
            for element in (n..CONSUMERS * EACH).step_by(PRODUCERS) {
                client.call(&["ZADD", ["a", "b", "c"][element % 3], &element.to_string(), &element.to_string()]);
            }
            return Vec::new();
        }
        // Some time out again and again, and so leave the queues while others are being woken.
        let request = if n % 2 == 0 { ["BZPOPMIN", "a", "b", "c", "0"] } else { ["BZPOPMIN", "c", "b", "a", "0.001"] };
        let replies = std::iter::repeat_with(|| client.call(&request)).filter(|reply| reply != "*-1");
        replies.take(EACH).map(|reply| reply.rsplit(' ').next().unwrap().parse::<usize>().unwrap()).collect()
    });
    let mut received = received.concat();
    received.sort_unstable();
    assert!(received.into_iter().eq(0..CONSUMERS * EACH));
}

#[test]
fn waiters_on_all_workers_are_served_in_order_and_those_that_left_get_nothing() {
    let server = Server::start("--threads 4 --maxmemory 64mb");
    let (mut producer, mut waiters) = (server.resp(), Vec::new());
    for count in 1..=9 {
        waiters.push(server.resp());
        waiters[count - 1].send(encode(&["BZPOPMIN", "k", "0"]));
        await_blocked(&mut producer, count);
    }
    let mut waiters: Vec<_> = waiters.into_iter().skip(1).step_by(2).collect();
    await_blocked(&mut producer, 4);
    producer.call(&["ZADD", "k", "0", "a", "0", "b", "0", "c", "0", "d"]);
    assert_eq!(waiters.iter_mut().map(Connection::reply).collect::<Vec<_>>(), ["k a 0", "k b 0", "k c 0", "k d 0"]);
}

#[test]
fn transactions_keep_a_sum() {
    const ACCOUNTS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
    let server = Server::start("--threads 4 --maxmemory 64mb");
    let transact = |client: &mut Connection, commands: &[[&str; 3]]| {
        let queued: String = commands.iter().map(|command| encode(command)).collect();
        client.send(format!("MULTI\r\n{queued}EXEC\r\n"));
        (0..commands.len() + 2).map(|_| client.reply()).last().unwrap()
    };
    let numbers =
        |reply: String| reply.split(' ').map(|word| word.trim_start_matches(':').parse::<i64>().unwrap()).collect();
    let audit = |client: &mut Connection| -> Vec<i64> {
        numbers(transact(client, &ACCOUNTS.map(|name| ["INCRBY", name, "0"])))
    };
    audit(&mut server.resp());
    together(&server, 12, |n, mut client| {
        let mut random = fastrand::Rng::with_seed(n as u64);
        for _ in 0..200 {
            let first = random.usize(..ACCOUNTS.len());
            let (from, to) = (ACCOUNTS[first], ACCOUNTS[(first + random.usize(1..ACCOUNTS.len())) % ACCOUNTS.len()]);
            match n % 3 {
                0 => assert_eq!(audit(&mut client).iter().sum::<i64>(), 0),
                1 => drop(transact(&mut client, &[["DECRBY", from, "7"], ["INCRBY", to, "7"]])),
                _ => {
                    client.call(&["WATCH", from, to]);
                    let old: Vec<i64> = numbers(client.call(&["MGET", from, to]));
                    let (less, more) = ((old[0] - 3).to_string(), (old[1] + 3).to_string());
                    transact(&mut client, &[["SET", from, &less], ["SET", to, &more]]);
                }
            }
        }
    });
    assert_eq!(audit(&mut server.resp()).iter().sum::<i64>(), 0);
}

#[test]
fn a_full_cache_announces_every_eviction() {
    let server = Server::start("--threads 2 --maxmemory 32mb --notify-keyspace-events Ee");
    let (mut writer, mut subscriber, value) = (server.resp(), server.resp(), "v".repeat(40));
    // Large values fill most of the memory quickly. They are the newest, so the small ones go first.
    (0..20_000).for_each(|number| drop(writer.call(&["SET", &format!("small:{number}"), &value])));
    subscriber.call(&["SUBSCRIBE", "__keyevent@0__:evicted"]);
    let (mut heard, large) = (0, "v".repeat(50_000));
    for number in 0..700 {
        writer.call(&["SET", &format!("large:{number}"), &large]);
        subscriber.send("PING\r\n");
        heard += std::iter::repeat_with(|| subscriber.reply()).take_while(|reply| reply != "pong ").count();
    }
    assert!(heard > 10_000 && heard == writer.info("evicted_keys"), "{heard}");
}

#[test]
fn a_subscriber_that_never_reads_is_dropped_while_the_others_miss_nothing() {
    let server = Server::start("--threads 4 --maxmemory 32mb");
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
    assert!(server.process.peak_memory().is_none_or(|peak| peak <= 32 << 20));
}
