//! What the requests of the text, binary and frame protocols do. A collection is a miss to all but a delete.

use crate::error::Result;
use crate::instance::{Context, Instance};
use crate::keyspace::{Attributes, Db, Event};
use crate::memory::Buffer;
use crate::protocol::request::{Frame, Parsed, Request};
use crate::stats::SimpleCounter;

/// A key and a value.
pub const MAX_ARGUMENTS: usize = 2;

/// A frame's code. The codes from `Operation::END` on are for each protocol's malformed requests.
#[derive(Clone, Copy)]
pub enum Operation {
    Put,
    Del,
    Get,
    Take,
    Stats,
}

pub enum Answer<'a> {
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

    #[inline]
    pub fn arguments(self) -> usize {
        match self {
            Operation::Put => 2,
            Operation::Del | Operation::Get | Operation::Take => 1,
            Operation::Stats => 0,
        }
    }

    /// A request of `len` bytes, whose words are its arguments.
    #[inline]
    pub fn frame(self, len: usize) -> Parsed {
        Parsed::Complete(Frame { len, code: self as u32, keys: 0..self.arguments().min(1), ..Frame::default() })
    }

    /// `reply` may refuse a value, and a `Take` then leaves it in place.
    #[inline(always)]
    pub fn perform(
        self,
        arguments: &[&[u8]],
        context: &mut Context,
        reply: impl Fn(&mut Buffer, Answer) -> Result<()>,
    ) -> Result<()> {
        let (db, out) = (&mut *context.db, &mut *context.out);
        match self {
            Operation::Get => reply(out, look_up(db, arguments[0])?),
            Operation::Take => {
                let answer = look_up(db, arguments[0])?;
                let is_found = matches!(answer, Answer::Value(_));
                reply(out, answer)?;
                if is_found { db.remove(arguments[0], Event::DEL).map(drop) } else { Ok(()) }
            }
            Operation::Put => {
                db.set(arguments[0], arguments[1], Attributes::default(), Event::SET)?;
                reply(out, Answer::Done)
            }
            Operation::Del => {
                reply(out, if db.remove(arguments[0], Event::DEL)? { Answer::Done } else { Answer::Missing })
            }
            Operation::Stats => reply(out, Answer::Value(statistics(context.instance, db).as_bytes())),
        }
    }

    /// Call it once the request has succeeded or been refused. Until then it may run again.
    #[inline]
    pub fn count(self, db: &Db) {
        let counter = match self {
            Operation::Put => SimpleCounter::Puts,
            Operation::Del => SimpleCounter::Dels,
            Operation::Get => SimpleCounter::Gets,
            Operation::Take => SimpleCounter::Takes,
            Operation::Stats => return,
        };
        db.counters().add(counter, 1);
    }
}

#[inline(always)]
fn look_up<'a>(db: &'a mut Db, key: &[u8]) -> Result<Answer<'a>> {
    Ok(db.get(key)?.and_then(|entry| entry.string().ok()).map_or(Answer::Missing, Answer::Value))
}

fn statistics(instance: &Instance, db: &mut Db) -> String {
    use SimpleCounter::*;
    let [puts, dels, gets, takes] = [Puts, Dels, Gets, Takes].map(|counter| instance.stats.since_start(counter));
    format!("PUTS={puts} DELS={dels} GETS={gets} TAKES={takes} KEYS={}", db.populations()[0].keys)
}
