//! Random writes in every protocol to a chain of three servers, while links are damaged and servers are killed.
//!
//! `LARDER_FAULTS=200 cargo test --profile checked --test process replication::random` is the long form, and
//! `LARDER_SEED` chooses another run.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;

use super::RespClient;
use super::node::{Node, await_reply, await_time, now};
use super::proxy::{Fault, Proxy};
use super::workload::{SHORT_LIFE, Workload};
use crate::support::{Connection, Server, eventually, size};

const RESP_WRITERS: usize = 3;
const REQUESTS: usize = 120;
const SIMPLE_PORTS: [&str; 4] = ["--text-port", "--binary-port", "--frame-port", "--typed-port"];

/// In the form of `workload.txt`. A `;` ends a line, and `VALUE` is the length and the data of a value.
const MEMCACHED: [&str; 12] = [
    "set|add|replace|append|prepend @s 0|7|4294967295 0|0|90000|-1 VALUE",
    "set @n 0|9 0|90000 1 ; 5",
    "incr|decr @n @u",
    "delete @s",
    "touch @k 0|90000|-1",
    "gat|gats 0|90000|-1 @s @n @s",
    "ms @s 2 |F3 |T90000 |MA|MP|ME|MR |I ; ab",
    "mg @s v |T90000 |N90000 |R100000",
    "ma @n |N90000 |T90000 |MD",
    "md @s |I|I+T90000|x",
    "set @s 5 0 VALUE",
    "mg @k |T0|T-1",
];

fn memcached_request(workload: &mut Workload) -> Vec<u8> {
    let (template, value) = (workload.pick(&MEMCACHED), workload.expand("@v"));
    let line = workload.expand(template).replace("VALUE", &format!("{} ; {value}", value.len()));
    (line.replace(" ; ", "\r\n") + "\r\n").into()
}

/// A request for the protocol at this index of `SIMPLE_PORTS`.
fn simple_request(workload: &mut Workload, protocol: usize) -> Vec<u8> {
    let [key, counter, hash, value] = ["@s", "@n", "@h", "@m"].map(|template| workload.expand(template));
    let counted = |text: &str| [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat();
    match (protocol, workload.random.bool()) {
        (0, true) => format!("PUT {key} {value}\n").into(),
        (0, false) => format!("TAKE {key}\n").into(),
        (1, true) => [vec![11], counted(&key), counted(&value)].concat(),
        (1, false) => [vec![12], counted(&key)].concat(),
        (2, true) => format!("1{key:.<256}{value:.<256}").into(),
        (2, false) => format!("3{key:.<256}{:.<256}", "").into(),
        (_, true) => format!("*2\r\n+INCR\r\n+{counter}\r\n").into(),
        (_, false) => format!("*4\r\n+HSET\r\n+{hash}\r\n:{value}\r\n:2\r\n").into(),
    }
}

/// Sends a request on a connection of its own, and waits until it has run. It fails if the server has been killed.
fn send_alone(port: u16, request: &[u8]) -> std::io::Result<usize> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.write_all(request)?;
    stream.shutdown(Shutdown::Write)?;
    stream.read_to_end(&mut Vec::new())
}

/// A primary, its replica and that one's replica. Each proxy leads to the server at the same index.
struct Chain {
    nodes: [Node; 3],
    proxies: [Proxy; 2],
    simple_ports: [u16; 4],
    random: Rng,
}

impl Chain {
    fn start(flags: [&str; 3], seed: u64) -> Chain {
        let primary = Node::start(flags[0]);
        let upper = Proxy::to(primary.port);
        let middle = Node::replica_of(upper.port, flags[1]);
        let lower = Proxy::to(middle.port);
        let nodes = [primary, middle, Node::replica_of(lower.port, flags[2])];
        let mut chain = Chain { nodes, proxies: [upper, lower], simple_ports: [0; 4], random: Rng::with_seed(seed) };
        chain.restart(0);
        chain
    }

    fn restart(&mut self, index: usize) {
        // Another test's server could take the port that a killed one leaves.
        self.proxies.get(index).inspect(|proxy| proxy.lead_to(None));
        let node = &mut self.nodes[index];
        if index == 0 {
            node.kill();
            (node.server, self.simple_ports) = Server::start_with(SIMPLE_PORTS, &node.flags);
            node.fill("ballast:", size("LARDER_BALLAST", 50), 4000);
        } else {
            node.restart();
        }
        self.proxies.get(index).inspect(|proxy| proxy.lead_to(node.port));
    }

    /// Writes from several connections, and causes one fault in the midst of that.
    fn write_with_fault(&mut self) {
        let (done, seed, simple_ports) = (&AtomicUsize::new(0), self.random.u64(..u64::MAX / 2), self.simple_ports);
        let (clients, memcached) = ([(); RESP_WRITERS].map(|()| self.nodes[0].resp()), self.nodes[0].memcached_port);
        let (fault, link) = (self.random.u8(..8), self.random.usize(..2));
        thread::scope(|scope| {
            for (mut client, seed) in clients.into_iter().zip(seed + 1..) {
                scope.spawn(move || {
                    let mut workload = Workload::new(seed);
                    for (bytes, count) in (0..REQUESTS).map(|_| workload.request(now())) {
                        done.fetch_add(1, Relaxed);
                        client.exchange(&bytes, count);
                    }
                });
            }
            let others = scope.spawn(move || {
                let workload = &mut Workload::new(seed);
                (0..REQUESTS).try_for_each(|_| match workload.random.usize(..16) {
                    at @ 0..4 => send_alone(simple_ports[at], &simple_request(workload, at)).map(drop),
                    _ => send_alone(memcached, &memcached_request(workload)).map(drop),
                })
            });
            let moment = self.random.usize(..REQUESTS);
            eventually(|| (done.load(Relaxed) >= moment).then_some(()).ok_or("the writers hang".into()));
            let damage = if self.random.bool() { Fault::Cut } else { Fault::Garble };
            self.proxies[link].plan(damage, self.random.usize(..[300, 200_000][usize::from(fault > 0)]));
            match fault {
                0..3 => self.restart(link + 1),
                3 => {
                    self.proxies[0].lead_to(None);
                    self.nodes[0].kill();
                    others.join().unwrap().ok();
                }
                4 | 5 => {
                    // A change of its own costs a replica a full sync.
                    let replica = &self.nodes[link + 1];
                    await_reply(&mut replica.resp(), "REPLICAOF NO ONE", "+OK");
                    replica.ok("SET stray 1");
                    replica.follow(self.proxies[link].port);
                }
                _ => {}
            }
        });
        if fault == 3 {
            self.restart(0);
        }
    }

    fn compare(&self) {
        self.proxies.iter().for_each(Proxy::resume);
        await_time(now() + SHORT_LIFE);
        let [primary, replicas @ ..] = &self.nodes;
        for replica in replicas {
            replica.assert_copy_of(primary);
        }
        // Memcached sees only database 0.
        for _ in 0..2 {
            primary.ok("SWAPDB 0 1");
            let (flags, count) = (flags_of(primary), primary.ask("KEYS *").split_whitespace().count());
            for replica in replicas {
                replica.await_sync(primary);
                assert_eq!(flags_of(replica), flags);
                // A replica would hide an expired key that it was never told to remove, but it would count it.
                await_reply(&mut replica.resp(), "DBSIZE", &format!(":{count}"));
            }
        }
    }
}

fn flags_of(node: &Node) -> Vec<String> {
    let (mut client, keys): (Connection, _) = (node.memcached(), ["s0", "s1", "s2", "n0", "n1", "n2", "p0", "h0"]);
    let flags = |line: String| line.split(' ').filter(|word| word.starts_with('f')).collect();
    keys.map(|key| flags(client.send(format!("mg k:{key} f\r\n")).line())).into()
}

fn survives_faults(flags: [&str; 3], seed: u64) {
    let mut chain = Chain::start(flags, seed + 10 * size("LARDER_SEED", 0) as u64);
    for round in 1..=size("LARDER_FAULTS", 4) {
        chain.write_with_fault();
        if round % 2 == 0 {
            chain.compare();
        }
    }
    chain.nodes.iter_mut().for_each(Node::kill);
}

#[test]
fn replicas_in_memory_match_their_primary() {
    survives_faults(["--threads 4", "--threads 1", ""], 1);
}

#[test]
fn replicas_with_cold_keys_match_their_primary() {
    survives_faults(["DISK --max-items 10", "DISK --max-items 10 --threads 3", "DISK --threads 1"], 2);
}

#[test]
fn replicas_match_a_primary_with_lazy_durability() {
    survives_faults(["DISK --durability lazy --max-items 10 --threads 1", "", "DISK --durability lazy"], 3);
}

#[test]
fn replicas_match_a_primary_that_evicts() {
    let primary = "--max-items 60 --maxmemory-policy allkeys-lru --threads 1 --repl-backlog-size 16kb";
    survives_faults([primary, "DISK --durability lazy --max-items 10", "DISK"], 4);
}
