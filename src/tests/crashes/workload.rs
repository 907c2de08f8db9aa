//! Generates random writes to every type: alone, in transactions and in scripts. Each write is deterministic.

use fastrand::Rng;

use super::oracle::encode;

/// Runs the commands in `ARGV`. Each command is preceded by the number of its words.
const SCRIPT: &str = "local replies, at = {}, 1
    while ARGV[at] do
      replies[#replies + 1] = redis.pcall(unpack(ARGV, at + 1, at + ARGV[at]))
      at = at + ARGV[at] + 1
    end
    return replies";

/// The letter that follows `k:` in the keys of strings, hashes, lists, sets, sorted sets and streams.
const TYPES: [char; 6] = ['s', 'h', 'l', 'e', 'z', 'x'];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Single,
    Transaction,
    Script { declares_keys: bool },
}

/// Commands that take effect atomically. The words of each are separated by spaces.
#[derive(Clone)]
pub struct Request {
    pub database: u8,
    pub form: Form,
    pub commands: Vec<String>,
}

pub fn keys_in(command: &str) -> impl Iterator<Item = &str> {
    command.split(' ').filter(|word| word.starts_with("k:"))
}

impl Request {
    /// Returns the bytes to send and the number of replies to expect. The last reply is the request's result.
    pub fn encode(&self) -> (Vec<u8>, usize) {
        let line = |command: &str| encode(&command.split(' ').collect::<Vec<_>>());
        let commands = self.commands.iter().map(|command| line(command));
        let mut parts = vec![line(&format!("SELECT {}", self.database))];
        match self.form {
            Form::Single => parts.extend(commands),
            Form::Transaction => parts.extend([line("MULTI")].into_iter().chain(commands).chain([line("EXEC")])),
            Form::Script { declares_keys } => parts.push(self.as_script(declares_keys)),
        }
        (parts.concat(), parts.len())
    }

    fn as_script(&self, declares_keys: bool) -> Vec<u8> {
        let keys: Vec<_> =
            self.commands.iter().flat_map(|command| keys_in(command)).filter(|_| declares_keys).collect();
        let counted = |command: &String| format!("{} {command}", command.split(' ').count());
        let (count, arguments) =
            (keys.len().to_string(), self.commands.iter().map(counted).collect::<Vec<_>>().join(" "));
        encode(&["EVAL", SCRIPT, &count].into_iter().chain(keys).chain(arguments.split(' ')).collect::<Vec<_>>())
    }
}

pub struct Workload {
    random: Rng,
    databases: [u8; 2],
    /// Whether no other workload uses the server, so that this one may send `FLUSHALL`.
    is_alone: bool,
    /// The highest entry id that has been added to any stream.
    id: u64,
    /// The current time in milliseconds. Generated deadlines lie up to about five seconds after it.
    now: u64,
    /// So many zeros come before each member, which makes for collections of many blocks.
    pub padding: usize,
}

impl Workload {
    pub fn new(seed: u64, databases: [u8; 2], is_alone: bool) -> Workload {
        Workload { random: Rng::with_seed(seed), databases, is_alone, id: 0, now: 0, padding: 0 }
    }

    pub fn request(&mut self, now: u64) -> Request {
        self.now = now;
        let form = match self.random.u8(..16) {
            0..3 => Form::Transaction,
            3 => Form::Script { declares_keys: self.random.bool() },
            _ => Form::Single,
        };
        let count = if form == Form::Single { 1 } else { self.random.usize(2..7) };
        // Half of a request's commands use one type, so that they often touch the same key.
        let favourite = self.pick(&TYPES);
        let commands = (0..count).map(|_| {
            let kind = if self.random.bool() { favourite } else { self.pick(&TYPES) };
            self.command(kind)
        });
        Request { commands: commands.collect(), database: self.database(), form }
    }

    fn command(&mut self, kind: char) -> String {
        let (key, other) = (self.key(kind), self.key(kind));
        match kind {
            _ if self.random.u8(..5) == 0 => self.on_any_type(&key, &other),
            's' => self.on_string(&key, &other),
            'h' => self.on_hash(&key),
            'l' => self.on_list(&key, &other),
            'e' => self.on_set(&key, &other),
            'z' => self.on_sorted_set(&key, &other),
            _ => self.on_stream(&key),
        }
    }

    fn on_any_type(&mut self, key: &str, other: &str) -> String {
        let [first, second] = self.databases;
        match self.random.u8(..61) {
            0..8 => format!("DEL {key}"),
            8..12 => format!("DEL {key} {}", self.key('s')),
            12..24 => format!("PEXPIREAT {key} {}", self.deadline()),
            24..29 => format!("PERSIST {key}"),
            29..37 => format!("RENAME {key} {other}"),
            37..43 => format!("MOVE {key} {}", self.database()),
            43..49 => format!("COPY {key} {other} DB {} REPLACE", self.database()),
            49..54 => format!("SWAPDB {first} {second}"),
            54..57 => format!("SELECT {}", self.database()),
            57..59 => format!("SET {key} {} PXAT {}", self.text(), self.deadline()),
            59 if self.is_alone && self.random.u8(..4) == 0 => "FLUSHALL".into(),
            60 if self.random.bool() => "FLUSHDB".into(),
            _ => format!("UNLINK {key} {other}"),
        }
    }

    fn on_string(&mut self, key: &str, other: &str) -> String {
        match self.random.u8(..12) {
            0..2 => format!("SET {key} {}", self.text()),
            2 => format!("SET {key} {} PXAT {}", self.text(), self.deadline()),
            3 => format!("MSET {key} {} {other} {}", self.text(), self.text()),
            4..6 => format!("APPEND {key} {}", self.text()),
            6..8 => format!("SETRANGE {key} {} {}", self.pick(&[0, 7, 20_000]), self.text()),
            8 => format!("SETBIT {key} {} 1", self.random.u16(..)),
            9 => format!("BITOP XOR {key} {key} {other}"),
            10 => format!("INCR k:counter{}", self.random.u8(..2)),
            _ => format!("PFADD k:sketch {}", self.random.u32(..)),
        }
    }

    fn on_hash(&mut self, key: &str) -> String {
        match self.random.u8(..12) {
            6..8 => format!("HPEXPIREAT {key} {} {}", self.deadline(), self.fields(1)),
            8 => format!("HSETEX {key} PXAT {} {}", self.deadline(), self.fields(2)),
            9 => format!("HSETEX {key} KEEPTTL FIELDS 1 {} {}", self.member(), self.text()),
            10 => format!("HGETEX {key} PXAT {} {}", self.deadline(), self.fields(1)),
            11 => format!("{} {key} {}", self.pick(&["HPERSIST", "HGETDEL"]), self.fields(1)),
            0..2 => format!("HSET {key} {} {}", self.member(), self.text()),
            2 => format!("HSET {key} {}", self.several(|this| format!("{} {}", this.member(), this.random.u16(..)))),
            3 => format!("HINCRBY {key} {} 3", self.member()),
            _ => format!("HDEL {key} {}", self.several(Self::member)),
        }
    }

    fn on_list(&mut self, key: &str, other: &str) -> String {
        let (push, pop) = self.pick(&[("LPUSH", "RPOP"), ("RPUSH", "LPOP")]);
        match self.random.u8(..10) {
            0..2 => format!("{push} {key} {}", self.text()),
            2..4 => format!("{push} {key} {}", self.several(Self::member)),
            4 => format!("{pop} {key} {}", self.pick(&[1, 3, 100])),
            5 => format!("LMOVE {key} {other} LEFT RIGHT"),
            6 => format!("LINSERT {key} BEFORE {} {}", self.member(), self.text()),
            7 => format!("LSET {key} {} {}", self.random.i8(-5..5), self.text()),
            8 => format!("LREM {key} {} {}", self.random.i8(-2..3), self.member()),
            _ => format!("LTRIM {key} 1 {}", self.pick(&[-2, 140])),
        }
    }

    fn on_set(&mut self, key: &str, other: &str) -> String {
        match self.random.u8(..8) {
            0..3 => format!("SADD {key} {}", self.several(Self::member)),
            3 => format!("SADD {key} {}", self.text()),
            4..6 => format!("SREM {key} {}", self.several(Self::member)),
            6 => format!("SMOVE {key} {other} {}", self.member()),
            _ => format!("{} {key} {key} {other}", self.pick(&["SUNIONSTORE", "SDIFFSTORE", "SINTERSTORE"])),
        }
    }

    fn on_sorted_set(&mut self, key: &str, other: &str) -> String {
        match self.random.u8(..10) {
            0..3 => format!("ZADD {key} {}", self.several(|this| format!("{} {}", this.random.i8(..), this.member()))),
            3 => format!("ZADD {key} 0.25 {}", self.text()),
            4 => format!("ZINCRBY {key} 1.5 {}", self.member()),
            5 => format!("ZREM {key} {}", self.several(Self::member)),
            6 => format!("ZPOPMIN {key} {}", self.pick(&[1, 50])),
            7 => format!("ZREMRANGEBYSCORE {key} {} 60", self.random.i8(..)),
            8 => format!("ZRANGESTORE {key} {other} 1 -2"),
            _ => format!("ZUNIONSTORE {key} 2 {key} {other} AGGREGATE MAX"),
        }
    }

    fn on_stream(&mut self, key: &str) -> String {
        let (group, consumer) = (self.pick(&["g", "g", "h"]), self.pick(&["ann", "bob"]));
        let recent = format!("{} {}", self.recent_id(), self.recent_id());
        match self.random.u8(..24) {
            0..7 => {
                self.id += 1;
                let (name, value) = (self.member(), self.text());
                format!("XADD {key} MAXLEN 30 {} {name} {value}", self.id)
            }
            7..9 => format!("XGROUP CREATE {key} {group} 0 MKSTREAM"),
            9..12 => {
                format!("XREADGROUP GROUP {group} {consumer} COUNT 2 STREAMS {key} {}", self.pick(&[">", ">", "0"]))
            }
            12 => format!("XACK {key} {group} {recent}"),
            13 => format!("XDEL {key} {recent}"),
            14 => format!("XCLAIM {key} {group} {consumer} 0 {recent} FORCE"),
            15 => format!("XAUTOCLAIM {key} {group} {consumer} 0 0 COUNT 2"),
            16 => format!("XTRIM {key} MINID {}", self.recent_id()),
            17 => format!("XGROUP SETID {key} {group} {}", self.recent_id()),
            18 => format!("XGROUP {} {key} {group} {consumer}", self.pick(&["CREATECONSUMER", "DELCONSUMER"])),
            19 => format!("XNACK {key} {group} {} IDS 2 {recent} FORCE", self.pick(&["SILENT", "FATAL"])),
            20 => format!("XACKDEL {key} {group} {} IDS 2 {recent}", self.pick(&["ACKED", "DELREF"])),
            21 => format!("XTRIM {key} MAXLEN 2 {}", self.pick(&["ACKED", "DELREF"])),
            22 => format!("XIDMPRECORD {key} {consumer} {group} {}", self.recent_id()),
            _ if self.random.bool() => format!("XSETID {key} {}", self.id),
            _ => format!("XGROUP DESTROY {key} {group}"),
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn key(&mut self, kind: char) -> String {
        format!("k:{kind}{}", self.random.u8(..2))
    }

    fn database(&mut self) -> u8 {
        self.databases[usize::from(self.random.u8(..4) == 0)]
    }

    fn deadline(&mut self) -> u64 {
        self.now + self.pick(&[20, 300, 5000]) + self.random.u64(..100)
    }

    fn recent_id(&mut self) -> u64 {
        self.id.saturating_sub(self.random.u64(..8))
    }

    fn member(&mut self) -> String {
        let most = self.pick(&[4, 250]);
        "0".repeat(self.padding) + &self.random.u8(..most).to_string()
    }

    /// A `FIELDS` list with so many `words` for each field.
    fn fields(&mut self, words: usize) -> String {
        let list = self.several(|this| Vec::from_iter((0..words).map(|_| this.member())).join(" "));
        format!("FIELDS {} {list}", list.split(' ').count() / words)
    }

    /// Joins a few results of `one`, and now and then enough to make a collection outgrow its packed form.
    fn several(&mut self, one: impl Fn(&mut Self) -> String) -> String {
        let count = self.pick(&[1, 1, 1, 2, 2, 5, 5, 400]);
        (0..count).map(|_| one(self)).collect::<Vec<_>>().join(" ")
    }

    /// A value. Longer ones span sectors, outgrow a packed collection, get their own segment or skip the log's buffer.
    fn text(&mut self) -> String {
        let len = match self.random.u16(..400) {
            0 => 140_000,
            1..12 => 18_000,
            12..30 => 4500,
            30..80 => 600,
            _ => 8,
        };
        format!("{:08x}", self.random.u32(..)).repeat(len / 8)
    }
}
