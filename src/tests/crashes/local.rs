//! A client of an in-process server. It runs each request to its end, doing the disk threads' work itself.

use std::time::Duration;

use super::oracle::{Reply, RespClient};
use crate::background::compactor_round;
use crate::clients::Dialect;
use crate::disk::Volume;
use crate::instance::Instance;
use crate::protocol::{BatchEntry, ProtocolState, Runner, StopReason};
use crate::tests::harness::{add_client, settings};
use crate::time::{Clock, Instant};

/// An instance without a data directory. A hash `seed` of 0 makes most key digests collide.
pub fn in_memory(clock: &Clock, flags: &str, seed: u64) -> Instance {
    Instance::new(settings(&format!("maxmemory-policy noeviction databases 201 {flags}")), clock.clone(), [seed; 4])
}

pub fn open(volume: impl Volume + 'static, clock: &Clock, flags: &str, seed: u64) -> Result<Instance, String> {
    let mut instance = in_memory(clock, flags, seed);
    instance.recover(Box::new(volume), 7).map(|()| instance)
}

pub struct LocalClient<'k> {
    instance: &'k Instance,
    runner: Runner<'k>,
    protocol: ProtocolState,
    /// Called after cold keys have been fetched, and before the request that wanted them runs again.
    pub after_fetch: Box<dyn FnMut() + 'k>,
    /// Called before a request that has met a lock, or memory that others have reserved, runs again.
    pub while_locked: Box<dyn FnMut() + 'k>,
}

impl<'k> LocalClient<'k> {
    pub fn to(instance: &'k Instance) -> LocalClient<'k> {
        let protocol = add_client(instance, Dialect::Resp);
        let (after_fetch, while_locked) = (Box::new(|| ()), Box::new(|| panic!("a request waits for a lock")));
        LocalClient { instance, runner: Runner::new(instance, 0, 1), protocol, after_fetch, while_locked }
    }

    fn work_on_disk(&mut self, until: Instant) {
        let tier = self.instance.keyspace.tier().expect("only a disk is waited for");
        if until == Instant::NEVER {
            self.instance.background_executor(1).fetch(&tier.next_fetch(|| true).expect("a fetch").reads);
            (self.after_fetch)();
        } else {
            // An error can be ignored here, because the request is then refused when it runs again.
            compactor_round(self.instance, tier, &mut self.instance.background_executor(0)).ok();
        }
    }
}

impl RespClient for LocalClient<'_> {
    const HAS_MANUAL_CLOCK: bool = true;

    fn exchange(&mut self, mut bytes: &[u8], count: usize) -> Option<Reply> {
        let mut replies = Vec::new();
        for turn in 0.. {
            assert!(turn < 1000, "a request waits for ever");
            self.runner.run(&mut [BatchEntry::new(&mut self.protocol, bytes, None)]);
            bytes = &bytes[self.protocol.consumed..];
            replies.extend_from_slice(&self.runner.output);
            self.runner.output.clear();
            match self.protocol.stop_reason {
                StopReason::Input(_) => break,
                StopReason::Disk(until) => self.work_on_disk(until),
                StopReason::Lock(_) | StopReason::Memory => (self.while_locked)(),
                StopReason::Yield => {}
                StopReason::Abort => {
                    *self = LocalClient::to(self.instance);
                    return None;
                }
                other => panic!("the connection stopped with {other:?}"),
            }
        }
        let mut replies = &replies[..];
        (0..count).map(|_| Reply::read(&mut replies).expect("a reply to each request")).last()
    }

    fn move_clock_to(&mut self, millis: u64) {
        self.instance.clock.advance(Duration::from_millis(millis - self.instance.clock.now().millis()));
    }
}
