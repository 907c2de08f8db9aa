//! The commands of the text, binary and frame protocols. All but a delete treat a collection as a miss.

use crate::error::Result;
use crate::instance::{Context, Instance};
use crate::keyspace::{Attributes, Event, Transaction};
use crate::memory::Buffer;
use crate::protocol::permissions::{Equivalent, Visit};
use crate::protocol::request::{DataUse, Frame, Parsed, Request};
use crate::stats::SimpleCounter;

/// A key and a value.
pub const MAX_ARGUMENTS: usize = 2;

/// The `Frame::code` of a valid request. Each protocol uses the codes from `Operation::END` on for invalid ones.
#[derive(Clone, Copy)]
pub enum Operation {
    Put,
    Del,
    Get,
    Take,
    Stats,
}

pub enum Response<'a> {
    Done,
    Value(&'a [u8]),
    Missing,
}

impl Operation {
    const ALL: [Operation; 5] = [Operation::Put, Operation::Del, Operation::Get, Operation::Take, Operation::Stats];
    pub const END: u32 = Operation::ALL.len() as u32;

    /// `None` if the request is malformed.
    #[inline]
    pub fn of(request: &Request) -> Option<Operation> {
        Operation::ALL.get(request.code as usize).copied()
    }

    pub fn data_use(request: &Request) -> DataUse {
        match Operation::of(request) {
            Some(Operation::Put | Operation::Del | Operation::Take) => DataUse::Write,
            Some(Operation::Get) => DataUse::Read,
            Some(Operation::Stats) | None => DataUse::None,
        }
    }

    pub fn equivalents(request: &Request, visit: &mut Visit) {
        match Operation::of(request) {
            Some(Operation::Put) => visit(Equivalent::SET, request.words[0]),
            Some(Operation::Del) => visit(Equivalent::DELETE, request.words[0]),
            Some(Operation::Get) => visit(Equivalent::GET, request.words[0]),
            Some(Operation::Take) => visit(Equivalent::TAKE, request.words[0]),
            Some(Operation::Stats) => visit(Equivalent::STATISTICS, b""),
            None => {}
        }
    }

    #[inline]
    pub fn arguments(self) -> usize {
        match self {
            Operation::Put => 2,
            Operation::Del | Operation::Get | Operation::Take => 1,
            Operation::Stats => 0,
        }
    }

    /// The frame for a request of `len` bytes, whose words are the operation's arguments.
    #[inline]
    pub fn frame(self, len: usize) -> Parsed {
        Parsed::Complete(Frame { len, code: self as u32, keys: 0..self.arguments().min(1), ..Frame::default() })
    }

    /// Runs the operation. If `reply` cannot encode the value, a `Take` leaves the key in place.
    #[inline(always)]
    pub fn execute(
        self,
        arguments: &[&[u8]],
        context: &mut Context,
        reply: impl Fn(&mut Buffer, Response) -> Result<()>,
    ) -> Result<()> {
        let (txn, out) = (&mut *context.txn, &mut *context.out);
        match self {
            Operation::Get => reply(out, look_up(txn, arguments[0])?),
            Operation::Take => {
                let response = look_up(txn, arguments[0])?;
                let is_found = matches!(response, Response::Value(_));
                reply(out, response)?;
                if is_found { txn.remove(arguments[0], Event::DEL).map(drop) } else { Ok(()) }
            }
            Operation::Put => {
                txn.set(arguments[0], arguments[1], Attributes::default(), Event::SET)?;
                reply(out, Response::Done)
            }
            Operation::Del => {
                reply(out, if txn.remove(arguments[0], Event::DEL)? { Response::Done } else { Response::Missing })
            }
            Operation::Stats => reply(out, Response::Value(statistics(context.instance, txn).as_bytes())),
        }
    }

    /// Counts the request. Call this only after its final success or failure, since until then it may be retried.
    #[inline]
    pub fn count(self, txn: &Transaction) {
        let counter = match self {
            Operation::Put => SimpleCounter::Puts,
            Operation::Del => SimpleCounter::Dels,
            Operation::Get => SimpleCounter::Gets,
            Operation::Take => SimpleCounter::Takes,
            Operation::Stats => return,
        };
        txn.counters().add(counter, 1);
    }
}

#[inline(always)]
fn look_up<'a>(txn: &'a mut Transaction, key: &[u8]) -> Result<Response<'a>> {
    Ok(txn.get(key)?.and_then(|entry| entry.string().ok()).map_or(Response::Missing, Response::Value))
}

fn statistics(instance: &Instance, txn: &mut Transaction) -> String {
    use SimpleCounter::*;
    let [puts, dels, gets, takes] = [Puts, Dels, Gets, Takes].map(|counter| instance.stats.since_start(counter));
    format!("PUTS={puts} DELS={dels} GETS={gets} TAKES={takes} KEYS={}", txn.database_size(Default::default()).keys)
}
