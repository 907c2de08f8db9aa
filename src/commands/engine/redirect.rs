//! A replica sends commands on to its primary: in cluster mode, or for a client that has said `CLIENT CAPA redirect`.

use crc::{CRC_16_XMODEM, Crc};

use super::multi::MultiQueue;
use super::reply::Outcome;
use super::session::Session;
use super::table::{CommandSpec, Flags, Table};
use crate::clients::Client;
use crate::error::Error;
use crate::instance::Instance;

pub const SLOTS: u16 = 16384;
const MOVED: &str = "MOVED ";
const REDIRECT: &str = "REDIRECT ";

/// Only the text in a key's first braces counts, if there is any.
pub fn slot_of(key: &[u8]) -> u16 {
    static CHECKSUM: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);
    let after_brace = memchr::memchr(b'{', key).map(|at| &key[at + 1..]);
    let tag = after_brace.and_then(|rest| Some(&rest[..memchr::memchr(b'}', rest)?]));
    CHECKSUM.checksum(tag.filter(|tag| !tag.is_empty()).unwrap_or(key)) % SLOTS
}

fn queue_ended_by<'a>(command: &CommandSpec, session: &'a Session) -> Option<&'a MultiQueue> {
    session.modes.multi.queue.as_deref().filter(|_| command.name == "exec" && session.modes.multi.is_open())
}

/// The slot of the first key of a command, or of the transaction that it ends, unless a replica may run it.
pub fn slot_for_primary(
    table: &'static Table,
    command: &CommandSpec,
    args: &[&[u8]],
    session: &Session,
) -> Option<u16> {
    let first_slot = |command: &CommandSpec, args: &[&[u8]]| Some(slot_of(args[command.keys.positions(args).next()?]));
    let queue = queue_ended_by(command, session);
    let flags = queue.map_or(command.flags, |queue| queue.needs().flags);
    if session.reads_replica && !flags.contains(Flags::WRITE) {
        return None;
    }
    let Some(queue) = queue else { return first_slot(command, args) };
    queue.find_map(table, |row, args| first_slot(row.command, args))
}

/// Fails with the primary's address if there is a `slot` and this server is a replica.
pub fn redirect(slot: Option<u16>, instance: &Instance, client: &Client) -> Outcome {
    let Some((slot, link)) = slot.and_then(|slot| Some((slot, instance.replication.link()?))) else { return Ok(()) };
    let primary = link.primary_node();
    Err(format!("{MOVED}{slot} {}:{}", primary.host(), primary.port(instance.is_over_tls(client))).into())
}

/// Fails with the primary's address if this server is a replica, and the command is one for the primary.
#[cold]
pub fn redirect_without_slot(command: &CommandSpec, session: &Session, instance: &Instance) -> Outcome {
    let queue = queue_ended_by(command, session);
    let flags = queue.map_or(command.flags, |queue| queue.needs().flags);
    let is_for_primary = flags.contains(Flags::WRITE) || flags.contains(Flags::READONLY) && !session.reads_replica;
    let link = instance.replication.link().filter(|_| is_for_primary);
    link.map_or(Ok(()), |link| Err(format!("{REDIRECT}{}", link.address).into()))
}

pub fn is_redirection(error: &Error) -> bool {
    matches!(error, Error::Message(text) if text.starts_with(MOVED) || text.starts_with(REDIRECT))
}
