//! Servers with more than 16 databases.

use super::harness::{Harness, OK};
use super::shorthand::resp;

#[test]
fn the_setting_bounds_every_command_that_names_a_database() {
    let client = Harness::with("databases 300").resp();
    client.says("SET k v").hears("+OK\r\n");
    for command in ["SELECT 300", "MOVE k 300", "COPY k k DB 300", "SWAPDB 0 300", "SELECT 65536"] {
        client.says(command).hears("-ERR DB index is out of range\r\n");
    }
    client.says("MOVE k 299").says("SELECT 299").says("GET k").hears(":1\r\n+OK\r\n$1\r\nv\r\n");
}

#[test]
fn there_are_never_fewer_than_16() {
    let client = Harness::with("databases 4").resp();
    client.says("SELECT 15").hears(OK).says("CONFIG GET databases").hears(resp("[databases 16]"));
}

#[test]
fn databases_whose_low_bits_are_equal_stay_apart() {
    let client = Harness::with("databases 65536").resp();
    let numbers = [15, 31, 271, 65_535];
    for number in numbers {
        client.says(format!("SELECT {number}")).says(format!("SET k {number}")).hears(OK.repeat(2));
    }
    client.says("SWAPDB 15 65535").says("SWAPDB 31 40").says("SELECT 271").says("FLUSHDB").hears(OK.repeat(4));
    for (number, value) in [(15, "65535"), (40, "31"), (65_535, "15")] {
        client.says(format!("SELECT {number}")).hears(OK).says("APPEND k ''").says("GETDEL k");
        client.hears(resp(&format!(":{} {value}", value.len())));
    }
    for number in numbers {
        client.says(format!("SELECT {number}")).hears(OK).says("DBSIZE").hears(":0\r\n");
    }
}

#[test]
fn a_report_lists_only_as_many_databases_as_the_limit_has_room_for() {
    let client = Harness::with("databases 300 maxmemory 16mb").resp();
    for number in (0..300).rev() {
        client.says(format!("SELECT {number}")).says("MSET a 1 b 2 c 3").hears(OK.repeat(2));
    }
    let report = client.says("INFO keyspace").reply();
    assert_eq!((report.matches(":keys=3,").count(), report.matches("db").count()), (128, 128));
    assert!(report.contains("db127:"));
}

#[test]
fn sampling_finds_the_keys_to_evict_among_many_small_databases() {
    let client = Harness::with("databases 2000 threads 1 max-items 1000 maxmemory-policy allkeys-random").resp();
    for number in 0..2000 {
        client.says(format!("SELECT {number}")).says("SET k v").hears(OK.repeat(2));
    }
    assert!(client.says("INFO stats").reply().contains("evicted_keys:1000\r\n"));
}
