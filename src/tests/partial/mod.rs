//! Collections of which only some blocks are in memory, on a simulated disk. `crashes/faults.rs` cuts their power.

mod damage;
mod reads;
mod replies;
mod upkeep;

use std::cell::Cell;

use super::crashes::{Form, LocalClient, Reply, Request, RespClient, open};
use crate::background::{close, compactor_round};
use crate::disk::simulated::Simulated;
use crate::error::Purpose;
use crate::instance::Instance;
use crate::keyspace::Tier;
use crate::memory::Reservation;
use crate::time::Clock;

/// For each type: its key, the command that adds elements, the words of one element, and the command that counts them.
/// `#` stands for the element's number, and `%` for its text.
const TYPES: [[&str; 4]; 5] = [
    ["h", "HSET", "% #", "HLEN"],
    ["e", "SADD", "%", "SCARD"],
    ["z", "ZADD", "# %", "ZCARD"],
    ["l", "RPUSH", "%", "LLEN"],
    ["x", "XADD", "# f %", "XLEN"],
];

/// A server that can be started again on its disk.
struct Server {
    instance: Instance,
    disk: Simulated,
    flags: String,
}

impl Server {
    fn new(flags: &str) -> Server {
        Server::on(Simulated::default(), &Clock::manual(), flags)
    }

    fn on(disk: Simulated, clock: &Clock, flags: &str) -> Server {
        Server { instance: open(disk.clone(), clock, flags, 1).unwrap(), disk, flags: flags.into() }
    }

    fn restarted(&self) -> Server {
        close(&mut self.instance.background_executor(0), self.tier()).unwrap();
        Server::on(self.disk.after_kill(), &self.instance.clock, &self.flags)
    }

    fn client(&self) -> LocalClient<'_> {
        LocalClient::to(&self.instance)
    }

    fn run(&self, command: &str) -> Reply {
        self.client().run(command)
    }

    fn tier(&self) -> &Tier {
        self.instance.keyspace.tier().unwrap()
    }

    /// Leaves only the roots of collections in memory.
    fn evict_blocks(&self) {
        self.instance.background_executor(0).evict_blocks();
    }

    /// Takes all memory but so many bytes, which makes for a quicker test than filling 16 MB does.
    fn leave_only(&self, bytes: usize) -> Reservation<'_> {
        let budget = self.instance.keyspace.budget();
        budget.force_reserve(budget.capacity(Purpose::Data) - bytes)
    }

    fn run_background_work(&self) {
        while compactor_round(&self.instance, self.tier(), &mut self.instance.background_executor(0)).unwrap() {}
    }

    /// Removes every file that the log has now.
    fn compact_all(&self) {
        let (tier, mut executor) = (self.tier(), self.instance.background_executor(0));
        let end = tier.log.roll().unwrap();
        while tier.log.files.start() < end {
            assert!(executor.compact_oldest(tier, &|| false).unwrap());
        }
    }

    /// Evicts and compacts while a request is suspended. It gives up on the keys that the request has locked.
    fn interfere(&self) {
        self.evict_blocks();
        let polls = Cell::new(0);
        let is_stopping = || polls.replace(polls.get() + 1) > 8;
        self.instance.background_executor(0).compact_oldest(self.tier(), &is_stopping).unwrap();
    }

    /// Runs `commands`, which are separated by semicolons, in a transaction that then fails.
    fn roll_back(&self, commands: &str) {
        let wide = format!("SADD wide {}", "w".repeat(30_000));
        let commands = commands.split("; ").chain([&wide, "SRANDMEMBER wide -900"]).map(String::from).collect();
        let reply = self.client().submit(&Request { database: 0, form: Form::Transaction, commands }).unwrap();
        assert!(refusal(&reply).is_some());
    }

    /// How often the disk is read for a command, which must succeed.
    #[track_caller]
    fn reads_for(&self, command: &str) -> usize {
        let before = self.disk.0.lock().reads;
        let reply = self.run(command);
        assert!(refusal(&reply).is_none(), "{command:.50}: {reply:?}");
        self.disk.0.lock().reads - before
    }
}

fn refusal(reply: &Reply) -> Option<&str> {
    if let Reply::Line(line) = reply { line.strip_prefix('-') } else { None }
}

fn text(number: usize, padding: usize) -> String {
    format!("{number}{}", "_".repeat(padding))
}

/// Adds an element for each of `numbers` to `key`, whose type is that of `row`.
fn fill(client: &mut LocalClient, key: &str, row: [&str; 4], numbers: impl Iterator<Item = usize>, padding: usize) {
    let [_, add, element, _] = row;
    let words = |number: usize| element.replace('#', &number.to_string()).replace('%', &text(number, padding));
    for batch in Vec::from_iter(numbers.map(words)).chunks(if add == "XADD" { 1 } else { 1 + 20_000 / padding }) {
        assert_eq!(refusal(&client.run(&format!("{add} {key} {}", batch.join(" ")))), None);
    }
}
