//! The connections over which `MIGRATE` sends keys to other servers.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::channel::{CHECK_INTERVAL, Channel};
use crate::instance::migration::{Receipt, Transfer, TransferFailure, Transport};

/// Tools move keys a few at a time, and would use up the machine's ports if each transfer had a new connection.
const KEPT_FOR: Duration = Duration::from_secs(10);
const MAX_KEPT: usize = 8;

/// The rest of a longer reply is dropped.
const MAX_REPLY: usize = 1024;

struct IdleConnection {
    /// A hash of the address and the login, so that no transfer gets the rights of another's user.
    purpose: [u8; 32],
    channel: Channel,
    since: Instant,
}

#[derive(Default)]
pub struct Connections {
    oldest_first: Mutex<Vec<IdleConnection>>,
}

impl Transport for Connections {
    fn send(&self, transfer: &Transfer) -> Receipt {
        let Transfer { tls, timeout, budget, is_cancelled, .. } = *transfer;
        let exchange = |channel: &mut Channel, commands| exchange(channel, commands, timeout, is_cancelled);
        let log_in = |mut channel| exchange(&mut channel, transfer.login).failure.map_or(Ok(channel), Err);
        let connect = || {
            let opened = Channel::connect(&transfer.target, (tls, timeout), budget, is_cancelled);
            let cannot_connect = |cause| tracing::debug!("MIGRATE to {} failed: {cause}", transfer.target);
            log_in(opened.map_err(cannot_connect).or(Err(TransferFailure::CannotWrite))?.0)
        };
        // The login also shows whether a connection that was kept still works, before any key depends on it.
        let purpose = purpose_of(transfer);
        match self.take(purpose).and_then(|channel| log_in(channel).ok()).map_or_else(connect, Ok) {
            Ok(mut channel) => {
                let receipt = exchange(&mut channel, transfer.restores);
                if receipt.stored.len() == transfer.restores.1 {
                    self.keep(IdleConnection { purpose, channel, since: Instant::now() });
                }
                receipt
            }
            Err(failure) => Receipt { stored: Vec::new(), failure: Some(failure) },
        }
    }

    fn close_idle(&self) {
        self.oldest_first.lock().retain(|idle| idle.since.elapsed() < KEPT_FOR);
    }
}

impl Connections {
    fn take(&self, purpose: [u8; 32]) -> Option<Channel> {
        let mut kept = self.oldest_first.lock();
        kept.iter().rposition(|idle| idle.purpose == purpose).map(|at| kept.remove(at).channel)
    }

    fn keep(&self, idle: IdleConnection) {
        let mut kept = self.oldest_first.lock();
        if kept.len() == MAX_KEPT {
            kept.remove(0);
        }
        kept.push(idle);
    }
}

fn purpose_of(transfer: &Transfer) -> [u8; 32] {
    let mut hash = ring::digest::Context::new(&ring::digest::SHA256);
    hash.update(format!("{} {} ", transfer.target, transfer.tls.is_some()).as_bytes());
    hash.update(transfer.login.0);
    *hash.finish().as_ref().first_chunk().expect("SHA-256 has 32 bytes")
}

/// Sends `count` commands, and reads a line in reply to each. It reads while it writes, or both sides could stall.
fn exchange(
    channel: &mut Channel,
    (mut unsent, count): (&[u8], usize),
    timeout: Duration,
    is_cancelled: &dyn Fn() -> bool,
) -> Receipt {
    let (mut receipt, mut line, mut room) = (Receipt::default(), Vec::new(), [0; 4096]);
    let mut last_progress = Instant::now();
    while receipt.stored.len() < count {
        let written = channel.write(unsent).unwrap_or(0);
        unsent = &unsent[written..];
        let has_time = last_progress.elapsed() < timeout;
        let read = channel.read(&mut room).ok().filter(|&read| (has_time || read + written > 0) && !is_cancelled());
        let Some(read) = read else {
            let failure = if unsent.is_empty() { TransferFailure::CannotRead } else { TransferFailure::CannotWrite };
            receipt.failure.get_or_insert(failure);
            break;
        };
        for piece in room[..read].split_inclusive(|&byte| byte == b'\n') {
            line.extend(piece.iter().take(MAX_REPLY - line.len()));
            if piece.ends_with(b"\n") && receipt.stored.len() < count {
                note_reply(&mut receipt, std::mem::take(&mut line).trim_ascii_end());
            }
        }
        if read + written > 0 {
            last_progress = Instant::now();
        } else {
            channel.wait(timeout.saturating_sub(last_progress.elapsed()).min(CHECK_INTERVAL));
        }
    }
    receipt
}

/// Only `+OK` counts as success, so that no key is removed because something other than a Redis has answered.
fn note_reply(receipt: &mut Receipt, reply: &[u8]) {
    receipt.stored.push(reply == b"+OK");
    if reply != b"+OK" {
        let refusal = |text| TransferFailure::Refused(String::from_utf8_lossy(text).into());
        receipt.failure.get_or_insert_with(|| reply.strip_prefix(b"-").map_or(TransferFailure::CannotRead, refusal));
    }
}
