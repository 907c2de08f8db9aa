//! How often commands read from the disk.

use super::{Server, TYPES, fill, text};

const PADDING: usize = 400;
/// Enough for a root, some branches, and hundreds of blocks.
const LEN: usize = 3000;

fn deep_collections() -> Server {
    let server = Server::new("");
    TYPES.into_iter().for_each(|row| fill(&mut server.client(), row[0], row, 1..=LEN, PADDING));
    server.evict_blocks();
    server
}

fn point_reads(number: usize) -> [String; 5] {
    let member = text(number, PADDING);
    [
        format!("HGET h {member}"),
        format!("SISMEMBER e {member}"),
        format!("ZSCORE z {member}"),
        format!("LINDEX l {number}"),
        format!("XRANGE x {number} {number}"),
    ]
}

#[test]
fn one_element_takes_two_reads_and_a_few_more_after_a_restart() {
    let server = deep_collections();
    for (number, is_slow) in [(1, false), (777, true), (1500, false), (2999, true)] {
        server.disk.0.lock().is_slow = is_slow;
        server.evict_blocks();
        for command in point_reads(number) {
            assert!((1..=2).contains(&server.reads_for(&command)), "{command:.20}");
            assert_eq!(server.reads_for(&command), 0, "{command:.20}");
        }
    }
    // The compactor takes a checkpoint of what has been idle since it last looked.
    for _ in 0..2 {
        server.instance.clock.advance(std::time::Duration::from_secs(2));
        server.run_background_work();
    }
    let server = server.restarted();
    for command in point_reads(1234) {
        let reads = server.reads_for(&command);
        assert!(reads <= 6, "{reads} reads for {command:.20}");
    }
}

#[test]
fn what_is_dropped_or_moved_is_not_read_and_its_space_comes_back() {
    let server = deep_collections();
    server.compact_all();
    let full = server.tier().log.end() - server.tier().log.files.start();
    for (command, most) in [
        ("EXPIRE h 100", 0),
        ("RENAME h renamed", 0),
        ("COPY e copy", 0),
        ("MOVE e 1", 0),
        ("LTRIM l 1500 1510", 4),
        ("XTRIM x MAXLEN 10", 2),
        ("DEL renamed copy", 0),
        ("UNLINK z", 0),
    ] {
        server.evict_blocks();
        let reads = server.reads_for(command);
        assert!(reads <= most, "{reads} reads for {command}");
    }
    server.run_background_work();
    let left = server.tier().log.end() - server.tier().log.files.start();
    assert!(left < full / 2, "{left} of {full}");
    let server = server.restarted();
    assert_eq!([server.run("LLEN l").text(), server.run("XLEN x").text()], ["11", "10"]);
    assert_eq!(server.run("LINDEX l 0").text(), text(1501, PADDING));
}
