//! Runs transactions, scripts, multi-key commands and queues at once, and checks an invariant of each scenario.

use fastrand::Rng;

use super::{Ports, in_parallel, run_rounds_on_disk};
use crate::support::{Connection, encode, size};

/// How many clients run each scenario, and how many steps each of them makes in a round.
const CLIENTS_EACH: usize = 4;
const STEPS: usize = 24;

/// How many keys a scenario uses.
const KEYS: usize = 6;

struct Client {
    redis: Connection,
    memcached: Connection,
    random: Rng,
}

impl Client {
    fn new(ports: &Ports, seed: u64) -> Client {
        Client { redis: ports.resp(), memcached: Connection::to(ports.memcached), random: Rng::with_seed(seed) }
    }

    /// The scenario's keys in a random order, which would deadlock a server that locked shards in argument order.
    fn keys(&mut self, scenario: &str) -> [String; KEYS] {
        let mut keys = std::array::from_fn(|number| format!("{scenario}:{number}"));
        self.random.shuffle(&mut keys);
        keys
    }

    fn ask(&mut self, command: &str) -> String {
        let reply = self.redis.ask(command);
        assert!(!reply.starts_with("-ERR"), "{command:.100}: {reply}");
        reply
    }

    fn transact(&mut self, commands: &[String]) -> String {
        let queued: String = commands.iter().map(|command| encode(&command.split(' ').collect::<Vec<_>>())).collect();
        self.redis.send(format!("MULTI\r\n{queued}EXEC\r\n"));
        (0..commands.len() + 2).map(|_| self.redis.reply()).last().unwrap()
    }

    /// Runs `script` with the keys in its variable `keys`. Half of the time they are not declared as `KEYS`.
    fn evaluate(&mut self, script: &str, keys: &[String]) -> String {
        let (table, count) = if self.random.bool() { ("KEYS", keys.len()) } else { ("ARGV", 0) };
        let (script, count) = (format!("local keys = {table} {script}"), count.to_string());
        self.redis
            .call(&["EVAL", &script, &count].into_iter().chain(keys.iter().map(String::as_str)).collect::<Vec<_>>())
    }

    /// Reads the keys atomically, in one of four ways chosen at random. An absent key reads as `$-1`.
    fn read(&mut self, keys: &[String]) -> Vec<String> {
        let reply = match self.random.u8(..4) {
            0 => self.ask(&format!("MGET {}", keys.join(" "))),
            1 => self.transact(&keys.iter().map(|key| format!("GET {key}")).collect::<Vec<_>>()),
            2 => self.evaluate(
                "local all = {} for n, key in ipairs(keys) do all[n] = redis.call('get', key) end return all",
                keys,
            ),
            _ => {
                self.memcached.send(format!("get {}\r\n", keys.join(" ")));
                let lines = std::iter::repeat_with(|| self.memcached.line()).take_while(|line| line != "END");
                let mut values: Vec<_> = lines.skip(1).step_by(2).collect();
                values.resize(keys.len(), "$-1".into());
                return values;
            }
        };
        reply.split(' ').map(String::from).collect()
    }

    fn keep_a_sum(&mut self) {
        let accounts = self.keys("account");
        let [from, to, ..] = &accounts;
        match self.random.u8(..3) {
            0 => drop(self.transact(&[format!("DECRBY {from} 7"), format!("INCRBY {to} 7")])),
            1 => drop(self.evaluate("redis.call('decr', keys[1]) redis.call('incr', keys[2])", &accounts[..2])),
            _ => {
                self.ask(&format!("WATCH {from} {to}"));
                let [less, more] = [from, to].map(|account| number(&self.ask(&format!("GET {account}"))));
                self.transact(&[format!("SET {from} {}", less - 3), format!("SET {to} {}", more + 3)]);
            }
        }
        let balances = self.read(&accounts);
        assert_eq!(balances.iter().map(|balance| number(balance)).sum::<i64>(), 0, "{balances:?}");
    }

    fn keep_keys_alike(&mut self) {
        let (keys, value) = (self.keys("alike"), self.random.u32(..));
        let pairs = keys.each_ref().map(|key| format!("{key} {value}")).join(" ");
        match self.random.u8(..4) {
            0 => self.ask(&format!("DEL {}", keys.join(" "))),
            1 => self.ask(&format!("MSETNX {pairs}")),
            _ => self.ask(&format!("MSET {pairs}")),
        };
        let values = self.read(&keys);
        assert!(values.iter().all(|value| *value == values[0]), "{values:?}");
    }

    /// Moves one large value between names and databases, and checks that it always exists exactly once.
    fn keep_one_moving_key(&mut self) {
        let (names, database) = (self.keys("baton"), self.random.u8(1..=2));
        self.ask(&format!("SELECT {database}"));
        self.ask(&format!("MOVE {} {}", names[0], 3 - database));
        self.ask("SWAPDB 1 2");
        for from in &names[1..4] {
            let reply = self.redis.ask(&format!("RENAME {from} {}", names[0]));
            assert!(reply == "+OK" || reply == "-ERR no such key", "{reply}");
        }
        let count = format!("EXISTS {}", names.join(" "));
        let counts = self.transact(&["SELECT 1".into(), count.clone(), "SELECT 2".into(), count]);
        assert!(counts == "+OK :1 +OK :0" || counts == "+OK :0 +OK :1", "{counts}");
    }

    fn keep_each_member_in_one_set(&mut self) {
        let (sets, member) = (self.keys("set"), self.random.usize(..3));
        sets[1..4].iter().for_each(|from| drop(self.ask(&format!("SMOVE {from} {} {member}", sets[0]))));
        let sizes = self.transact(&sets.each_ref().map(|set| format!("SCARD {set}")));
        assert_eq!(sizes.split(' ').map(number).sum::<i64>(), 3, "{sizes}");
        assert_eq!(self.ask(&format!("SUNIONSTORE union {}", sets.join(" "))), ":3");
    }

    /// Adds an element to each kind of queue. It is padded, so that a queue soon outgrows its packed form.
    fn produce(&mut self, element: usize) {
        let (element, queue) = (format!("{element:01000}"), element % 2);
        let pushes = [
            format!("RPUSH inbox {element}"),
            format!("ZADD ranked:{queue} 0 {element}"),
            format!("XADD stream * element {element}"),
        ];
        if self.random.bool() {
            self.transact(&pushes);
        } else {
            pushes.iter().for_each(|push| drop(self.ask(push)));
        }
    }

    /// Repeats a blocking command until it succeeds. Half use a short timeout, to leave while others are being woken.
    fn wait_for(&mut self, command: impl Fn(bool) -> String) -> Vec<String> {
        let command = command(self.random.bool());
        let reply = std::iter::repeat_with(|| self.ask(&command)).find(|reply| reply != "*-1" && reply != "$-1");
        reply.unwrap().split(' ').map(String::from).collect()
    }

    /// Takes one element from each kind of queue.
    fn consume(&mut self) -> [i64; 3] {
        let (seconds, queue) = (|is_short| if is_short { "0.001" } else { "0" }, self.random.u8(..2));
        self.wait_for(|is_short| format!("BLMOVE inbox list:{queue} LEFT RIGHT {}", seconds(is_short)));
        let listed = self.wait_for(|is_short| format!("BLPOP list:{} list:{queue} {}", 1 - queue, seconds(is_short)));
        let ranked =
            self.wait_for(|is_short| format!("BZPOPMIN ranked:{queue} ranked:{} {}", 1 - queue, seconds(is_short)));
        let read = self.wait_for(|is_short| {
            format!("XREADGROUP GROUP g c{queue} COUNT 1 BLOCK {} STREAMS stream >", u8::from(is_short))
        });
        assert_eq!(self.transact(&[format!("XACK stream g {}", read[1]), format!("XDEL stream {}", read[1])]), ":1 :1");
        [&listed[1], &ranked[1], &read[3]].map(|element| number(element))
    }
}

fn number(reply: &str) -> i64 {
    if reply == "$-1" { 0 } else { reply.trim_start_matches(':').parse().unwrap_or_else(|_| panic!("{reply}")) }
}

fn set_up(ports: &Ports) {
    let mut client = Client::new(ports, 0);
    let baton = format!("HSET baton:0 f {}", "b".repeat(5000));
    for command in ["SADD set:0 0 1 2", "XGROUP CREATE stream g $ MKSTREAM", "SELECT 1", &baton] {
        client.ask(command);
    }
}

fn round(ports: &Ports, round: u64) {
    const SCENARIOS: [fn(&mut Client); 4] =
        [Client::keep_a_sum, Client::keep_keys_alike, Client::keep_one_moving_key, Client::keep_each_member_in_one_set];
    if round == 1 {
        set_up(ports);
    }
    let taken = in_parallel((SCENARIOS.len() + 2) * CLIENTS_EACH, |number| {
        let (mut client, first) = (Client::new(ports, round << 8 | number as u64), number % CLIENTS_EACH * STEPS);
        match number / CLIENTS_EACH {
            0 => return (0..STEPS).map(|_| client.consume()).collect(),
            1 => (first..first + STEPS).for_each(|element| client.produce(element)),
            scenario => (0..STEPS).for_each(|_| SCENARIOS[scenario - 2](&mut client)),
        }
        Vec::new()
    });
    for queue in 0..3 {
        let mut elements: Vec<_> = taken.iter().flatten().map(|elements| elements[queue]).collect();
        elements.sort_unstable();
        assert!(elements.iter().copied().eq(0..(CLIENTS_EACH * STEPS) as i64), "queue {queue} delivered {elements:?}");
    }
    assert_eq!(ports.resp().ask("EXISTS inbox list:0 list:1 ranked:0 ranked:1"), ":0");
}

#[test]
fn sums_are_kept_and_each_element_is_delivered_once_while_keys_go_to_disk() {
    run_rounds_on_disk(1, round);
}

#[test]
fn sums_are_kept_and_each_element_is_delivered_once_in_memory() {
    let (_server, ports) = Ports::start("");
    (1..=size("LARDER_ROUNDS", 2)).for_each(|number| round(&ports, number as u64));
}
