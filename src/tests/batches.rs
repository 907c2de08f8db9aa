//! Several connections in one run.

use std::sync::Arc;

use super::harness::{encode, settings};
use crate::clients::{Dialect, Doorbell, Origin};
use crate::instance::Instance;
use crate::protocol::{Conversation, Lane, Runner};
use crate::time::Clock;

#[test]
fn a_reply_that_fills_the_output_leaves_later_connections_for_the_next_run() {
    let instance = Instance::new(settings(""), Clock::manual(), [1, 2, 3, 4]);
    let [mut first, mut second] = [(); 2].map(|()| {
        let origin = Origin { dialect: Dialect::Resp, peer: String::new(), local: String::new(), descriptor: 8 };
        Conversation::new(instance.admit(origin, Arc::new(Doorbell::new(|| ()))))
    });
    let large = [encode(format!("SET k {}", "v".repeat(100_000))), b"GET k\r\n".into()].concat();
    let mut lanes = [Lane::new(&mut first, &large, None), Lane::new(&mut second, b"PING\r\n", None)];
    let mut runner = Runner::new(&instance, 0, 1);
    assert_eq!(runner.run(&mut lanes), 1);
    assert!(runner.output.ends_with(b"v\r\n"));
}
