//! Every command answers as it does without a data directory, or is refused and changes nothing.
//!
//! `LARDER_REPLIES=100 cargo test --profile checked --bin larder partial::replies` is the long form.

use std::time::Duration;

use super::{Server, TYPES, fill, refusal};
use crate::background::compactor_round;
use crate::disk::simulated::Outage;
use crate::keyspace::with_yield_handler;
use crate::tests::crashes::{Form, LocalClient, Reply, Request, RespClient, in_memory, keys_in, seeds, size};
use crate::tests::replication::contents::{assert_same, contents};
use crate::tests::replication::workload::Workload;

const TEMPLATES: &str = include_str!("commands.txt");
const PADDING: usize = 60;
const BOOTS_PER_SEED: usize = 2;
/// The database that has a collection of each type, from which the others are copied.
const ORIGINALS: u8 = 3;

/// Fails because its reply is too long, which rolls a transaction or a script back.
const FAILING: [&str; 2] = ["SELECT 3", "SRANDMEMBER wide -9000"];

fn make_originals(client: &mut LocalClient) {
    client.run(&format!("SELECT {ORIGINALS}"));
    for row in TYPES {
        fill(client, row[0], row, (1..3000).filter(|number| number % 3 > 0), PADDING);
    }
    fill(client, "lex", ["", "ZADD", "0 %", ""], 0..2000, PADDING);
    client.run(&format!("SADD wide {}", "w".repeat(3000)));
    client.run("XGROUP CREATE x g 0");
    client.run("XREADGROUP GROUP g ann COUNT 300 STREAMS x >");
    client.run("SELECT 0");
}

struct Comparison<'a, 'k> {
    server: &'a Server,
    client: LocalClient<'a>,
    reference: &'a mut LocalClient<'k>,
    workload: &'a mut Workload,
}

impl Comparison<'_, '_> {
    fn request(&mut self, template: &str) -> Request {
        let (random, templates) = (&mut self.workload.random, Vec::from_iter(templates()));
        let script = Form::Script { declares_keys: random.bool() };
        let form = random.choice([Form::Single, Form::Single, Form::Single, Form::Transaction, script]).unwrap();
        let mut chosen = vec![template];
        for _ in 0..if form == Form::Single { 0 } else { random.usize(..5) } {
            // Nearby lines are of the same type, and so often use the same key.
            let own = templates.iter().position(|&other| other == template).unwrap();
            let near = templates[(own + random.usize(..16)).saturating_sub(8).min(templates.len() - 1)];
            let other = match random.u8(..40) {
                0 => "SWAPDB 0 1",
                1 => "FLUSHDB",
                2..12 => templates[templates.len() - random.usize(5..11)],
                _ => near,
            };
            chosen.insert(random.usize(..=chosen.len()), other);
        }
        let padded = |template: &&str| template.replace("@m_", &format!("@m{}", "_".repeat(PADDING)));
        self.workload.now = self.server.instance.clock.now().millis();
        let commands = chosen.iter().map(|template| self.workload.expand(&padded(template)));
        Request { database: 0, form, commands: commands.collect() }
    }

    /// Gives each key of the request its original value again if it has become small, or now and then a small one.
    fn refill(&mut self, request: &Request) {
        for key in request.commands.iter().flat_map(|command| keys_in(command)) {
            let original = key["k:".len()..].trim_end_matches(char::is_numeric);
            let Some(&row @ [.., count]) = TYPES.iter().find(|row| row[0] == original.replace("lex", "z")) else {
                continue;
            };
            self.reference.run("SELECT 0");
            if self.workload.random.u8(..12) == 0 {
                let make_small = |client: &mut LocalClient| {
                    client.run("SELECT 0");
                    client.run(&format!("DEL {key}"));
                    fill(client, key, row, 1..4, PADDING);
                    client.run(&format!("XGROUP CREATE {key} g 0"));
                };
                make_small(&mut self.client);
                make_small(self.reference);
            } else if self.reference.run(&format!("{count} {key}")).text().parse().unwrap_or(0) < 400 {
                let commands = vec![format!("COPY {original} {key} DB 0 REPLACE")];
                let copy = Request { database: ORIGINALS, form: Form::Single, commands };
                assert_eq!(self.client.submit(&copy), self.reference.submit(&copy));
            }
        }
    }

    fn disturb(&mut self) {
        let Server { instance, .. } = self.server;
        let (tier, mut executor) = (self.server.tier(), instance.background_executor(0));
        match self.workload.random.u8(..40) {
            0..6 => instance.clock.advance(Duration::from_millis(self.workload.pick(&[1, 30, 1000]))),
            6..9 => _ = compactor_round(instance, tier, &mut executor).unwrap(),
            9 => _ = executor.expire_keys(0),
            10 => _ = tier.log.roll().unwrap(),
            11 if tier.log.files.count() > 1 => _ = executor.compact_oldest(tier, &|| false).unwrap(),
            _ => {}
        }
        if self.workload.random.u8(..4) > 0 {
            executor.evict_blocks();
        }
    }

    /// Tells whether the request was refused.
    fn compare(&mut self, mut request: Request) -> bool {
        let (trouble, after) = (self.workload.random.u8(..16), self.workload.random.usize(..8));
        let name = Vec::from_iter(request.commands.iter().map(|command| format!("{command:.200}"))).join("; ");
        let name = format!("{:?}, trouble {trouble}: {}", request.form, name.replace(&"_".repeat(PADDING), "_"));
        if trouble < 2 && request.form != Form::Single {
            // The last write makes sure that a script cannot catch the failure.
            request.commands.extend(["SET failing 1"].into_iter().chain(FAILING).map(String::from));
        }
        // A consumer that gets nothing is created only if there is room.
        let is_short = (2..5).contains(&trouble) && !name.contains(" g ");
        let mut reservation = is_short.then(|| self.server.leave_only(self.workload.pick(&[600_000, 2_000_000])));
        self.client.while_locked = Box::new(move || drop(reservation.take().expect("something to wait for")));
        self.server.disk.0.lock().read_outage = (5..8).contains(&trouble).then_some(Outage { after, length: 1 });
        // Long commands yield thousands of times, and compaction needs memory and a sound disk.
        let (server, mut turns) = (self.server, 0..if trouble < 8 { 0 } else { 3 });
        let reply = with_yield_handler(&mut |_| turns.next().into_iter().for_each(|_| server.interfere()), || {
            self.client.submit(&request)
        })
        .unwrap();
        self.server.disk.0.lock().read_outage = None;
        self.client.while_locked = Box::new(|| panic!("a request waits"));
        let is_refused = |reply: &Reply| {
            trouble < 8 && refusal(reply).is_some_and(|why| why.contains("memory") || why.contains("Input/output"))
        };
        if is_refused(&reply) {
            return true;
        }
        let mut reply = reply;
        if let (Reply::Array(replies), true) = (&mut reply, request.form != Form::Single) {
            let mut outcomes = replies.iter();
            request.commands.retain(|_| !outcomes.next().is_some_and(is_refused));
            replies.retain(|reply| !is_refused(reply));
        }
        if !request.commands.is_empty() {
            let expected = self.reference.submit(&request).unwrap();
            assert!(reply == expected, "{name}\n     got {:.600}\nexpected {:.600}", reply.text(), expected.text());
        }
        false
    }
}

fn templates() -> impl Iterator<Item = &'static str> {
    TEMPLATES.lines().filter(|line| !line.is_empty() && !line.starts_with('#'))
}

fn compare_all(durability: &str, first_seed: u64) {
    for seed in seeds().take(size("LARDER_REPLIES", 1)) {
        let mut server = Server::new(&format!("durability {durability}"));
        let memory = in_memory(&server.instance.clock, "maxmemory 256mb", 1);
        let (reference, workload) = (&mut LocalClient::to(&memory), &mut Workload::new(2 * seed.0 + first_seed));
        make_originals(&mut server.client());
        make_originals(reference);
        for boot in 0..BOOTS_PER_SEED {
            if boot % 2 == 1 {
                server.instance.keyspace.suspend_eagerly();
            }
            server.disk.0.lock().is_slow = true;
            let mut order = Vec::from_iter(templates());
            workload.random.shuffle(&mut order);
            let mut comparison = Comparison { server: &server, client: server.client(), reference, workload };
            let refusals = order.iter().filter(|template| {
                let request = comparison.request(template);
                comparison.refill(&request);
                comparison.disturb();
                comparison.compare(request)
            });
            assert!((1..order.len() / 3).contains(&refusals.count()));
            drop(comparison);
            server = server.restarted();
        }
        server.disk.0.lock().is_slow = false;
        assert_same(&contents(reference), &contents(&mut server.client()), "after a restart");
    }
}

#[test]
fn every_command_answers_as_it_does_in_memory() {
    compare_all("everysec", 0);
}

#[test]
fn every_command_answers_as_it_does_in_memory_with_a_lazy_log() {
    compare_all("lazy", 1);
}

#[test]
fn spop_removes_what_it_returns() {
    let server = Server::new("");
    fill(&mut server.client(), "e", TYPES[1], 0..2000, PADDING);
    server.disk.0.lock().is_slow = true;
    let mut popped = std::collections::BTreeSet::new();
    for count in [1, 1, 5, 300, 1690, 3] {
        server.evict_blocks();
        let members = server.run(&format!("SPOP e {count}")).text();
        assert_eq!(members.split(' ').filter(|&member| popped.insert(member.to_owned())).count(), count);
        assert_eq!(server.run("SCARD e").text(), (2000 - popped.len()).to_string());
    }
}
