//! Flips or cuts bytes anywhere in a data directory, and checks the data before and after `larder check --repair`.
//!
//! `LARDER_DAMAGE=2000 cargo test --profile checked --bin larder crashes::damage -- --nocapture` is the long form.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use fastrand::Rng;

use super::local::{LocalClient, open};
use super::oracle::{Contents, RespClient};
use super::workload::{Form, Request, Workload, keys_in};
use super::{DATABASES, seeds, size};
use crate::background::close;
use crate::disk::simulated::Simulated;
use crate::disk::{CheckReport, Directory, Position};
use crate::time::Clock;

const CASES_PER_SEED: usize = 40;

/// The time given to the workload, so that no key expires during the test.
const FAR_FUTURE: u64 = 2_000_000_000_000;

/// A range of the log, and the keys that its records change. `None` means that they may change any key.
type LogRange = (Range<Position>, Option<Vec<String>>);

/// The files of a data directory that was closed cleanly, and the writes that produced them.
struct History {
    files: Vec<(String, Vec<u8>)>,
    ranges: Vec<LogRange>,
    /// The contents of the databases after each request.
    snapshots: Vec<Contents>,
}

impl History {
    fn new(random: &mut Rng, clock: &Clock) -> History {
        let (disk, mut workload) = (Simulated::default(), Workload::new(random.u64(..), DATABASES, true));
        let instance = open(disk.clone(), clock, "", 1).unwrap();
        let (mut client, tier, mut executor) =
            (LocalClient::to(&instance), instance.keyspace.tier().unwrap(), instance.background_executor(0));
        let (mut ranges, mut snapshots) = (Vec::new(), vec![Contents::new()]);
        for number in 1..=60 {
            let (mut request, start) = (workload.request(FAR_FUTURE), tier.log.end());
            if number == 45 {
                let swap = format!("SWAPDB {} {}", DATABASES[0], DATABASES[1]);
                request = Request { form: Form::Single, commands: vec![swap], ..request };
            }
            client.submit(&request).expect("a reply");
            ranges.push((start..tier.log.end(), keys_of(&request)));
            snapshots.push(client.contents(DATABASES));
            clock.advance(Duration::from_millis(1));
            if number % 16 == 0 {
                tier.log.roll().unwrap();
            }
            if number == 40 && random.bool() {
                let start = tier.log.end();
                executor.compact_oldest(tier, &|| false).unwrap();
                ranges.push((start..tier.log.end(), None));
            }
        }
        close(&mut executor, tier).unwrap();
        History { files: disk.0.lock().named_files(), ranges, snapshots }
    }

    fn last(&self) -> &Contents {
        self.snapshots.last().unwrap()
    }

    /// Writes the files to `directory` with one of them damaged, and returns the affected range of the log.
    fn write_damaged(&self, directory: &Path, random: &mut Rng) -> Range<Position> {
        let mut files = self.files.clone();
        let (name, bytes) = &mut files[random.usize(..self.files.len())];
        let (start, len) = (Position::from_str_radix(&name["log-".len()..], 16).unwrap(), bytes.len());
        // Most bytes belong to a few long values, so half of the damage is aimed at the start of a record instead.
        let starts = self.ranges.iter().filter_map(|(range, _)| range.start.checked_sub(start));
        let starts: Vec<_> =
            starts.chain([0]).map(|at| at as usize + random.usize(..52)).filter(|&at| at < len).collect();
        let at = if random.bool() { random.usize(..len) } else { random.choice(starts).unwrap() };
        let most = [1, 1, 30, 1000][random.usize(..4)];
        let span = at..len.min(at + random.usize(1..=most));
        match random.u8(..8) {
            0 => bytes.truncate(at),
            1 => drop(bytes.drain(span.clone())),
            2 => bytes[span.clone()].fill(0),
            3 => random.fill(&mut bytes[span.clone()]),
            _ => bytes[span.clone()].iter_mut().for_each(|byte| *byte ^= 1 << random.u8(..8)),
        }
        let end = if bytes.len() < len { len } else { span.end };
        files.iter().for_each(|(name, bytes)| fs::write(directory.join(name), bytes).unwrap());
        start + at as u64..start + end as u64
    }

    /// Whether `damage` reaches the final sync mark. Without that mark, recovery takes the damage for a crash.
    fn is_at_the_end(&self, damage: &Range<Position>) -> bool {
        damage.end > self.ranges.last().unwrap().0.end
    }

    /// Asserts that keys outside the damaged records are intact, and that the rest are absent or have a past value.
    fn expect_salvaged(&self, found: &Contents, damage: &Range<Position>, report: &str) {
        // A damaged record also loses the next one, since repair cannot tell where the damaged one ended.
        let hit = self.ranges.iter().filter(|(range, _)| range.start <= damage.end && damage.start < range.end);
        let named: Option<Vec<_>> = hit.map(|(_, keys)| keys.clone()).collect();
        let named: Option<BTreeSet<_>> = named.map(|keys| keys.into_iter().flatten().collect());
        for name @ (database, key) in found.keys().chain(self.last().keys()) {
            let once_had = |value| {
                let names = DATABASES.map(|database| (database, key.clone()));
                self.snapshots.iter().any(|snapshot| names.iter().any(|name| snapshot.get(name) == Some(value)))
            };
            let may_differ = named.as_ref().is_none_or(|named| named.contains(key));
            let is_right =
                found.get(name) == self.last().get(name) || may_differ && found.get(name).is_none_or(once_had);
            assert!(is_right, "{name:?} is wrong after damage to {damage:?}:\n{report}");
            let is_reported_lost = report.contains(&format!("lost: \"{key}\" in database {database}\n"));
            assert!(!is_reported_lost || !found.contains_key(name), "{name:?} is there:\n{report}");
        }
    }
}

fn keys_of(request: &Request) -> Option<Vec<String>> {
    let is_global =
        request.commands.iter().any(|command| command.starts_with("FLUSH") || command.starts_with("SWAPDB"));
    (!is_global).then(|| request.commands.iter().flat_map(|command| keys_in(command)).map(String::from).collect())
}

fn contents(directory: &Path, clock: &Clock) -> Result<Contents, String> {
    let instance = open(Directory::open(directory)?, clock, "", 1)?;
    Ok(LocalClient::to(&instance).contents(DATABASES))
}

/// Damages a copy of the directory and checks what can be read from it. Returns whether it needed a repair.
fn damage_and_check(history: &History, random: &mut Rng, clock: &Clock) -> bool {
    let directory = tempfile::tempdir().unwrap();
    let (path, damage) = (directory.path(), history.write_damaged(directory.path(), random));
    let findings = match CheckReport::of(path, clock.now()) {
        Ok(findings) => findings,
        Err(why) => {
            assert!(why.contains("log-") && why.contains("newer than"), "{why}");
            return false;
        }
    };
    let (is_intact, mut report) = (findings.is_intact(), Vec::new());
    findings.report(&mut report).unwrap();
    drop(findings);
    let report = String::from_utf8(report).unwrap();
    match contents(path, clock) {
        Ok(found) => {
            let is_right =
                found == *history.last() || history.is_at_the_end(&damage) && history.snapshots.contains(&found);
            assert!(is_intact && is_right, "damage to {damage:?} went unnoticed:\n{report}");
        }
        Err(why) => {
            assert!(!is_intact && why.contains("log-") && why.contains("larder check --repair"), "{why}\n{report}");
            CheckReport::of(path, clock.now()).unwrap().repair().unwrap();
            assert!(CheckReport::of(path, clock.now()).unwrap().is_intact());
            history.expect_salvaged(&contents(path, clock).unwrap(), &damage, &report);
        }
    }
    !is_intact
}

#[test]
fn damage_gives_the_right_data_or_a_named_error_and_repair_keeps_what_it_did_not_touch() {
    let (runs, mut repairs) = (size("LARDER_DAMAGE", 1).div_ceil(CASES_PER_SEED), 0);
    for seed in seeds().take(runs) {
        let (mut random, clock) = (Rng::with_seed(seed.0), Clock::manual());
        let history = History::new(&mut random, &clock);
        repairs += (0..CASES_PER_SEED).filter(|_| damage_and_check(&history, &mut random, &clock)).count();
    }
    println!("{} damaged directories, of which {repairs} were refused and repaired", runs * CASES_PER_SEED);
    assert!(repairs > 0);
}
