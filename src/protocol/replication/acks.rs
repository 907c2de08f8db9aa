//! What a replica sends its primary once the sync has begun: acknowledgements, and newlines to show that it is alive.

use crate::history::Offset;
use crate::memory::Limits;
use crate::number::decimal;
use crate::protocol::request::{Parsed, Progress};
use crate::protocol::resp::inline;
use crate::protocol::resp::parser::{self, RespKind};

const MAX_WORDS: usize = 16;
const MAX_LEN: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ack {
    /// How much of the stream the replica has applied, and how much of that is synced to its disk.
    pub applied: Offset,
    pub on_disk: Option<Offset>,
}

impl Ack {
    pub fn encode(self) -> Vec<u8> {
        let (applied, on_disk, mut out) = (self.applied.to_string(), self.on_disk.map(|it| it.to_string()), Vec::new());
        let words = ["REPLCONF", "ACK", &applied].into_iter().chain(on_disk.iter().flat_map(|it| ["FACK", it]));
        crate::command_buffer::encode(&mut out, &Vec::from_iter(words.map(str::as_bytes)));
        out
    }

    fn decode(words: &[&[u8]]) -> Option<Ack> {
        let [command, option, applied, rest @ ..] = words else { return None };
        let is_ack = command.eq_ignore_ascii_case(b"replconf") && option.eq_ignore_ascii_case(b"ack");
        let on_disk = match rest {
            [option, offset] if option.eq_ignore_ascii_case(b"fack") => decimal::parse_unsigned(offset),
            _ => None,
        };
        Some(Ack { applied: decimal::parse_unsigned(applied).filter(|_| is_ack)?, on_disk })
    }
}

/// Removes the whole commands from `input`, and returns the last acknowledgement. Other commands are ignored.
pub fn take_acks(input: &mut Vec<u8>, limits: Limits) -> Result<Option<Ack>, &'static str> {
    let (mut used, mut last) = (0, None);
    while used < input.len() {
        let mut words = Vec::with_capacity(MAX_WORDS);
        let frame = match parser::parse(&input[used..], &mut words, Progress::default(), limits) {
            Parsed::Complete(frame) => frame,
            Parsed::Incomplete(_) if input.len() - used <= MAX_LEN => break,
            Parsed::Incomplete(_) | Parsed::NeedsWords(_) => return Err("it sent a command that is too long"),
        };
        if frame.code == RespKind::Inline as u32 {
            let line = inline::split(&input[used..used + frame.len]);
            last = line.and_then(|line| Ack::decode(&Vec::from_iter(line.iter()))).or(last);
        } else if frame.code == RespKind::Array as u32 {
            last = Ack::decode(&words).or(last);
        } else {
            return Err("it sent bytes that are no command");
        }
        used += frame.len;
    }
    input.drain(..used);
    Ok(last)
}
