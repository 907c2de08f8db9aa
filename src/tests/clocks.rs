//! Timeouts and CAS tokens must not be affected when an operator sets the system clock.

use std::time::Duration;

use super::crashes::open;
use super::harness::{ManualClient, instance};
use crate::disk::simulated::Simulated;
use crate::time::{Clock, Time};

const DAY: u64 = 86_400_000_000;

#[test]
fn a_timeout_takes_as_long_whichever_way_the_clock_is_set() {
    for (wait, waiting, reply) in [
        (None, "BLPOP k 1", "*-1\r\n"),
        (None, "XREAD BLOCK 1000 STREAMS k $", "*-1\r\n"),
        (Some("CLIENT PAUSE 1000"), "SET k v", "+OK\r\n"),
    ] {
        for set in [u64::wrapping_sub, u64::wrapping_add] {
            let larder = instance("");
            let mut client = ManualClient::to(&larder);
            wait.inspect(|wait| assert_eq!(ManualClient::to(&larder).ask(wait), "+OK\r\n"));
            assert_eq!(client.ask(waiting), "");
            larder.clock.set(Time(set(larder.clock.now().0, DAY)));
            larder.clock.advance(Duration::from_millis(990));
            assert_eq!(client.hear(), "", "{waiting}");
            larder.clock.advance(Duration::from_millis(20));
            assert_eq!(client.hear(), reply, "{waiting}");
        }
    }
}

#[test]
fn no_cas_token_is_reused_after_a_restart_with_the_clock_set_back() {
    let (clock, mut disk, mut tokens) = (Clock::manual(), Simulated::default(), Vec::new());
    let start = clock.now();
    for _ in 0..3 {
        clock.set(start);
        let larder = open(disk.clone(), &clock, "", 1).unwrap();
        let mut client = ManualClient::memcached(&larder);
        for _ in 0..3 {
            clock.advance(Duration::from_secs(5));
            // The key is deleted at once, so recovery cannot learn the token from a live item.
            let reply = client.ask("ms k 1 c\r\nv\r\nmd k q\r\n");
            tokens.push(reply.trim_start_matches("HD c").trim_end().parse::<u64>().unwrap());
        }
        disk = disk.after_kill();
    }
    assert!(tokens.is_sorted_by(|earlier, later| earlier < later), "{tokens:?}");
}
