//! Records concurrent operations on single keys through several protocols, and checks that they are linearizable.

use std::io::{BufRead, Read};
use std::sync::Mutex;

use fastrand::Rng;
use todc_utils::{Action, History, Specification, WGLChecker};

use super::{Ports, in_parallel, run_rounds_on_disk};
use crate::support::Connection;

const CLIENTS: usize = 6;
const OPERATIONS_EACH: usize = 40;

/// The number of keys in a round. The last is a field of a large hash, which only a reader thread can load from disk.
const REGISTERS: usize = 4;

/// The values that clients set are this far apart, so that increments never turn one into another.
const SPACING: u32 = 1000;

/// What an operation's reply reveals about the value before the operation.
#[derive(Clone, Copy, Debug)]
enum Observed {
    Nothing,
    Absent,
    Present,
    Value(u32),
    OtherThan(u32),
}

#[derive(Clone, Copy, Debug)]
enum Effect {
    Nothing,
    Set(u32),
    SetExpiring(u32),
    Increment,
    Remove,
}

type Operation = (Observed, Effect);

struct Register;

impl Specification for Register {
    /// The value, and whether it has a deadline and so may expire at any moment.
    type State = Option<(u32, bool)>;
    type Operation = Operation;

    fn init() -> Self::State {
        None
    }

    fn apply(&(observed, effect): &Operation, &state: &Self::State) -> (bool, Self::State) {
        let state = state.filter(|&(_, may_expire)| !(may_expire && matches!(observed, Observed::Absent)));
        let is_possible = match (observed, state) {
            (Observed::Nothing, _) | (Observed::Absent, None) | (Observed::Present, Some(_)) => true,
            (Observed::Value(seen), Some((value, _))) => seen == value,
            // Increments of an absent key can reach the same small value again, with another CAS token.
            (Observed::OtherThan(other), Some((value, _))) => other != value || value < SPACING,
            _ => false,
        };
        let next = match effect {
            Effect::Nothing => state,
            Effect::Set(value) => Some((value, false)),
            Effect::SetExpiring(value) => Some((value, true)),
            Effect::Increment => Some(state.map_or((1, false), |(value, may_expire)| (value + 1, may_expire))),
            Effect::Remove => None,
        };
        (is_possible, next)
    }
}

/// Parses a value or a miss from a reply in any of the protocols.
fn seen(reply: &str) -> Observed {
    match reply.trim_start_matches("OK ").trim_start_matches(':') {
        "$-1" | "ENOTFOUND" | "NOT_FOUND" => Observed::Absent,
        value => Observed::Value(value.parse().unwrap_or_else(|_| panic!("{reply} is no value"))),
    }
}

fn counted(reply: &str) -> Operation {
    match seen(reply) {
        Observed::Value(1) => (Observed::Absent, Effect::Increment),
        Observed::Value(sum) => (Observed::Value(sum - 1), Effect::Increment),
        miss => (miss, Effect::Nothing),
    }
}

fn removed(reply: &str) -> Operation {
    match reply {
        ":1" | "OK" | "DELETED" => (Observed::Present, Effect::Remove),
        ":0" | "ENOTFOUND" | "NOT_FOUND" => (Observed::Absent, Effect::Nothing),
        _ => panic!("{reply} to a removal"),
    }
}

fn stored(reply: &str, effect: Effect) -> Operation {
    assert!(["+OK", "OK", "STORED"].contains(&reply), "{reply} to a write");
    (Observed::Nothing, effect)
}

fn added(reply: &str, value: u32) -> Operation {
    match reply {
        ":1" | "STORED" => (Observed::Absent, Effect::Set(value)),
        ":0" | "NOT_STORED" => (Observed::Present, Effect::Nothing),
        _ => panic!("{reply} to an addition"),
    }
}

struct Client {
    redis: Connection,
    memcached: Connection,
    text: Connection,
    binary: Connection,
    typed: Connection,
    random: Rng,
    /// The key, value and CAS token from this client's last `gets`.
    token: Option<(String, u32, String)>,
}

impl Client {
    fn new(ports: &Ports, seed: u64) -> Client {
        let [redis, memcached, text, binary, typed] =
            [ports.redis, ports.memcached, ports.text, ports.binary, ports.typed].map(Connection::to);
        Client { redis, memcached, text, binary, typed, random: Rng::with_seed(seed), token: None }
    }

    fn on_string(&mut self, key: &str, new: u32) -> Operation {
        if let Some((_, old, token)) = self.token.take_if(|(known, ..)| known == key) {
            return match &*self.store("cas", key, new, &token) {
                "STORED" => (Observed::Value(old), Effect::Set(new)),
                "EXISTS" => (Observed::OtherThan(old), Effect::Nothing),
                miss => (seen(miss), Effect::Nothing),
            };
        }
        match self.random.u8(..22) {
            0 => (seen(&self.redis.ask(&format!("GET {key}"))), Effect::Nothing),
            1 => stored(&self.redis.ask(&format!("SET {key} {new}")), Effect::Set(new)),
            2 => stored(&self.redis.ask(&format!("SET {key} {new} PX 1")), Effect::SetExpiring(new)),
            3 => (seen(&self.redis.ask(&format!("GETSET {key} {new}"))), Effect::Set(new)),
            4 => added(&self.redis.ask(&format!("SETNX {key} {new}")), new),
            5 | 6 => counted(&self.redis.ask(&format!("INCR {key}"))),
            7 => (seen(&self.redis.ask(&format!("GETDEL {key}"))), Effect::Remove),
            8 => {
                let exchange = "local old = redis.call('get', ARGV[1]) redis.call('set', ARGV[1], ARGV[2]) return old";
                (seen(&self.redis.call(&["EVAL", exchange, "0", key, &new.to_string()])), Effect::Set(new))
            }
            9..12 => (self.gets(key), Effect::Nothing),
            12 => stored(&self.store("set", key, new, ""), Effect::Set(new)),
            13 => added(&self.store("add", key, new, ""), new),
            14 => counted(&self.memcached.send(format!("incr {key} 1\r\n")).line()),
            15 => removed(&self.memcached.send(format!("delete {key}\r\n")).line()),
            16 => stored(&self.say(&format!("PUT {key} {new}")), Effect::Set(new)),
            17 => (seen(&self.say(&format!("TAKE {key}"))), Effect::Remove),
            18 => (seen(&self.say(&format!("GET {key}"))), Effect::Nothing),
            19 => (self.get_in_binary(key), Effect::Nothing),
            20 => counted(&self.typed.ask(&format!("INCR {key}"))),
            _ => (seen(&self.typed.ask(&format!("GET {key}"))), Effect::Nothing),
        }
    }

    fn on_field(&mut self, key: &str, new: u32) -> Operation {
        match self.random.u8(..6) {
            0 => (seen(&self.redis.ask(&format!("HGET {key} f"))), Effect::Nothing),
            1 => (seen(&self.typed.ask(&format!("HGET {key} f"))), Effect::Nothing),
            2 => added(&self.redis.ask(&format!("HSETNX {key} f {new}")), new),
            3 => removed(&self.typed.ask(&format!("HDEL {key} f"))),
            _ => counted(&self.redis.ask(&format!("HINCRBY {key} f 1"))),
        }
    }

    fn store(&mut self, verb: &str, key: &str, value: u32, token: &str) -> String {
        let line = format!("{verb} {key} 0 0 {} {token}", value.to_string().len());
        self.memcached.send(format!("{}\r\n{value}\r\n", line.trim_end())).line()
    }

    fn gets(&mut self, key: &str) -> Observed {
        let header = self.memcached.send(format!("gets {key}\r\n")).line();
        let Some((_, token)) = header.rsplit_once(' ') else { return Observed::Absent };
        let value = self.memcached.line().parse().unwrap();
        assert_eq!(self.memcached.line(), "END");
        self.token = Some((key.into(), value, token.into()));
        Observed::Value(value)
    }

    fn say(&mut self, line: &str) -> String {
        let mut reply = String::new();
        self.text.send(format!("{line}\n")).stream.read_line(&mut reply).unwrap();
        reply.trim_end().into()
    }

    fn get_in_binary(&mut self, key: &str) -> Observed {
        let stream = &mut self.binary.send([&[13, 0, 0, 0, key.len() as u8], key.as_bytes()].concat()).stream;
        let mut take = |len: u8| stream.by_ref().bytes().take(len.into()).map(Result::unwrap).collect::<Vec<_>>();
        if take(1) == [112] {
            return Observed::Absent;
        }
        let len = take(4)[3];
        seen(&String::from_utf8(take(len)).unwrap())
    }
}

fn round(ports: &Ports, round: u64) {
    let keys: [_; REGISTERS] = std::array::from_fn(|number| format!("{round}:{number}"));
    let histories: [Mutex<Vec<_>>; REGISTERS] = Default::default();
    ports.resp().call(&["HSET", &keys[REGISTERS - 1], "ballast", &"b".repeat(5000)]);
    in_parallel(CLIENTS, |number| {
        let mut client = Client::new(ports, round * CLIENTS as u64 + number as u64);
        for step in 1..=OPERATIONS_EACH {
            let (register, new) = (client.random.usize(..REGISTERS), (step * CLIENTS + number) as u32 * SPACING);
            let record = |action| histories[register].lock().unwrap().push((number, action));
            // The checker reads the operation from the response, so the call only marks when it began.
            record(Action::Call((Observed::Nothing, Effect::Nothing)));
            let operate = if register == REGISTERS - 1 { Client::on_field } else { Client::on_string };
            record(Action::Response(operate(&mut client, &keys[register], new)));
        }
    });
    for history in histories.map(|history| history.into_inner().unwrap()) {
        assert!(WGLChecker::<Register>::is_linearizable(History::from_actions(history.clone())), "{history:?}");
    }
    ports.resp().ask(&format!("DEL {}", keys.join(" ")));
}

#[test]
fn single_keys_are_linearizable_across_protocols() {
    run_rounds_on_disk(8, round);
}
