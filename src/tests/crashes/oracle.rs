//! Decides what a server may hold after a crash. The oracle records each request. After recovery it replays them, one
//! at a time, on a reference server without a disk, until that server holds the data that was recovered.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::BufRead;
use std::rc::Rc;

use super::workload::{Form, Request, keys_in};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    /// A reply of one line, such as `+OK`, `:1` or `$-1`, with its type byte.
    Line(String),
    Bulk(Vec<u8>),
    Array(Vec<Reply>),
}

impl Reply {
    /// Reads one RESP2 reply. Returns `None` if the input ends first.
    pub fn read(input: &mut impl BufRead) -> Option<Reply> {
        let mut line = String::new();
        input.read_line(&mut line).ok()?;
        let line = line.strip_suffix("\r\n")?;
        match (&line[..1], line[1..].parse::<usize>()) {
            ("$", Ok(len)) => {
                let mut bytes = vec![0; len + 2];
                input.read_exact(&mut bytes).ok()?;
                bytes.truncate(len);
                Some(Reply::Bulk(bytes))
            }
            ("*", Ok(len)) => (0..len).map(|_| Reply::read(input)).collect::<Option<_>>().map(Reply::Array),
            _ => Some(Reply::Line(line.into())),
        }
    }

    pub fn text(&self) -> String {
        match self {
            Reply::Line(line) => line[1..].into(),
            Reply::Bulk(bytes) => String::from_utf8_lossy(bytes).into(),
            Reply::Array(elements) => elements.iter().map(Reply::text).collect::<Vec<_>>().join(" "),
        }
    }

    fn into_elements(self) -> Vec<Reply> {
        let Reply::Array(elements) = self else { panic!("{self:?} is no array") };
        elements
    }

    pub fn is_disk_error(&self) -> bool {
        matches!(self, Reply::Line(line) if line.starts_with('-') && line.contains("data directory"))
    }

    fn clear_timestamps(&mut self) {
        match self {
            Reply::Line(line) if line.len() > 12 => line.clear(),
            Reply::Array(elements) => elements.iter_mut().for_each(Reply::clear_timestamps),
            _ => {}
        }
    }

    /// Removes the field `name` and its value, at any depth.
    fn remove_field(&mut self, name: &str) {
        let Reply::Array(elements) = self else { return };
        if let Some(at) = elements.iter().position(|element| *element == Reply::Bulk(name.into())) {
            elements.drain(at..at + 2);
        }
        elements.iter_mut().for_each(|element| element.remove_field(name));
    }
}

pub fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words.iter().map(AsRef::as_ref) {
        bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    bytes
}

/// A database number and a key.
pub type KeyName = (u8, String);
pub type Contents = BTreeMap<KeyName, Rc<Value>>;

#[derive(PartialEq)]
pub struct Value {
    deadline: Option<u64>,
    kind: String,
    elements: Vec<Reply>,
}

/// What is left of a value at `now`.
fn unexpired(value: Option<&Rc<Value>>, now: u64) -> Option<Rc<Value>> {
    let is_live = |deadline: Option<u64>| deadline.is_none_or(|deadline| deadline >= now);
    let value = value.filter(|value| is_live(value.deadline))?;
    if value.kind != "hash" {
        return Some(Rc::clone(value));
    }
    let fields = value.elements.chunks(3).filter(|field| is_live(field[2].text().parse().ok()));
    let elements = Vec::from_iter(fields.flatten().cloned());
    (!elements.is_empty()).then(|| Rc::new(Value { deadline: value.deadline, kind: value.kind.clone(), elements }))
}

fn describe(value: Option<&Rc<Value>>) -> String {
    value.map_or("nothing".into(), |value| {
        let elements: Vec<_> = value.elements.iter().map(Reply::text).collect();
        let brief: Vec<_> =
            elements.iter().flat_map(|text| text.split(' ')).map(|word| format!("{word:.12}")).collect();
        let (Value { kind, deadline, .. }, len) = (&**value, elements.concat().len());
        format!("a {kind} of {len} bytes until {deadline:?}: {:.900}", brief.join(" "))
    })
}

/// A connection to a Redis port, either in this process or over a socket.
pub trait RespClient {
    /// Whether the test controls the server's clock. If not, the timestamps in streams are left out of comparisons.
    const HAS_MANUAL_CLOCK: bool;

    /// Sends `bytes` and returns the last of `count` replies, or `None` if the connection closes first.
    fn exchange(&mut self, bytes: &[u8], count: usize) -> Option<Reply>;

    fn move_clock_to(&mut self, _millis: u64) {}

    fn submit(&mut self, request: &Request) -> Option<Reply> {
        let (bytes, count) = request.encode();
        self.exchange(&bytes, count)
    }

    fn run(&mut self, command: &str) -> Reply {
        self.exchange(&encode(&command.split(' ').collect::<Vec<_>>()), 1).expect("a reply")
    }

    fn value(&mut self, (database, key): &KeyName) -> Option<Rc<Value>> {
        self.run(&format!("SELECT {database}"));
        let kind = self.run(&format!("TYPE {key}")).text();
        let elements = match &*kind {
            "none" => return None,
            "string" => vec![self.run(&format!("GET {key}"))],
            "list" => self.run(&format!("LRANGE {key} 0 -1")).into_elements(),
            "zset" => self.run(&format!("ZRANGE {key} 0 -1 WITHSCORES")).into_elements(),
            "set" => sorted::<1>(self.run(&format!("SMEMBERS {key}"))),
            "hash" => self.fields(key),
            _ => {
                let mut fields = self.run(&format!("XINFO STREAM {key} FULL COUNT 0")).into_elements();
                // Drop `radix-tree-keys` and `radix-tree-nodes`: they count blocks, which a rewrite may change.
                fields.drain(2..6);
                // `copy` goes through DUMP, which has no place for this in most streams.
                fields.iter_mut().for_each(|field| field.remove_field("active-time"));
                // A poll that finds nothing sets this without logging it.
                fields.iter_mut().for_each(|field| field.remove_field("seen-time"));
                fields.iter_mut().filter(|_| !Self::HAS_MANUAL_CLOCK).for_each(Reply::clear_timestamps);
                fields
            }
        };
        let deadline = self.run(&format!("PEXPIRETIME {key}")).text().parse().ok();
        Some(Rc::new(Value { deadline, kind, elements }))
    }

    /// The name, the value and the deadline of each field of a hash.
    fn fields(&mut self, key: &str) -> Vec<Reply> {
        let pairs = sorted::<2>(self.run(&format!("HGETALL {key}")));
        let names = Vec::from_iter(pairs.iter().step_by(2).map(Reply::text));
        let deadlines = self.run(&format!("HPEXPIRETIME {key} FIELDS {} {}", names.len(), names.join(" ")));
        pairs.chunks(2).zip(deadlines.into_elements()).flat_map(|(pair, it)| [pair, &[it]].concat()).collect()
    }

    fn contents(&mut self, databases: [u8; 2]) -> Contents {
        let mut contents = Contents::new();
        for database in databases {
            self.run(&format!("SELECT {database}"));
            for name in self.run("KEYS k:*").into_elements().iter().map(|key| (database, key.text())) {
                let value = self.value(&name).unwrap_or_else(|| panic!("{name:?} is listed but absent"));
                assert!(contents.insert(name.clone(), value).is_none(), "{name:?} is listed twice");
            }
        }
        contents
    }
}

/// The elements of an array reply, sorted in groups of `N`.
fn sorted<const N: usize>(reply: Reply) -> Vec<Reply> {
    let mut elements = reply.into_elements();
    elements.as_chunks_mut::<N>().0.sort_unstable();
    elements
}

struct SentRequest {
    request: Request,
    at: u64,
    /// The reply to each command. Empty if there was no reply or the commands ran in a script.
    replies: Vec<Reply>,
}

/// For each key, the values that it may have after recovery. `None` means that it may be absent.
type Candidates = BTreeMap<KeyName, Vec<Option<Rc<Value>>>>;

pub struct Oracle<W> {
    server: W,
    databases: [u8; 2],
    /// How many requests the reference server has run. `pending` holds the ones after those.
    applied: usize,
    pending: VecDeque<SentRequest>,
}

impl<W: RespClient> Oracle<W> {
    pub fn new(server: W, databases: [u8; 2]) -> Oracle<W> {
        Oracle { server, databases, applied: 0, pending: VecDeque::new() }
    }

    /// How many requests have been recorded. Such a count identifies a point in the history.
    pub fn recorded(&self) -> usize {
        self.applied + self.pending.len()
    }

    /// Records a request and its reply, leaving out commands that the disk refused. With no reply, it may have run.
    pub fn record(&mut self, mut request: Request, at: u64, reply: Option<Reply>) {
        let mut replies = match reply {
            Some(reply) if reply.is_disk_error() => return,
            Some(reply) if request.form == Form::Single => vec![reply],
            Some(reply) => reply.into_elements(),
            None => Vec::new(),
        };
        let mut outcomes = replies.iter();
        request.commands.retain(|_| !outcomes.next().is_some_and(Reply::is_disk_error));
        // A script converts some replies to another form, so those cannot be compared.
        replies.retain(|reply| !reply.is_disk_error() && !matches!(request.form, Form::Script { .. }));
        self.pending.push_back(SentRequest { request, at, replies });
    }

    /// Replays the next request, calling `observe` after each of its commands. Returns false if none is pending.
    fn apply_next(&mut self, mut observe: impl FnMut(&mut W, &str, u64)) -> bool {
        let Some(SentRequest { request, at, replies }) = self.pending.pop_front() else { return false };
        let (mut selection, mut replies) = (format!("SELECT {}", request.database), replies.into_iter());
        self.server.move_clock_to(at);
        for command in request.commands {
            self.server.run(&selection);
            let expected = self.server.run(&command);
            if let Some(reply) = replies.next().filter(|reply| *reply != expected) {
                panic!("{command:.200} got {:.200} instead of {:.200}", reply.text(), expected.text());
            }
            observe(&mut self.server, &command, at);
            if command.starts_with("SELECT") {
                selection = command;
            }
        }
        self.applied += 1;
        true
    }

    /// Replays all requests before `point`, which are known to have survived.
    pub fn apply_until(&mut self, point: usize) {
        while self.applied < point && self.apply_next(|_, _, _| ()) {}
    }

    /// Asserts that `found` equals the data at some point from `earliest` on, as seen at `now`. Replays up to there.
    pub fn expect_snapshot(&mut self, found: &Contents, earliest: usize, now: u64) {
        self.apply_until(earliest);
        loop {
            let own = self.server.contents(self.databases);
            let differs = |name: &&KeyName| unexpired(own.get(*name), now).as_ref() != found.get(*name);
            let Some(name) = own.keys().chain(found.keys()).find(differs) else { return };
            while unexpired(self.server.value(name).as_ref(), now).as_ref() != found.get(name) {
                assert!(
                    self.apply_next(|_, _, _| ()),
                    "the data is of no one moment, or of too early a one. {name:?}\n     is {}\n and not {}",
                    describe(found.get(name)),
                    describe(own.get(name))
                );
            }
        }
    }

    /// Asserts the guarantee of `lazy`: each key has some value that it had after the requests replayed so far, and no
    /// value has come back that was removed before the point `logged`.
    pub fn expect_past_values(&mut self, found: &Contents, logged: usize, now: u64) {
        let (databases, first) = (self.databases, self.server.contents(self.databases));
        let mut latest: Candidates = first.into_iter().map(|(name, value)| (name, vec![Some(value)])).collect();
        while self.applied < logged {
            self.apply_next(|server, command, at| track_values(&mut latest, server, databases, command, at));
        }
        let mut snapshots = vec![latest.clone()];
        while self.apply_next(|server, command, at| {
            track_values(&mut latest, server, databases, command, at);
            snapshots.push(latest.clone());
        }) {}
        for name in found.keys().chain(snapshots[0].keys()) {
            let mut values = snapshots.iter().flat_map(|it| it.get(name).map_or(&[None][..], Vec::as_slice));
            let is_known = values.any(|value| unexpired(value.as_ref(), now).as_ref() == found.get(name));
            assert!(is_known, "{name:?} must not come back as {}", describe(found.get(name)));
        }
    }

    /// Drops the requests that were lost in a crash.
    pub fn discard_pending(&mut self) {
        self.pending.clear();
    }

    /// Replaces the reference server's data with that of `source`, whose contents are `found`.
    pub fn copy(&mut self, source: &mut impl RespClient, found: &Contents) {
        for database in self.databases {
            let selection = format!("SELECT {database}");
            source.run(&selection);
            self.server.run(&selection);
            self.server.run("FLUSHDB");
            for ((_, key), value) in found.iter().filter(|(name, _)| name.0 == database) {
                let Reply::Bulk(dump) = source.run(&format!("DUMP {key}")) else { panic!("{key} has gone") };
                let deadline = value.deadline.unwrap_or(0).to_string();
                let restore = encode(&[b"RESTORE", key.as_bytes(), deadline.as_bytes(), &dump, b"ABSTTL"]);
                assert_eq!(self.server.exchange(&restore, 1), Some(Reply::Line("+OK".into())));
            }
        }
    }
}

/// Brings `candidates` up to date with a command that `server` has just run.
fn track_values(candidates: &mut Candidates, server: &mut impl RespClient, databases: [u8; 2], command: &str, at: u64) {
    if command.starts_with("SWAPDB") {
        let other = |database| databases[usize::from(database == databases[0])];
        let swapped =
            std::mem::take(candidates).into_iter().map(|((database, key), values)| ((other(database), key), values));
        *candidates = swapped.collect();
    }
    let mut names: BTreeSet<_> =
        keys_in(command).flat_map(|key| databases.map(|database| (database, key.into()))).collect();
    names.extend(candidates.keys().filter(|_| command.starts_with("FLUSH")).cloned());
    for name in names {
        let (value, values) = (server.value(&name), candidates.entry(name).or_insert(vec![None]));
        let last = values.last().and_then(Option::as_ref);
        if value.is_none() && unexpired(last, at).is_some() {
            values.clear();
        }
        values.push(value);
    }
}
