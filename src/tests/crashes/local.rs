//! A connection to a server in this process, which also does the work of the threads that the server lacks.

use std::sync::Arc;
use std::time::Duration;

use super::oracle::{Reply, Wire};
use crate::background::do_chores;
use crate::clients::{ConnectionInfo, Dialect, Notifier};
use crate::disk::Volume;
use crate::instance::Instance;
use crate::protocol::{BatchEntry, ProtocolState, Runner, StopReason};
use crate::tests::harness::settings;
use crate::time::{Clock, Instant};

/// A `seed` of 0 makes most digests collide.
pub fn in_memory(clock: &Clock, flags: &str, seed: u64) -> Instance {
    Instance::new(settings(&format!("maxmemory-policy noeviction {flags}")), clock.clone(), [seed; 4])
}

pub fn open(volume: impl Volume + 'static, clock: &Clock, flags: &str, seed: u64) -> Result<Instance, String> {
    let mut instance = in_memory(clock, flags, seed);
    instance.recover(Box::new(volume), 7).map(|()| instance)
}

pub struct Local<'k> {
    instance: &'k Instance,
    runner: Runner<'k>,
    conversation: ProtocolState,
    /// What happens between a reader's work and the next run of the request.
    pub after_fetch: Box<dyn FnMut() + 'k>,
}

impl<'k> Local<'k> {
    pub fn to(instance: &'k Instance) -> Local<'k> {
        let connection =
            ConnectionInfo { dialect: Dialect::Resp, peer: "test".into(), local: "test".into(), descriptor: 8 };
        let conversation = ProtocolState::new(instance.add_client(connection, Arc::new(Notifier::new(|| ()))));
        Local { instance, runner: Runner::new(instance, 0, 1), conversation, after_fetch: Box::new(|| ()) }
    }

    fn work_on_disk(&mut self, until: Instant) {
        let tier = self.instance.keyspace.tier().expect("only a disk is waited for");
        if until == Instant::NEVER {
            self.instance.background_db(1).fetch(&tier.next_fetch(|| true).expect("a fetch").wants);
            (self.after_fetch)();
        } else {
            // If this fails, the request is refused.
            do_chores(self.instance, tier, &mut self.instance.background_db(0)).ok();
        }
    }
}

impl Wire for Local<'_> {
    const HAS_SET_CLOCK: bool = true;

    fn exchange(&mut self, mut bytes: &[u8], count: usize) -> Option<Reply> {
        let mut replies = Vec::new();
        for turn in 0.. {
            assert!(turn < 1000, "a request waits for ever");
            self.runner.run(&mut [BatchEntry::new(&mut self.conversation, bytes, None)]);
            bytes = &bytes[self.conversation.consumed..];
            replies.extend_from_slice(&self.runner.output);
            self.runner.output.clear();
            match self.conversation.stop_reason {
                StopReason::Input(_) => break,
                StopReason::Disk(until) => self.work_on_disk(until),
                StopReason::Yield => {}
                StopReason::Abort => {
                    *self = Local::to(self.instance);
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
