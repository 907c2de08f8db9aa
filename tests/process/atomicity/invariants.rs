//! Transactions, scripts, multi-key commands and queues, all at once. A deadlock or a lost wake-up ends in a timeout.

use fastrand::Rng;

use super::{Stage, play_on_disk, together};
use crate::support::{Connection, encode, size};

/// How many clients play each game, and how many moves each makes in a round.
const PLAYERS: usize = 4;
const MOVES: usize = 24;

/// How many keys a game has.
const KEYS: usize = 6;

struct Player {
    redis: Connection,
    memcached: Connection,
    random: Rng,
}

impl Player {
    fn new(stage: &Stage, seed: u64) -> Player {
        let memcached = Connection::to(stage.memcached);
        Player { redis: stage.resp(), memcached, random: Rng::with_seed(seed) }
    }

    /// In a random order, which would deadlock if shards were taken as they come.
    fn keys(&mut self, game: &str) -> [String; KEYS] {
        let mut keys = std::array::from_fn(|number| format!("{game}:{number}"));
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

    /// The script finds the keys in `keys`, whether or not they are declared.
    fn evaluate(&mut self, script: &str, keys: &[String]) -> String {
        let (table, count) = if self.random.bool() { ("KEYS", keys.len()) } else { ("ARGV", 0) };
        let (script, count) = (format!("local keys = {table} {script}"), count.to_string());
        self.redis
            .call(&["EVAL", &script, &count].into_iter().chain(keys.iter().map(String::as_str)).collect::<Vec<_>>())
    }

    /// The values of keys at one moment, by any of the ways to get them. An absent one is `$-1`.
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

    /// One large value goes from name to name and from database to database.
    fn keep_one_baton(&mut self) {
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

    /// Long enough that a queue is soon a large value.
    fn produce(&mut self, element: usize) {
        let (element, lane) = (format!("{element:01000}"), element % 2);
        let pushes = [
            format!("RPUSH inbox {element}"),
            format!("ZADD ranked:{lane} 0 {element}"),
            format!("XADD stream * element {element}"),
        ];
        if self.random.bool() {
            self.transact(&pushes);
        } else {
            pushes.iter().for_each(|push| drop(self.ask(push)));
        }
    }

    /// Some time out again and again, and so leave the queue of waiters while others are being woken.
    fn wait_for(&mut self, command: impl Fn(bool) -> String) -> Vec<String> {
        let command = command(self.random.bool());
        let reply = std::iter::repeat_with(|| self.ask(&command)).find(|reply| reply != "*-1" && reply != "$-1");
        reply.unwrap().split(' ').map(String::from).collect()
    }

    /// Takes one element from each kind of queue.
    fn consume(&mut self) -> [i64; 3] {
        let (seconds, lane) = (|is_brief| if is_brief { "0.001" } else { "0" }, self.random.u8(..2));
        self.wait_for(|is_brief| format!("BLMOVE inbox list:{lane} LEFT RIGHT {}", seconds(is_brief)));
        let listed = self.wait_for(|is_brief| format!("BLPOP list:{} list:{lane} {}", 1 - lane, seconds(is_brief)));
        let ranked =
            self.wait_for(|is_brief| format!("BZPOPMIN ranked:{lane} ranked:{} {}", 1 - lane, seconds(is_brief)));
        let read = self.wait_for(|is_brief| {
            format!("XREADGROUP GROUP g c{lane} COUNT 1 BLOCK {} STREAMS stream >", u8::from(is_brief))
        });
        assert_eq!(self.transact(&[format!("XACK stream g {}", read[1]), format!("XDEL stream {}", read[1])]), ":1 :1");
        [&listed[1], &ranked[1], &read[3]].map(|element| number(element))
    }
}

fn number(reply: &str) -> i64 {
    if reply == "$-1" { 0 } else { reply.trim_start_matches(':').parse().unwrap_or_else(|_| panic!("{reply}")) }
}

fn set_up(stage: &Stage) {
    let mut player = Player::new(stage, 0);
    let baton = format!("HSET baton:0 f {}", "b".repeat(5000));
    for command in ["SADD set:0 0 1 2", "XGROUP CREATE stream g $ MKSTREAM", "SELECT 1", &baton] {
        player.ask(command);
    }
}

fn round(stage: &Stage, round: u64) {
    const GAMES: [fn(&mut Player); 4] =
        [Player::keep_a_sum, Player::keep_keys_alike, Player::keep_one_baton, Player::keep_each_member_in_one_set];
    if round == 1 {
        set_up(stage);
    }
    let taken = together((GAMES.len() + 2) * PLAYERS, |seat| {
        let (mut player, first) = (Player::new(stage, round << 8 | seat as u64), seat % PLAYERS * MOVES);
        match seat / PLAYERS {
            0 => return (0..MOVES).map(|_| player.consume()).collect(),
            1 => (first..first + MOVES).for_each(|element| player.produce(element)),
            game => (0..MOVES).for_each(|_| GAMES[game - 2](&mut player)),
        }
        Vec::new()
    });
    for queue in 0..3 {
        let mut elements: Vec<_> = taken.iter().flatten().map(|elements| elements[queue]).collect();
        elements.sort_unstable();
        assert!(elements.iter().copied().eq(0..(PLAYERS * MOVES) as i64), "queue {queue} delivered {elements:?}");
    }
    assert_eq!(stage.resp().ask("EXISTS inbox list:0 list:1 ranked:0 ranked:1"), ":0");
}

#[test]
fn sums_are_kept_and_each_element_is_delivered_once_while_keys_go_to_disk() {
    play_on_disk(1, round);
}

#[test]
fn sums_are_kept_and_each_element_is_delivered_once_in_memory() {
    let (_server, stage) = Stage::start("");
    (1..=size("LARDER_ROUNDS", 2)).for_each(|number| round(&stage, number as u64));
}
