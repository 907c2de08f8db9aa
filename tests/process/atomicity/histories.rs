//! What clients of every protocol saw of single keys is given to a linearizability checker.

use std::io::{BufRead, Read};
use std::sync::Mutex;

use fastrand::Rng;
use todc_utils::{Action, History, Specification, WGLChecker};

use super::{Stage, play_on_disk, together};
use crate::support::Connection;

const CLIENTS: usize = 6;
const OPERATIONS_EACH: usize = 40;

/// The last of them is a field of a large hash, which only a reader thread brings back from disk.
const REGISTERS: usize = 4;

/// Values that are set lie this far apart, so counting never makes one of another.
const SPACING: u32 = 1000;

/// What an operation's reply says of the value before it.
#[derive(Clone, Copy, Debug)]
enum Saw {
    Nothing,
    Absent,
    Present,
    Value(u32),
    OtherThan(u32),
}

#[derive(Clone, Copy, Debug)]
enum Did {
    Nothing,
    Set(u32),
    SetBriefly(u32),
    Increment,
    Remove,
}

type Operation = (Saw, Did);

struct Register;

impl Specification for Register {
    /// The value, and whether it may expire at any moment.
    type State = Option<(u32, bool)>;
    type Operation = Operation;

    fn init() -> Self::State {
        None
    }

    fn apply(&(saw, did): &Operation, &state: &Self::State) -> (bool, Self::State) {
        let state = state.filter(|&(_, is_brief)| !(is_brief && matches!(saw, Saw::Absent)));
        let is_possible = match (saw, state) {
            (Saw::Nothing, _) | (Saw::Absent, None) | (Saw::Present, Some(_)) => true,
            (Saw::Value(seen), Some((value, _))) => seen == value,
            // A count from nothing can reach the same value twice.
            (Saw::OtherThan(other), Some((value, _))) => other != value || value < SPACING,
            _ => false,
        };
        let next = match did {
            Did::Nothing => state,
            Did::Set(value) => Some((value, false)),
            Did::SetBriefly(value) => Some((value, true)),
            Did::Increment => Some(state.map_or((1, false), |(value, is_brief)| (value + 1, is_brief))),
            Did::Remove => None,
        };
        (is_possible, next)
    }
}

/// Takes a value or a miss in the words of any protocol.
fn seen(reply: &str) -> Saw {
    match reply.trim_start_matches("OK ").trim_start_matches(':') {
        "$-1" | "ENOTFOUND" | "NOT_FOUND" => Saw::Absent,
        value => Saw::Value(value.parse().unwrap_or_else(|_| panic!("{reply} is no value"))),
    }
}

fn counted(reply: &str) -> Operation {
    match seen(reply) {
        Saw::Value(1) => (Saw::Absent, Did::Increment),
        Saw::Value(sum) => (Saw::Value(sum - 1), Did::Increment),
        miss => (miss, Did::Nothing),
    }
}

fn removed(reply: &str) -> Operation {
    match reply {
        ":1" | "OK" | "DELETED" => (Saw::Present, Did::Remove),
        ":0" | "ENOTFOUND" | "NOT_FOUND" => (Saw::Absent, Did::Nothing),
        _ => panic!("{reply} to a removal"),
    }
}

fn stored(reply: &str, did: Did) -> Operation {
    assert!(["+OK", "OK", "STORED"].contains(&reply), "{reply} to a write");
    (Saw::Nothing, did)
}

fn added(reply: &str, value: u32) -> Operation {
    match reply {
        ":1" | "STORED" => (Saw::Absent, Did::Set(value)),
        ":0" | "NOT_STORED" => (Saw::Present, Did::Nothing),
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
    /// The key, value and CAS token of its last `gets`.
    token: Option<(String, u32, String)>,
}

impl Client {
    fn new(stage: &Stage, seed: u64) -> Client {
        let ports = [stage.redis, stage.memcached, stage.text, stage.binary, stage.typed];
        let [redis, memcached, text, binary, typed] = ports.map(Connection::to);
        Client { redis, memcached, text, binary, typed, random: Rng::with_seed(seed), token: None }
    }

    fn on_string(&mut self, key: &str, new: u32) -> Operation {
        if let Some((_, old, token)) = self.token.take_if(|(known, ..)| known == key) {
            return match &*self.store("cas", key, new, &token) {
                "STORED" => (Saw::Value(old), Did::Set(new)),
                "EXISTS" => (Saw::OtherThan(old), Did::Nothing),
                miss => (seen(miss), Did::Nothing),
            };
        }
        match self.random.u8(..22) {
            0 => (seen(&self.redis.ask(&format!("GET {key}"))), Did::Nothing),
            1 => stored(&self.redis.ask(&format!("SET {key} {new}")), Did::Set(new)),
            2 => stored(&self.redis.ask(&format!("SET {key} {new} PX 1")), Did::SetBriefly(new)),
            3 => (seen(&self.redis.ask(&format!("GETSET {key} {new}"))), Did::Set(new)),
            4 => added(&self.redis.ask(&format!("SETNX {key} {new}")), new),
            5 | 6 => counted(&self.redis.ask(&format!("INCR {key}"))),
            7 => (seen(&self.redis.ask(&format!("GETDEL {key}"))), Did::Remove),
            8 => {
                let exchange = "local old = redis.call('get', ARGV[1]) redis.call('set', ARGV[1], ARGV[2]) return old";
                (seen(&self.redis.call(&["EVAL", exchange, "0", key, &new.to_string()])), Did::Set(new))
            }
            9..12 => (self.gets(key), Did::Nothing),
            12 => stored(&self.store("set", key, new, ""), Did::Set(new)),
            13 => added(&self.store("add", key, new, ""), new),
            14 => counted(&self.memcached.send(format!("incr {key} 1\r\n")).line()),
            15 => removed(&self.memcached.send(format!("delete {key}\r\n")).line()),
            16 => stored(&self.say(&format!("PUT {key} {new}")), Did::Set(new)),
            17 => (seen(&self.say(&format!("TAKE {key}"))), Did::Remove),
            18 => (seen(&self.say(&format!("GET {key}"))), Did::Nothing),
            19 => (self.get_in_binary(key), Did::Nothing),
            20 => counted(&self.typed.ask(&format!("INCR {key}"))),
            _ => (seen(&self.typed.ask(&format!("GET {key}"))), Did::Nothing),
        }
    }

    fn on_field(&mut self, key: &str, new: u32) -> Operation {
        match self.random.u8(..6) {
            0 => (seen(&self.redis.ask(&format!("HGET {key} f"))), Did::Nothing),
            1 => (seen(&self.typed.ask(&format!("HGET {key} f"))), Did::Nothing),
            2 => added(&self.redis.ask(&format!("HSETNX {key} f {new}")), new),
            3 => removed(&self.typed.ask(&format!("HDEL {key} f"))),
            _ => counted(&self.redis.ask(&format!("HINCRBY {key} f 1"))),
        }
    }

    fn store(&mut self, verb: &str, key: &str, value: u32, token: &str) -> String {
        let line = format!("{verb} {key} 0 0 {} {token}", value.to_string().len());
        self.memcached.send(format!("{}\r\n{value}\r\n", line.trim_end())).line()
    }

    fn gets(&mut self, key: &str) -> Saw {
        let header = self.memcached.send(format!("gets {key}\r\n")).line();
        let Some((_, token)) = header.rsplit_once(' ') else { return Saw::Absent };
        let value = self.memcached.line().parse().unwrap();
        assert_eq!(self.memcached.line(), "END");
        self.token = Some((key.into(), value, token.into()));
        Saw::Value(value)
    }

    fn say(&mut self, line: &str) -> String {
        let mut reply = String::new();
        self.text.send(format!("{line}\n")).stream.read_line(&mut reply).unwrap();
        reply.trim_end().into()
    }

    fn get_in_binary(&mut self, key: &str) -> Saw {
        let stream = &mut self.binary.send([&[13, 0, 0, 0, key.len() as u8], key.as_bytes()].concat()).stream;
        let mut take = |len: u8| stream.by_ref().bytes().take(len.into()).map(Result::unwrap).collect::<Vec<_>>();
        if take(1) == [112] {
            return Saw::Absent;
        }
        let len = take(4)[3];
        seen(&String::from_utf8(take(len)).unwrap())
    }
}

fn round(stage: &Stage, round: u64) {
    let keys: [_; REGISTERS] = std::array::from_fn(|number| format!("{round}:{number}"));
    let histories: [Mutex<Vec<_>>; REGISTERS] = Default::default();
    stage.resp().call(&["HSET", &keys[REGISTERS - 1], "ballast", &"b".repeat(5000)]);
    together(CLIENTS, |number| {
        let mut client = Client::new(stage, round * CLIENTS as u64 + number as u64);
        for step in 1..=OPERATIONS_EACH {
            let (register, new) = (client.random.usize(..REGISTERS), (step * CLIENTS + number) as u32 * SPACING);
            let record = |action| histories[register].lock().unwrap().push((number, action));
            // The checker goes by what the response holds.
            record(Action::Call((Saw::Nothing, Did::Nothing)));
            let operate = if register == REGISTERS - 1 { Client::on_field } else { Client::on_string };
            record(Action::Response(operate(&mut client, &keys[register], new)));
        }
    });
    for history in histories.map(|history| history.into_inner().unwrap()) {
        assert!(WGLChecker::<Register>::is_linearizable(History::from_actions(history.clone())), "{history:?}");
    }
    stage.resp().ask(&format!("DEL {}", keys.join(" ")));
}

#[test]
fn single_keys_are_linearizable_across_protocols() {
    play_on_disk(8, round);
}
