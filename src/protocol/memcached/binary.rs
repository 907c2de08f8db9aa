//! The binary protocol. A packet is a header and then extras, a key and a value, with numbers in network order.
//!
//! ```text
//! magic | opcode | key length (2) | extras length | 0 | status (2) | body length (4) | opaque (4) | CAS (8)
//! ```

use super::command_stats::{self, RequestError, ShowArguments};
use super::numbers::Exptime;
use super::operations::{
    self, Arithmetic, Direction, IncrResult, MAX_KEY, Mode, Retrieval, Storage, TtlRule, WriteStatus,
};
use super::{authentication, equivalents, statistics};
use crate::error::{Error, Refusal, Result};
use crate::instance::Context;
use crate::memory::{Buffer, Limits};
use crate::protocol::permissions::{Equivalent, Visit};
use crate::protocol::request::{AfterReply, DataUse, Frame, Parsed, Request};
use crate::stats::MemcachedCommand as Command;

pub const REQUEST_MAGIC: u8 = 0x80;
const REPLY_MAGIC: u8 = 0x81;
const HEADER: usize = 24;

/// The expiry time that tells `incr` and `decr` not to create a missing key.
const DO_NOT_CREATE: i64 = u32::MAX as i64;

#[derive(Clone, Copy, PartialEq)]
enum Verb {
    Get { touches: bool, with_key: bool },
    Touch,
    Store(Mode),
    Delete,
    IncrDecr(Direction),
    Flush,
    Stat,
    Version,
    Noop,
    Quit,
    ListMechanisms,
    Authenticate,
    Unknown,
}

impl Verb {
    /// How to execute an opcode, and its row in the statistics.
    fn of(opcode: u8) -> Option<(Verb, Command)> {
        Some(match opcode {
            0x00 | 0x09 => (Verb::Get { touches: false, with_key: false }, Command::Get),
            0x0c | 0x0d => (Verb::Get { touches: false, with_key: true }, Command::Get),
            0x1d | 0x1e => (Verb::Get { touches: true, with_key: false }, Command::Gat),
            0x23 | 0x24 => (Verb::Get { touches: true, with_key: true }, Command::Gat),
            0x1c => (Verb::Touch, Command::Touch),
            0x01 | 0x11 => (Verb::Store(Mode::Set), Command::Set),
            0x02 | 0x12 => (Verb::Store(Mode::Add), Command::Add),
            0x03 | 0x13 => (Verb::Store(Mode::Replace), Command::Replace),
            0x0e | 0x19 => (Verb::Store(Mode::Append), Command::Append),
            0x0f | 0x1a => (Verb::Store(Mode::Prepend), Command::Prepend),
            0x04 | 0x14 => (Verb::Delete, Command::Delete),
            0x05 | 0x15 => (Verb::IncrDecr(Direction::Incr), Command::Incr),
            0x06 | 0x16 => (Verb::IncrDecr(Direction::Decr), Command::Decr),
            0x08 | 0x18 => (Verb::Flush, Command::FlushAll),
            0x10 => (Verb::Stat, Command::Stats),
            0x0b => (Verb::Version, Command::Version),
            0x0a => (Verb::Noop, Command::Noop),
            0x07 | 0x17 => (Verb::Quit, Command::Quit),
            0x20 => (Verb::ListMechanisms, Command::ListMechanisms),
            0x21 | 0x22 => (Verb::Authenticate, Command::Auth),
            _ => return None,
        })
    }

    /// Whether the command allows extras, a key and a value of these lengths.
    fn accepts(self, extras: usize, key: usize, value: usize) -> bool {
        let lengths = (extras, key, value);
        match self {
            Verb::Get { touches: false, .. } | Verb::Delete => matches!(lengths, (0, 1.., 0)),
            Verb::Get { touches: true, .. } | Verb::Touch => matches!(lengths, (4, 1.., _)),
            Verb::Store(Mode::Append | Mode::Prepend) | Verb::Authenticate => matches!(lengths, (0, 1.., _)),
            Verb::Store(_) => matches!(lengths, (8, 1.., _)),
            Verb::IncrDecr(_) => matches!(lengths, (20, 1.., 0)),
            Verb::Flush => matches!(lengths, (0 | 4, 0, 0)),
            Verb::Stat => extras == 0,
            Verb::Version | Verb::Noop | Verb::Quit | Verb::ListMechanisms => lengths == (0, 0, 0),
            Verb::Unknown => true,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
struct Status(u16, &'static str);

impl Status {
    const OK: Status = Status(0x00, "");
    const NOT_FOUND: Status = Status(0x01, "Not found");
    const EXISTS: Status = Status(0x02, "Data exists for key.");
    const TOO_LARGE: Status = Status(0x03, "Too large.");
    const INVALID: Status = Status(0x04, "Invalid arguments");
    const NOT_STORED: Status = Status(0x05, "Not stored.");
    const NOT_A_NUMBER: Status = Status(0x06, "Non-numeric server-side value for incr or decr");
    const UNAUTHENTICATED: Status = Status(0x20, "Auth failure.");
    const UNKNOWN: Status = Status(0x81, "Unknown command");
    const NO_MEMORY: Status = Status(0x82, "Out of memory allocating item");
    const INTERNAL_ERROR: Status = Status(0x84, "Internal error");
    const TEMPORARY_FAILURE: Status = Status(0x86, "Temporary failure");

    fn of(status: WriteStatus) -> Status {
        match status {
            WriteStatus::Done => Status::OK,
            WriteStatus::NotStored => Status::NOT_STORED,
            WriteStatus::Exists => Status::EXISTS,
            WriteStatus::NotFound => Status::NOT_FOUND,
        }
    }

    fn request_error(self) -> RequestError {
        if self == Status::UNKNOWN { RequestError::UnknownCommand } else { RequestError::BadRequest }
    }
}

fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

#[derive(Clone, Copy)]
struct Header<'a>(&'a [u8; HEADER]);

impl Header<'_> {
    fn verb(self) -> Verb {
        Verb::of(self.0[1]).map_or(Verb::Unknown, |(verb, _)| verb)
    }

    fn command(self) -> Option<Command> {
        Verb::of(self.0[1]).map(|(_, command)| command)
    }

    /// A quiet read sends no reply for a miss, and any other quiet request sends none for success.
    fn is_quiet(self) -> bool {
        matches!(self.0[1], 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)
    }

    fn cas(self) -> u64 {
        big_endian(&self.0[16..])
    }

    /// The lengths of the extras, key and value. An error closes the connection, after replying with its status if any.
    fn lengths(self) -> Result<(usize, usize, usize), Option<Status>> {
        let [key, extras, body] = [2..4, 4..5, 8..12].map(|field| big_endian(&self.0[field]) as usize);
        match body.checked_sub(extras + key) {
            _ if self.0[0] != REQUEST_MAGIC => Err(None),
            None => Err(Some(Status::UNKNOWN)),
            Some(value) if key <= MAX_KEY && self.verb().accepts(extras, key, value) => Ok((extras, key, value)),
            Some(_) => Err(Some(Status::INVALID)),
        }
    }

    fn reply(self, out: &mut Buffer, code: u16, cas: u64, [extras, key, value]: [&[u8]; 3]) -> Result<()> {
        let mut header = [0; HEADER];
        (header[0], header[1], header[4]) = (REPLY_MAGIC, self.0[1], extras.len() as u8);
        header[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
        header[6..8].copy_from_slice(&code.to_be_bytes());
        header[8..12].copy_from_slice(&((extras.len() + key.len() + value.len()) as u32).to_be_bytes());
        header[12..16].copy_from_slice(&self.0[12..16]);
        header[16..].copy_from_slice(&cas.to_be_bytes());
        out.push_all([&header, extras, key, value])
    }

    fn reply_ok(self, out: &mut Buffer, cas: u64, value: &[u8]) -> Result<()> {
        if self.is_quiet() { Ok(()) } else { self.reply(out, Status::OK.0, cas, [b"", b"", value]) }
    }

    fn reply_status(self, out: &mut Buffer, status: Status) -> Result<()> {
        match status {
            Status::OK => self.reply_ok(out, 0, b""),
            Status(code, text) => self.reply(out, code, 0, [b"", b"", text.as_bytes()]),
        }
    }
}

pub fn parse<'a>(input: &'a [u8], words: &mut Vec<&'a [u8]>, limits: Limits) -> Parsed {
    let Some(header) = input.first_chunk().map(Header) else { return Parsed::needs(HEADER) };
    let Ok((extras, key, value)) = header.lengths() else {
        return Parsed::Complete(Frame { len: HEADER, is_barrier: true, ..Frame::default() });
    };
    let key = HEADER + extras..HEADER + extras + key;
    let len = key.end.saturating_add(value);
    let is_buffered = matches!(header.verb(), Verb::Store(_) | Verb::Authenticate) && value <= limits.max_item();
    // Any other value is discarded as it arrives.
    let needs = if is_buffered { len } else { key.end };
    if input.len() < needs {
        return Parsed::needs(needs);
    } else if words.len() == words.capacity() {
        return Parsed::NeedsWords(1);
    }
    words.push(&input[key]);
    Parsed::Complete(Frame { len, keys: 0..1, is_barrier: header.verb() == Verb::Flush, ..Frame::default() })
}

struct Packet<'a> {
    header: Header<'a>,
    extras: &'a [u8],
    key: &'a [u8],
    /// `None` if the value is being discarded and has not all arrived.
    value: Option<&'a [u8]>,
}

impl<'a> Packet<'a> {
    fn of(request: &Request<'a>) -> Result<Packet<'a>, (Header<'a>, Option<Status>)> {
        let (header, body) = request.bytes.split_first_chunk().expect("a frame has its header");
        let header = Header(header);
        let (extras, key, value) = header.lengths().map_err(|status| (header, status))?;
        let (extras, rest) = body.split_at(extras);
        Ok(Packet { header, extras, key: &rest[..key], value: rest[key..].get(..value) })
    }

    /// The expiry time is the last four bytes of the extras, in every request that has one.
    fn exptime(&self) -> Exptime {
        Exptime(big_endian(&self.extras[self.extras.len().saturating_sub(4)..]) as i64)
    }

    /// For `incr` and `decr`: whether a key that holds no string gets the initial value.
    fn creates_counter(&self) -> bool {
        self.exptime().0 != DO_NOT_CREATE
    }

    fn expected_cas(&self) -> Option<u64> {
        Some(self.header.cas()).filter(|&cas| cas != 0)
    }

    fn storage(&self, mode: Mode) -> Storage<'a> {
        let (exptime, expected_cas) = (self.exptime(), self.expected_cas());
        // With a CAS token, an add is a compare-and-swap, just as a set is.
        let mode = if mode == Mode::Add && expected_cas.is_some() { Mode::Set } else { mode };
        let flags = self.extras.get(..4).map_or(0, big_endian) as u32;
        Storage { key: self.key, mode, flags, exptime, expected_cas, ..Storage::default() }
    }
}

pub fn execute(request: &Request, context: &mut Context) -> Result<AfterReply> {
    let packet = match Packet::of(request) {
        Ok(packet) => packet,
        Err((header, Some(status))) => return reject(header, status, context).map(|()| AfterReply::Close),
        Err((_, None)) => return Ok(AfterReply::Close),
    };
    let header = packet.header;
    let is_allowed_before_auth = || matches!(header.verb(), Verb::Version | Verb::ListMechanisms | Verb::Authenticate);
    if !context.client.is_authenticated() && !is_allowed_before_auth() {
        return reject(header, Status::UNAUTHENTICATED, context).map(|()| AfterReply::Close);
    }
    match header.command() {
        Some(command) => {
            command_stats::track((with_arguments, command), request, context, |context| run(&packet, context))?
        }
        None => reject(header, Status::UNKNOWN, context)?,
    }
    Ok(if header.verb() == Verb::Quit { AfterReply::Close } else { AfterReply::KeepOpen })
}

#[inline(always)]
fn run(packet: &Packet, context: &mut Context) -> Result<()> {
    let header = packet.header;
    match header.verb() {
        Verb::Get { .. } | Verb::Touch => get(packet, context)?,
        Verb::Store(mode) => store(packet, mode, context)?,
        Verb::Delete => {
            let status = operations::delete(context.txn, packet.key, packet.expected_cas())?;
            header.reply_status(context.out, Status::of(status))?;
        }
        Verb::IncrDecr(direction) => incr_decr(packet, direction, context)?,
        Verb::Flush => {
            operations::flush(context.txn, packet.exptime())?;
            header.reply_status(context.out, Status::OK)?;
        }
        Verb::Stat => stat(packet, context)?,
        Verb::Version => header.reply_ok(context.out, 0, statistics::FULL_VERSION.as_bytes())?,
        Verb::Noop | Verb::Quit => header.reply_status(context.out, Status::OK)?,
        Verb::ListMechanisms | Verb::Authenticate => sasl(packet, context)?,
        Verb::Unknown => fail(header, Status::UNKNOWN, context)?,
    }
    Ok(())
}

/// Counts and answers a request that is rejected before it runs.
fn reject(header: Header, status: Status, context: &mut Context) -> Result<()> {
    status.request_error().count_as_rejected(header.command(), context);
    header.reply_status(context.out, status)
}

/// Counts and answers a running command's error. As in the text protocol, a miss is not an error.
fn fail(header: Header, status: Status, context: &mut Context) -> Result<()> {
    header.command().inspect(|&command| status.request_error().count_as_failed(command, context));
    header.reply_status(context.out, status)
}

pub fn data_use(request: &Request) -> DataUse {
    match Packet::of(request).map_or(Verb::Unknown, |packet| packet.header.verb()) {
        Verb::Get { touches: false, .. } => DataUse::Read,
        Verb::Get { touches: true, .. } | Verb::Touch | Verb::Store(_) => DataUse::Write,
        Verb::Delete | Verb::IncrDecr(_) | Verb::Flush => DataUse::Write,
        Verb::Stat | Verb::Version | Verb::Noop | Verb::Quit => DataUse::None,
        Verb::ListMechanisms | Verb::Authenticate | Verb::Unknown => DataUse::None,
    }
}

pub fn equivalents(request: &Request, visit: &mut Visit) {
    let Ok(packet) = Packet::of(request) else { return };
    let equivalent = match packet.header.verb() {
        Verb::Get { touches: false, .. } => Equivalent::GET,
        Verb::Get { touches: true, .. } => Equivalent::GET_AND_TOUCH,
        Verb::Touch => Equivalent::TOUCH,
        Verb::Store(mode) => equivalents::of_store(mode),
        Verb::Delete => Equivalent::DELETE,
        Verb::IncrDecr(direction) => equivalents::of_arithmetic(direction),
        Verb::Flush => Equivalent::FLUSH,
        Verb::Stat => equivalents::of_stats(packet.key),
        Verb::Version | Verb::Noop | Verb::Quit | Verb::ListMechanisms | Verb::Authenticate | Verb::Unknown => return,
    };
    visit(equivalent, packet.key);
    if matches!(packet.header.verb(), Verb::IncrDecr(_)) && packet.creates_counter() {
        visit(Equivalent::SET, packet.key);
    }
}

pub fn command(request: &Request) -> Option<Command> {
    Packet::of(request).ok()?.header.command()
}

/// Calls `show` with the arguments that the same command has in the text protocol, and the value if there is one.
pub fn with_arguments(request: &Request, show: &mut ShowArguments) {
    let Ok(packet) = Packet::of(request) else { return show(&[], None) };
    let (header, exptime) = (packet.header, packet.exptime().0 as u64);
    let numbers = match header.verb() {
        Verb::Store(mode) => {
            let len = header.lengths().map_or(0, |(.., len)| len as u64);
            [packet.storage(mode).flags.into(), exptime, len].into_iter().chain(packet.expected_cas()).collect()
        }
        Verb::IncrDecr(_) => vec![big_endian(&packet.extras[..8])],
        _ if packet.extras.is_empty() => Vec::new(),
        _ => vec![exptime],
    };
    let numbers: Vec<_> = numbers.iter().map(u64::to_string).collect();
    let key = Some(packet.key).filter(|key| !key.is_empty());
    let mut arguments: Vec<_> = key.into_iter().chain(numbers.iter().map(String::as_bytes)).collect();
    if matches!(header.verb(), Verb::Get { .. }) {
        // `gat` has its expiry time before its key.
        arguments.reverse();
    }
    show(&arguments, packet.value.filter(|_| matches!(header.verb(), Verb::Store(_))));
}

pub fn reply_error(request: &Request, error: &Error, context: &mut Context) -> Result<()> {
    let Ok(packet) = Packet::of(request) else { return Err(error.clone()) };
    if let Verb::Store(mode) = packet.header.verb() {
        operations::abort_store(context, &packet.storage(mode), error)?;
    }
    let status = match error {
        Error::Refused(Refusal::NoPermission) => Status::UNAUTHENTICATED,
        Error::Refused(_) => {
            return packet.header.reply(
                context.out,
                Status::TEMPORARY_FAILURE.0,
                0,
                [b"", b"", error.to_string().as_bytes()],
            );
        }
        Error::ValueTooLarge => Status::TOO_LARGE,
        Error::Disk(_) => Status::TEMPORARY_FAILURE,
        _ => Status::NO_MEMORY,
    };
    packet.header.reply_status(context.out, status)
}

/// The opcode and the opaque, which are all that a reply repeats of its request.
pub fn write_tag(request: &Request) -> u64 {
    u64::from(request.bytes[1]) << 32 | big_endian(&request.bytes[12..16])
}

/// A quiet request gets the error too. It is no temporary failure, which would tell the client that nothing was done.
pub fn reply_unconfirmed(tag: u64, error: &Error, out: &mut Buffer) -> Result<()> {
    let mut header = [0; HEADER];
    header[1] = (tag >> 32) as u8;
    header[12..16].copy_from_slice(&(tag as u32).to_be_bytes());
    Header(&header).reply(out, Status::INTERNAL_ERROR.0, 0, [b"", b"", error.to_string().as_bytes()])
}

/// memcached validates both SASL commands, and then reports them as unknown unless authentication is on.
fn sasl(packet: &Packet, context: &mut Context) -> Result<()> {
    let header = packet.header;
    if !authentication::is_offered(context) {
        fail(header, Status::UNKNOWN, context)
    } else if header.verb() == Verb::ListMechanisms {
        header.reply_ok(context.out, 0, authentication::MECHANISM)
    } else if authentication::sasl_plain(packet.key, packet.value.unwrap_or_default(), context) {
        header.reply_ok(context.out, 0, b"Authenticated")
    } else {
        fail(header, Status::UNAUTHENTICATED, context)
    }
}

fn get(packet: &Packet, context: &mut Context) -> Result<()> {
    let (header, out) = (packet.header, &mut *context.out);
    let with_key = matches!(header.verb(), Verb::Get { with_key: true, .. });
    let retrieval = Retrieval { with_cas: true, touch: (!packet.extras.is_empty()).then(|| packet.exptime()) };
    let hits = operations::retrieve(context.txn, &[packet.key], retrieval, |key, item| {
        let (key, value) =
            (if with_key { key } else { b"" }, if header.verb() == Verb::Touch { b"" } else { item.value });
        header.reply(out, Status::OK.0, item.cas, [&item.attributes.flags.to_be_bytes(), key, value])
    })?;
    if hits > 0 || header.is_quiet() {
        Ok(())
    } else if with_key {
        header.reply(out, Status::NOT_FOUND.0, 0, [b"", packet.key, b""])
    } else {
        header.reply_status(out, Status::NOT_FOUND)
    }
}

fn store(packet: &Packet, mode: Mode, context: &mut Context) -> Result<()> {
    let value = packet.value.ok_or(Error::ValueTooLarge)?;
    context.txn.check_length(value.len())?;
    let status = match (operations::store(context.txn, &packet.storage(mode), value)?, mode) {
        (WriteStatus::Done, _) => return reply_stored(packet, b"", context),
        (WriteStatus::NotStored, Mode::Add) => Status::EXISTS,
        (WriteStatus::NotStored, Mode::Replace) => Status::NOT_FOUND,
        (status, _) => Status::of(status),
    };
    packet.header.reply_status(context.out, status)
}

fn reply_stored(packet: &Packet, value: &[u8], context: &mut Context) -> Result<()> {
    let cas = operations::cas_token(context.txn, packet.key, !packet.header.is_quiet())?;
    packet.header.reply_ok(context.out, cas, value)
}

fn incr_decr(packet: &Packet, direction: Direction, context: &mut Context) -> Result<()> {
    let [delta, initial] = [0..8, 8..16].map(|field| big_endian(&packet.extras[field]));
    let rules: &[_] = if packet.creates_counter() { &[TtlRule::Vivify(packet.exptime())] } else { &[] };
    let arithmetic = Arithmetic { direction, delta, expected_cas: packet.header.cas(), initial, rules };
    match operations::incr_decr(context.txn, packet.key, arithmetic)? {
        IncrResult::Stored { number, .. } => reply_stored(packet, &number.to_be_bytes(), context),
        IncrResult::NotANumber => fail(packet.header, Status::NOT_A_NUMBER, context),
        IncrResult::Failed(status) => packet.header.reply_status(context.out, Status::of(status)),
    }
}

fn stat(packet: &Packet, context: &mut Context) -> Result<()> {
    let header = packet.header;
    let write =
        |out: &mut Buffer, name: &str, value: &[u8]| header.reply(out, Status::OK.0, 0, [b"", name.as_bytes(), value]);
    let is_known = statistics::report(packet.key, context, &write)?;
    header.reply_status(context.out, if is_known { Status::OK } else { Status::NOT_FOUND })
}
