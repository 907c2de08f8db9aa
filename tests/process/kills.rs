//! `kill -9` at random moments: under load, and during recovery, compaction and backup.
//!
//! `LARDER_KILLS=1000 cargo test --profile checked --test process kills -- --nocapture` is the long form.

#[path = "../../src/tests/crashes/oracle.rs"]
pub mod oracle;
#[path = "../../src/tests/crashes/workload.rs"]
mod workload;

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};
use std::{fs, thread};

use fastrand::Rng;

use crate::directory::Directory;
use crate::support::{Connection, Process, Server, occupy_port, size};
use oracle::{Oracle, Reply, RespClient, encode};
use workload::Workload;

const WRITERS: usize = 3;

/// The time given to the workload. No key may expire, because the oracle replays each request later than it first ran.
const FAR_FUTURE: u64 = 4_000_000_000_000;

impl RespClient for Connection {
    const HAS_MANUAL_CLOCK: bool = false;

    fn exchange(&mut self, bytes: &[u8], count: usize) -> Option<Reply> {
        self.stream.get_mut().write_all(bytes).ok()?;
        (0..count).map(|_| Reply::read(&mut self.stream)).collect::<Option<Vec<_>>>()?.pop()
    }
}

/// A client with two databases to itself, so that its requests alone decide what they hold.
struct Writer {
    databases: [u8; 2],
    workload: Workload,
    oracle: Oracle<Connection>,
}

/// For each writer, how many of its requests have been acknowledged.
type Points = [usize; WRITERS];

impl Writer {
    fn write_until_killed(&mut self, mut client: Connection, acknowledged: &AtomicUsize, progress: Sender<()>) {
        loop {
            let request = self.workload.request(FAR_FUTURE);
            let reply = client.submit(&request);
            let is_killed = reply.is_none();
            self.oracle.record(request, 0, reply);
            if is_killed {
                return;
            }
            acknowledged.store(self.oracle.recorded(), SeqCst);
            progress.send(()).unwrap();
        }
    }
}

/// The state of the backups at the moment when the server was killed.
#[derive(Default)]
struct Saves {
    /// The requests that had been acknowledged before the last `SAVE` that got a reply.
    saved: Option<Points>,
    is_under_way: bool,
}

/// Keeps expiry, compaction and backups busy until the server is killed.
fn churn(mut client: Connection, acknowledged: &[AtomicUsize; WRITERS], saves: &mut Saves) -> Option<()> {
    let filler = "b".repeat(200_000);
    loop {
        for key in ["ballast:1", "ballast:2", "ballast:1"] {
            client.exchange(&encode(&["SET", key, &filler, "PX", "10"]), 1)?;
        }
        let points = acknowledged.each_ref().map(|count| count.load(SeqCst));
        saves.is_under_way = true;
        assert_eq!(client.exchange(&encode(&["SAVE"]), 1)?, Reply::Line("+OK".into()));
        *saves = Saves { saved: Some(points), is_under_way: false };
    }
}

#[derive(Debug, Default)]
struct Counts {
    under_load: usize,
    /// Of the kills under load, those that interrupted a `SAVE`, and those that came after compaction removed a file.
    in_backup: usize,
    after_compaction: usize,
    /// Kills of a starting server: before it logged that it was listening, and just after.
    in_start_up: usize,
    after_start_up: usize,
    backups_restored: usize,
    requests: usize,
}

impl Counts {
    fn kills(&self) -> usize {
        self.under_load + self.in_start_up + self.after_start_up
    }
}

struct KillTest {
    directory: Directory,
    writers: [Writer; WRITERS],
    random: Rng,
    counts: Counts,
}

impl KillTest {
    fn kill_under_load(&mut self, server: &mut Server) -> (Points, Saves) {
        let acknowledged = self.writers.each_ref().map(|writer| AtomicUsize::new(writer.oracle.recorded()));
        let (oldest, (sender, progress)) = (self.directory.files().remove(0), mpsc::channel());
        let mut saves = Saves::default();
        thread::scope(|scope| {
            for (writer, acknowledged) in self.writers.iter_mut().zip(&acknowledged) {
                let (client, sender) = (server.resp(), sender.clone());
                scope.spawn(move || writer.write_until_killed(client, acknowledged, sender));
            }
            let client = server.resp();
            scope.spawn(|| churn(client, &acknowledged, &mut saves));
            drop(sender);
            let reached = progress.iter().nth(self.random.usize(..150));
            server.process.kill();
            reached.expect("the writers go on");
        });
        self.counts.under_load += 1;
        self.counts.in_backup += usize::from(saves.is_under_way);
        self.counts.after_compaction += usize::from(!oldest.exists());
        (acknowledged.map(AtomicUsize::into_inner), saves)
    }

    /// Kills a server during recovery, or during the compaction that begins right after it.
    fn kill_while_starting(&mut self, usual_start: Duration) {
        let flags = format!("--port {} --data-dir {}", occupy_port().1, self.directory.path.display());
        let mut process = Process::spawn(&flags);
        // The sleep only picks the moment of the kill. The test must pass for any moment.
        thread::sleep(usual_start.mul_f64(0.2 + self.random.f64()));
        let (status, log) = process.kill();
        if status.code().is_some() {
            assert!(log.concat().contains("address in use"), "{log:#?}");
        } else if log.concat().contains("listening on") {
            self.counts.after_start_up += 1;
        } else {
            self.counts.in_start_up += 1;
        }
    }

    fn verify_backup(&mut self, saved: Points) {
        let [backup, new] = ["backup", "backup.new"].map(|name| self.directory.path.join(name));
        // A kill between the two renames leaves only `backup.new`, which is complete by then.
        let copy = Directory::copy_of(if backup.exists() { &backup } else { &new });
        let server = copy.start("");
        for (writer, earliest) in self.writers.iter_mut().zip(saved) {
            writer.oracle.expect_snapshot(&server.resp().contents(writer.databases), earliest, 0);
        }
        self.counts.backups_restored += 1;
        fs::remove_dir_all(backup).ok();
    }

    fn verify(&mut self, server: &Server, acknowledged: Points, was_lazy: bool) {
        let mut client = server.resp();
        for (Writer { oracle, databases, .. }, acknowledged) in self.writers.iter_mut().zip(acknowledged) {
            let found = client.contents(*databases);
            if was_lazy {
                oracle.expect_past_values(&found, acknowledged, 0);
                oracle.copy(&mut client, &found);
            } else {
                oracle.expect_snapshot(&found, acknowledged, 0);
                oracle.discard_pending();
            }
        }
    }
}

#[test]
fn a_kill_loses_nothing_acknowledged_and_splits_no_request() {
    let (memory, mut random) = (Server::start("--threads 1 --maxmemory-policy noeviction"), Rng::with_seed(1));
    let writers = std::array::from_fn(|number| {
        let databases = [number as u8, 15 - number as u8];
        let workload = Workload::new(random.u64(..), databases, false);
        Writer { databases, workload, oracle: Oracle::new(memory.resp(), databases) }
    });
    let mut run = KillTest { directory: Directory::new(), writers, random, counts: Counts::default() };
    let (mut acknowledged, mut was_lazy) = (Points::default(), false);
    for durability in ["everysec", "always", "lazy", "everysec"].into_iter().cycle() {
        let (items, threads, began) = ([4, 20, 0][run.random.usize(..3)], run.random.usize(1..5), Instant::now());
        let flags = format!("--durability {durability} --max-items {items} --threads {threads}");
        let (mut server, usual_start) = (run.directory.start(&flags), began.elapsed());
        run.verify(&server, acknowledged, was_lazy);
        if run.counts.kills() >= size("LARDER_KILLS", 5) {
            break;
        }
        let saves;
        ((acknowledged, saves), was_lazy) = (run.kill_under_load(&mut server), durability == "lazy");
        saves.saved.into_iter().for_each(|saved| run.verify_backup(saved));
        if run.random.bool() {
            run.kill_while_starting(usual_start.min(Duration::from_millis(100)));
        }
        let (is_intact, report) = run.directory.check(&[]);
        assert!(is_intact, "{report}");
    }
    run.counts.requests = acknowledged.iter().sum();
    println!("{} kills: {:?}", run.counts.kills(), run.counts);
}
