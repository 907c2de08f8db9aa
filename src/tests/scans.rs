//! `KEYS`, `SCAN` and `HSCAN`.

use std::collections::HashSet;

use super::harness::{Harness, bulks_in};

/// Scans 300 names while other names are added and then removed, and asserts that each of the 300 is returned once.
fn assert_scan_survives_resizing(scan: &str, add: &str, remove: &str) {
    let client = Harness::new().resp();
    let names = |batch: &str, value: &str| (0..300).map(|n| format!(" {batch}:{n} {value}")).collect::<String>();
    client.says(format!("{add}{}", names("kept", "v"))).reply();
    let (mut cursor, mut found) = ("0".to_owned(), Vec::new());
    for call in 0.. {
        let mut page = bulks_in(&client.says(format!("{scan} {cursor} MATCH kept:* COUNT 20")).reply());
        cursor = page.remove(0);
        found.extend(page.into_iter().filter(|name| name != "v"));
        if cursor == "0" {
            assert!(call > 20, "the scan ended before the table had grown and shrunk");
            break;
        }
        match call {
            0..10 => client.says(format!("{add}{}", names(&call.to_string(), "v"))),
            10..20 => client.says(format!("{remove}{}", names(&(call - 10).to_string(), ""))),
            _ => continue,
        }
        .reply();
    }
    assert_eq!((found.len(), found.iter().collect::<HashSet<_>>().len()), (300, 300));
}

#[test]
fn scan_finds_every_lasting_key_while_the_table_grows_and_shrinks() {
    assert_scan_survives_resizing("SCAN", "MSET", "DEL");
}

#[test]
fn hscan_finds_every_lasting_field_while_the_table_grows_and_shrinks() {
    assert_scan_survives_resizing("HSCAN h", "HSET h", "HDEL h");
}

#[test]
fn keys_are_filtered_by_pattern_and_type() {
    let client = Harness::new().resp();
    client.says("SET '' v").hears("+OK\r\n").says("KEYS *").hears("*1\r\n$0\r\n\r\n");
    client.says("MSET jam 1 Jar 2").says("HSET jug f v").reply();
    client.says("KEYS j[^u]?").hears("*1\r\n$3\r\njam\r\n");
    assert_eq!(bulks_in(&client.says("SCAN 0 TYPE Hash").reply()), ["0", "jug"]);
}

#[test]
fn bad_cursors_and_options_are_refused() {
    let client = Harness::new().resp();
    client.says("HSET h f v").hears(":1\r\n");
    client.says("SCAN 18446744073709551616").says("HSCAN none x").hears("-ERR invalid cursor\r\n".repeat(2));
    client.says("SCAN 0 COUNT 0").says("SCAN 0 MATCH").says("HSCAN h 0 TYPE x");
    client.hears("-ERR syntax error\r\n".repeat(3));
    client.says("SCAN 18446744073709551615").says("HSCAN none 0 WHAT").hears("*2\r\n$1\r\n0\r\n*0\r\n".repeat(2));
    client.says(format!("KEYS {}", "?".repeat(4097))).hears("-ERR the pattern is longer than 4096 bytes\r\n");
}
