//! Runs mixed traffic over a bounded set of data, and checks that memory, disk use and descriptors do not grow.
//!
//! `LARDER_SOAK=30` runs it for that many minutes, on about a tenth of a core.

use std::io::BufRead;
use std::time::{Duration, Instant};
use std::{fs, thread};

use fastrand::Rng;

use crate::directory::Directory;
use crate::load_test::{MB, store};
use crate::support::{Connection, Server, encode, eventually};

const QUICK_ROUNDS: usize = 18;
const CLIENTS: usize = 3;
const STEPS_PER_ROUND: usize = 100;

/// Each step is a few commands. `K` is one of 3 numbers, `F` one of 40, `V` a value, and `U` a word never used before.
const STEPS: &[&str] = &[
    "SET string:F V; GET string:F; APPEND string:F F",
    "SET U V PX 20; INCR counter:K",
    "SADD U F; PEXPIRE U 20",
    "SET U V; RENAME U renamed:K",
    "HSET hash:K F V; HGET hash:K F; HDEL hash:K F",
    "LPUSH list:K V V; LTRIM list:K 0 30; RPOP list:K",
    "SADD set:K F F; SPOP set:K; SUNIONSTORE union set:K set:K",
    "ZADD ranks:K 1 U; ZREMRANGEBYRANK ranks:K 0 -40; ZRANGE ranks:K 0 3",
    "XADD stream MAXLEN 50 * F V; XREADGROUP GROUP g F NOACK STREAMS stream >",
    "PFADD visitors U; SETBIT bits:K 9999 1; GEOADD places 13 52 F",
    "WATCH U; MULTI; SET string:F V; DEL string:F; EXEC",
    "EVAL return(redis.call('set',KEYS[1],ARGV[1])) 1 scripted:K V",
    "PUBLISH news V; SCAN 0",
];

/// Commands that leave state on the server, which clients send just before they disconnect.
const LAST_STEPS: &[&str] = &["SUBSCRIBE U news", "PSUBSCRIBE U", "BLPOP U 0", "WATCH U; MULTI; SET U V", "MONITOR"];

fn commands(step: &str, random: &mut Rng) -> Vec<String> {
    let unique = format!("{:x}", random.u128(..));
    let mut word = |word: &str| match word.rsplit_once(':').unwrap_or(("", word)) {
        (kind, "K") => format!("{kind}:{}", random.u8(..3)),
        (kind, "F") => format!("{kind}:{}", random.u8(..40)),
        (_, "V") => "v".repeat([10, 300, 6000][random.usize(..3)]),
        (_, "U") => unique.clone(),
        _ => word.to_owned(),
    };
    let command = |command: &str| {
        let words: Vec<_> = command.split(' ').map(&mut word).collect();
        encode(&words.iter().map(String::as_str).collect::<Vec<_>>())
    };
    step.split("; ").map(command).collect()
}

/// Runs one client's traffic for a round, on new connections.
fn run_client([port, memcached_port, text_port]: [u16; 3], mut random: Rng) {
    let mut leavers: Vec<_> =
        LAST_STEPS.iter().map(|step| (Connection::to(port), commands(step, &mut random))).collect();
    leavers.push((Connection::to(port), vec![format!("*2\r\n$4\r\nECHO\r\n$99999\r\n{}", "x".repeat(50_000))]));
    leavers.iter_mut().for_each(|(client, commands)| _ = client.send(commands.concat()));
    let (mut memcached, mut text) = (Connection::to(memcached_port), Connection::to(text_port));
    for key in std::iter::repeat_with(|| random.u8(..40)).take(10) {
        assert_eq!(memcached.send(format!("set item:{key} 7 1 4\r\nitem\r\n")).line(), "STORED");
        assert_eq!(text.send(format!("PUT word:{key} word\n")).stream.skip_until(b'\n').unwrap(), "OK\n".len());
    }
    let steps = (0..STEPS_PER_ROUND).flat_map(|_| commands(STEPS[random.usize(..STEPS.len())], &mut random));
    store(&mut Connection::to(port), steps);
}

/// The gauges that must stay flat, and by how much each may exceed its maximum in the first third of the run.
const GAUGES: [(&str, usize); 5] = [
    ("data bytes", MB),
    ("other heap bytes", MB / 2),
    ("client buffer bytes", MB / 4),
    ("disk bytes", 3 * MB),
    ("descriptors", 0),
];

fn measure(server: &Server, directory: &Directory, observer: &mut Connection) -> [usize; GAUGES.len()] {
    let [data, heap, buffers]: [usize; 3] =
        observer.info_fields(["used_memory_dataset", "allocator_active", "mem_clients_normal"]);
    // Compaction may remove a file at any moment.
    let disk = directory.files().iter().filter_map(|file| fs::metadata(file).ok()).map(|file| file.len()).sum::<u64>();
    // The number of open log files varies, so they are left out. One that stays open after its removal does count.
    let open = fs::read_dir(format!("/proc/{}/fd", server.process.id())).into_iter().flatten().flatten();
    let targets = open.filter_map(|descriptor| fs::read_link(descriptor.path()).ok());
    let descriptors = targets.filter(|target| !(target.starts_with(&directory.path) && target.exists())).count();
    [data, heap.saturating_sub(data), buffers, disk as usize, descriptors]
}

#[test]
fn memory_disk_use_and_descriptors_stay_flat() {
    let length = std::env::var("LARDER_SOAK").ok().map(|minutes| Duration::from_secs(60) * minutes.parse().unwrap());
    let (directory, start, mut random) = (Directory::new(), Instant::now(), Rng::with_seed(1));
    let flags = format!("--threads 2 --maxmemory 64mb --max-items 100 --data-dir {}", directory.path.display());
    let (server, [text_port]) = Server::start_with(["--text-port"], &flags);
    let mut observer = server.resp();
    assert_eq!(observer.ask("XGROUP CREATE stream g $ MKSTREAM"), "+OK");
    let mut highest = [[0; GAUGES.len()]; 3];
    for round in 0.. {
        let third = length.map_or(3 * round / QUICK_ROUNDS, |all| (3 * start.elapsed()).div_duration_f64(all) as usize);
        if third >= 3 {
            break;
        }
        thread::scope(|scope| {
            for random in [(); CLIENTS].map(|()| random.fork()) {
                scope.spawn(move || run_client([server.port, server.memcached_port, text_port], random));
            }
        });
        // Closing, expiry and compaction take time, so a gauge fails the test only if it stays too high.
        let gauges = eventually(|| {
            let (clients, gauges) = (observer.info("connected_clients"), measure(&server, &directory, &mut observer));
            let has_grown = |&at: &usize| third > 0 && gauges[at] > highest[0][at] + GAUGES[at].1;
            match (0..GAUGES.len()).find(has_grown) {
                Some(at) => Err(format!("{} went from {} to {}", GAUGES[at].0, highest[0][at], gauges[at])),
                None if clients > 1 => Err(format!("{clients} clients are connected")),
                None => Ok(gauges),
            }
        });
        highest[third] = std::array::from_fn(|at| gauges[at].max(highest[third][at]));
        if length.is_some() {
            // Hold the server to a fifteenth of a core. The clients use about half as much again.
            thread::sleep((15 * observer.cpu_time()).saturating_sub(start.elapsed()));
        }
    }
    for (at, (name, _)) in GAUGES.iter().enumerate() {
        println!("the most {name} in each third: {:?}", highest.map(|gauges| gauges[at]));
    }
    let totals = ["total_commands_processed", "total_connections_received", "cold_reads", "used_memory_peak"];
    println!("{totals:?}: {:?}", observer.info_fields::<usize, 4>(totals));
}
